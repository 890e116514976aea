"""The shocks of a simulation: Gaussian, Student t, GARCH, or the user's own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cpjax.core.arrays import draw
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import float_dtype
from cpjax.simulate.arguments import checked, concrete

Innovations = Array | Callable[[Array, tuple[int, ...]], Array] | None
"""Shocks with time first, or a function `(key, shape) -> shocks` such as `garch`."""


@checked
def garch(
    key: Array,
    shape: tuple[int, ...],
    *,
    alpha: float = 0.1,
    beta: float = 0.85,
    common: bool = False,
    df: float | None = None,
    burn_in: int = 200,
) -> Array:
    """GARCH(1, 1) noise of unit variance, to pass as the `innovations` of a simulator.

    `e_t = sqrt(h_t) z_t`, where `h_t = 1 - alpha - beta + alpha e_(t-1)^2 + beta h_(t-1)`.

    Args:
        key: A PRNG key.
        shape: `(T, p...)`.
        alpha: The weight of the last squared shock.
        beta: The weight of the last variance. `alpha + beta` must be below 1.
        common: Whether all series share one `h_t`, driven by their mean square.
        df: Degrees of freedom, above 2, for Student t `z_t`. Gaussian by default.
        burn_in: The periods that are run from `h = 1` and dropped.
    """
    if any((total >= 1).any() for total in concrete(alpha + beta)):
        raise ValueError(
            f"alpha + beta is {alpha + beta}, so the variance is not finite: pass a sum below 1."
        )
    return _garch(key, shape, alpha, beta, common, df, burn_in)


@functools.partial(jax.jit, static_argnames=("shape", "common", "burn_in"))
def _garch(
    key: Array,
    shape: tuple[int, ...],
    alpha: Array,
    beta: Array,
    common: bool,
    df: float | None,
    burn_in: int,
) -> Array:
    dtype = float_dtype(alpha, beta)
    alpha, beta = jnp.asarray(alpha, dtype), jnp.asarray(beta, dtype)

    def step(variance: Array, standard: Array) -> tuple[Array, Array]:
        shock = jnp.sqrt(variance) * standard
        square = jnp.mean(shock**2) if common else shock**2
        return 1 - alpha - beta + alpha * square + beta * variance, shock

    standard = white_noise(key, (burn_in + shape[0], *shape[1:]), dtype, df)
    return jax.lax.scan(step, jnp.ones_like(standard[0]), standard)[1][burn_in:]


def own_shocks(
    innovations: Innovations, key: Array, shape: tuple[int, ...], df: float | None, rows: str
) -> Array | None:
    """The user's `innovations` as an array of this shape. An error says what its `rows` are.

    Call it outside `jit`, which would compile anew for each function.
    """
    if innovations is None:
        return None
    if df is not None:
        raise ValueError("df and innovations are both given: pass one, or give df to garch.")
    shocks = jnp.asarray(innovations(key, shape) if callable(innovations) else innovations)
    if shocks.shape != shape:
        raise ValueError(f"innovations has shape {shocks.shape}: pass {shape}, with {rows}.")
    if not all(np.isfinite(values).all() for values in concrete(shocks)):
        raise ValueError("innovations has a NaN or an infinity: pass finite shocks.")
    return shocks


def white_noise(
    key: Array,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    df: float | None = None,
    own: Array | None = None,
) -> Array:
    """The `own` shocks if there are any, or else independent draws of unit variance."""
    if own is not None:
        return own.astype(dtype)
    if df is None:
        return draw(jax.random.normal, key, shape).astype(dtype)
    # The sampler rejects and redraws, so a sample is no smooth function of `df`.
    degrees = refuse_derivative(jnp.asarray(df, jnp.float32), "A sample has no derivative in df.")
    heavy = draw(functools.partial(jax.random.t, df=degrees), key, shape)
    return (heavy * jnp.sqrt(1 - 2 / degrees)).astype(dtype)
