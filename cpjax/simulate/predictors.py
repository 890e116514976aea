"""The predictors of a regression: the AR(1) entries of DGP 1, or any moving average."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.precision import floats, full_precision
from cpjax.simulate.arguments import checked
from cpjax.simulate.noise import Innovations, own_shocks, white_noise


@checked
def ma_predictors(
    key: Array,
    phi: Array,
    T: int,
    *,
    shape: tuple[int, ...] | None = None,
    innovations: Innovations = None,
) -> Array:
    """`T` rows of `x_t = sum_j phi[j] eps_(t-j)`, the predictors that the paper's theorems assume.

    They are stationary from the first row, and `theory.ma_kappas(phi)` gives their kappas. Pass
    them to `response`.

    Args:
        key: A PRNG key.
        phi: Shape `(terms, q_x, q_eps)`.
        T: The number of rows.
        shape: That of one `X_t`, whose entries `x_t` lists in row-major order. `(q_x,)` by default.
        innovations: The `eps_t`, as a `(T + terms - 1, q_eps)` array or a function
            `(key, shape) -> array`. Standard Gaussian by default.
    """
    if isinstance(phi, tuple) and hasattr(phi, "to_dense"):
        phi = phi.to_dense()
    phi = floats(jnp.asarray(phi))
    if phi.ndim != 3 or not phi.size:
        raise ValueError(f"phi has shape {phi.shape}: pass (terms, q_x, q_eps).")
    terms, size, shocks = phi.shape
    shape = (size,) if shape is None else shape
    if math.prod(shape) != size:
        raise ValueError(f"shape is {shape}, but phi has {size} predictors: pass that many.")
    own = own_shocks(innovations, key, (T + terms - 1, shocks), None, "T + terms - 1 rows")
    return _moving_average(key, phi, T, own).reshape(T, *shape)


@functools.partial(jax.jit, static_argnames="T")
@full_precision
def _moving_average(key: Array, phi: Array, T: int, own: Array | None) -> Array:
    terms, _, width = phi.shape
    shocks = white_noise(key, (T + terms - 1, width), phi.dtype, own=own)

    def add(lag: Array, total: Array) -> Array:
        return total + jax.lax.dynamic_slice_in_dim(shocks, terms - 1 - lag, T) @ phi[lag].T

    return jax.lax.fori_loop(1, terms, add, shocks[terms - 1 :] @ phi[0].T)


@functools.partial(jax.jit, static_argnames="T")
def ar_predictors(key: Array, ar: Array, T: int) -> Array:
    """Independent AR(1) series with shocks of unit variance, stationary from the first row."""
    shocks = white_noise(key, (T + 1, *ar.shape), ar.dtype)
    stationary = shocks[0] / jnp.sqrt(1 - ar**2)
    return jax.lax.scan(lambda x, shock: (ar * x + shock,) * 2, stationary, shocks[1:])[1]
