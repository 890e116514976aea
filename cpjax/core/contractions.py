"""Contractions of a `View` with loadings. Each is one pass over the data, where they lie.

Loadings are stacked, as by `cp.stack`, and a lag mode's come last.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, diagonal, tied
from cpjax.core.devices import platform
from cpjax.core.predictors import View

# Fitted values are summed term by term, up to this rank, in the loop that squares the residuals.
# A matrix product would write them all out and read them back.
_FUSED_RANK = 8
_CACHED_ENTRIES = 2**20


def outer(loadings: Array, dims: Sequence[int]) -> Array:
    """Each component's flattened outer product over the first modes, shape `(R, size)`."""
    product = jnp.ones((loadings.shape[1], 1), loadings.dtype)
    for mode, dim in enumerate(dims):
        product = (product[:, :, None] * loadings[mode, :, None, :dim]).reshape(len(product), -1)
    return product


def design(data: View, loadings: Array, mode: Index) -> Array:
    """`z_rdt`, the contraction over all modes but `d`: `(R, largest dim, rows)`."""
    loadings, values = loadings.astype(data.values.dtype), data.tensor

    def contract(mode: int) -> Array:
        if mode < values.ndim - 1:
            Z = _sum_lags(data, _all_but(values, loadings, mode), loadings)
        else:
            F = _all_modes(values, loadings)
            Z = jnp.stack([data.window(F, lag) for lag in data.lags], axis=1)
        return jnp.pad(Z, ((0, 0), (0, loadings.shape[2] - Z.shape[1]), (0, 0)))

    if isinstance(mode, int):
        return data.map_rows(contract(mode))
    branches = [functools.partial(contract, mode) for mode in range(len(data.dims))]
    return data.map_rows(jax.lax.switch(mode, branches))


def paired_design(moments: Array, loadings: Array, mode: Index) -> Array:
    """`design` for `(dims..., R)`: one tensor per component, contracted with its own loadings."""
    return diagonal(design(View(moments), loadings, mode))


def series(Z: Array, loadings: Array) -> Array:
    """The `(R, rows)` factor series, from one mode's design and its `(R, dim)` loadings."""
    return jnp.einsum("rqt,rq->rt", Z, loadings)


def all_series(data: View, loadings: Array) -> Array:
    """The `(R, rows)` factor series, from the data."""
    loadings = loadings.astype(data.values.dtype)
    return data.map_rows(_sum_lags(data, _all_modes(data.tensor, loadings), loadings))


def moments(data: View, F: Array) -> Array:
    """`sum_t F[r, t] * data_t`, shape `(dims..., R)`."""
    rows = data.unmap_rows(F)
    shifted = jnp.concatenate([data.spread(rows, lag) for lag in data.lags])
    count = len(shifted)
    if count % 4 == 3:  # Four columns fill a vector register, and take half the time of three.
        shifted = jnp.pad(shifted, ((0, 1), (0, 0)))
    # Left to itself, XLA transposes the data instead, and takes several times as long.
    product = _flat(data.values) @ jax.lax.optimization_barrier(shifted.T)
    product = jax.lax.optimization_barrier(product)[:, :count]
    return product.reshape(*data.dims, len(F)).astype(F.dtype)


def squared_error(response: Array, F: Array, Y: View) -> Array:
    """`sum_t |Y_t - sum_r F[r, t] a_r|^2`, for stacked response loadings.

    It sums the residuals themselves: an expansion in Gram matrices cancels under a strong signal.
    A response has no map of rows other than a gain.
    """
    # Over all periods, since a slice of the data would be copied.
    A, F, residuals = outer(response, Y.dims), Y.spread(F, 0), Y.values.reshape(Y.size, -1)
    if Y.gain is not None:
        # Tied to `F`, or XLA would keep the weighted data as a constant of the solver's loop.
        gain, F = tied(Y.spread(Y.gain[None], 0), F)
        residuals = residuals * gain
    if len(F) > _FUSED_RANK:
        return jnp.sum((residuals - jax.lax.optimization_barrier(A.T) @ F) ** 2)
    for loading, series in zip(A, F, strict=True):
        residuals -= loading[:, None] * series[None]
    if residuals.size > _CACHED_ENTRIES or platform() != "cpu":
        return jnp.sum(residuals**2)
    # While the squares stay in a CPU's cache, a product sums them in half the time of a reduction.
    return jnp.sum(jax.lax.optimization_barrier(jnp.ones_like(A[0])) @ residuals**2)


def row_products(data: View) -> Array:
    """The inner products of the rows with each other."""
    products = _flat(data.values).T @ _flat(data.values)
    summed = sum(data.window(data.window(products, lag).T, lag) for lag in data.lags)
    return data.map_rows(data.map_rows(jnp.asarray(summed)).T)


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _all_modes(values: Array, loadings: Array) -> Array:
    return outer(loadings, values.shape[:-1]) @ _flat(values)


def _all_but(values: Array, loadings: Array, mode: int) -> Array:
    """The larger group of other modes goes first, by a product that needs no transpose."""
    *dims, periods = values.shape
    rank, size = loadings.shape[1], dims[mode]
    before, after = outer(loadings, dims[:mode]), outer(loadings[mode + 1 :], dims[mode + 1 :])
    m, n = math.prod(dims[:mode]), math.prod(dims[mode + 1 :])
    if m >= n:
        part = (before @ values.reshape(m, -1)).reshape(rank, size, n, periods)
        if n == 1:
            return part[:, :, 0] * after[:, :, None]
        # As a product too: XLA's weighted sum over a middle axis takes longer than the first step.
        repeated = jax.lax.optimization_barrier(jnp.repeat(after[:, None, None], size, axis=1))
        return (repeated @ part)[:, :, 0]
    repeated = jax.lax.optimization_barrier(jnp.broadcast_to(after, (m * size, rank, n)))
    part = (repeated @ values.reshape(m * size, n, periods)).reshape(m, size, rank, periods)
    return jnp.sum(part * before.T[:, None, :, None], axis=0).swapaxes(0, 1)


def _sum_lags(data: View, contracted: Array, loadings: Array) -> Array:
    windows = [data.window(contracted, lag) for lag in data.lags]
    if len(windows) == 1:
        return windows[0]
    weights = jnp.expand_dims(loadings[-1].T, range(2, contracted.ndim + 1))
    return functools.reduce(jnp.add, [weights[i] * window for i, window in enumerate(windows)])
