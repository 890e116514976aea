"""Contractions of a data tensor with the loadings of all modes but one.

The data are stored once per mode, with the other modes first and time last, so that each
contraction is a single matrix product. Loadings are stacked, as by `cp.stack`.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import diagonal

Unfoldings = tuple[Array, ...]


def unfold(X: Array) -> Unfoldings:
    """One `(other dims, q_d, T)` array for each mode `d` of `X`, which is `(T, q...)`."""
    return tuple(
        jnp.moveaxis(X, (mode, 0), (-2, -1)).reshape(-1, X.shape[mode], len(X))
        for mode in range(1, X.ndim)
    )


def mode_sizes(data: Unfoldings) -> tuple[int, ...]:
    """The `q_d`."""
    return tuple(unfolding.shape[1] for unfolding in data)


def outer(loadings: Array, dims: Sequence[int], skip: int | None = None) -> Array:
    """Each component's flattened outer product over all modes but `skip`, shape `(R, size)`."""
    product = jnp.ones((loadings.shape[1], 1), loadings.dtype)
    for mode, dim in enumerate(dims):
        if mode != skip:
            product = (product[:, :, None] * loadings[mode, :, None, :dim]).reshape(
                len(product), -1
            )
    return product


def design(data: Unfoldings, loadings: Array, mode: ArrayLike) -> Array:
    """`z_rdt` for a traced mode `d`: shape `(R, largest dim, T)`, padded with zeros."""

    def contract(mode: int) -> Array:
        Z = jnp.tensordot(outer(loadings, mode_sizes(data), skip=mode), data[mode], axes=1)
        return jnp.pad(Z, ((0, 0), (0, loadings.shape[2] - Z.shape[1]), (0, 0)))

    return jax.lax.switch(mode, [functools.partial(contract, mode) for mode in range(len(data))])


def paired_design(data: Unfoldings, loadings: Array, mode: ArrayLike) -> Array:
    """`design` for data with one row per component, each contracted with its own loadings."""
    return diagonal(design(data, loadings, mode))


def series(Z: Array, loadings: Array) -> Array:
    """The `(R, T)` factor series, from one mode's design and its `(R, dim)` loadings."""
    return jnp.einsum("rqt,rq->rt", Z, loadings)


def all_series(data: Unfoldings, loadings: Array) -> Array:
    """The `(R, T)` factor series, from the data."""
    return outer(loadings, mode_sizes(data)) @ data[-1].reshape(-1, data[-1].shape[-1])
