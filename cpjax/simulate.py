"""The paper's coefficients and data-generating processes, as pure functions of a key.

All of them run under `jit` and `vmap`, with shapes, ranks and `T` static. Coefficients come in
JAX's default float type, and data in the coefficient's. Draws are made in float32 and then
cast, so one key gives the same sample, up to rounding, in both precisions.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import draw
from cpjax.core.covariance import NoiseCov, color
from cpjax.core.cp import CP, khatri_rao, largest, normalize
from cpjax.core.model import predict
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity, sparsity_levels
from cpjax.core.tar import run_factors, spectral_radius, tar_parts

__all__ = ["ar_coefficients", "coefficient", "regression", "tar", "tar_coefficient"]

_MAX_REDRAWS = 100_000


@functools.partial(jax.jit, static_argnames=("shape", "rank"))
def coefficient(key: Array, shape: tuple[int, ...], rank: int, *, sparsity: Sparsity = None) -> CP:
    """A coefficient of any `shape`: normalised uniform loadings, and weights from 0.6 to 0.8.

    With `sparsity`, each loading has that many non-zero entries, in random places.
    """
    if rank < 1:
        raise ValueError(f"rank is {rank}: pass 1 or more.")
    draws = _uniform(key, (2, sum(shape), rank))
    modes = jnp.split(draws, np.cumsum(shape)[:-1], axis=1)
    factors = []
    for (values, lots), level in zip(modes, sparsity_levels(sparsity, len(shape)), strict=True):
        kept = values if level is None else jnp.where(largest(lots, level), values, 0)
        factors.append(normalize(kept)[0])
    return CP(jnp.linspace(0.6, 0.8, rank), tuple(factors))


@functools.partial(jax.jit, static_argnames=("shape", "rank", "lags"))
def tar_coefficient(
    key: Array,
    shape: tuple[int, ...],
    rank: int,
    *,
    lags: int = 1,
    sparsity: Sparsity = None,
    radius: float = 0.8,
) -> CP:
    """The paper's coefficient for both DGPs, with weights rescaled to this spectral `radius`.

    `shape` is the response's. A sparse draw often has radius 0 and cannot be rescaled, so it is
    drawn again; if 100,000 draws all have radius 0, the weights are not finite.
    """
    if lags < 1:
        raise ValueError(f"lags is {lags}: pass 1 or more.")
    modes = shape + shape + ((lags,) if lags > 1 else ())

    def redraw(state: tuple[Any, CP, Array]) -> tuple[Any, CP, Array]:
        coef = coefficient(jax.random.fold_in(key, state[0]), modes, rank, sparsity=sparsity)
        return state[0] + 1, coef, spectral_radius(coef)

    blank = CP(jnp.zeros(rank), tuple(jnp.zeros((dim, rank)) for dim in modes))
    _, coef, found = jax.lax.while_loop(
        lambda state: (state[2] == 0) & (state[0] < _MAX_REDRAWS), redraw, (0, blank, jnp.zeros(()))
    )
    scale = radius / found if lags == 1 else _scale_for_radius(coef, radius)
    return CP(coef.weights * scale, coef.factors)


def ar_coefficients(key: Array, shape: tuple[int, ...]) -> Array:
    """The AR(1) coefficients of DGP 1's predictors, uniform on (-1, 1)."""
    return _uniform(key, shape)


@functools.partial(jax.jit, static_argnames="T")
def regression(
    key: Array, coef: CP, ar: Array, T: int, *, noise_cov: NoiseCov = None, df: float | None = None
) -> tuple[Array, Array]:
    """DGP 1: `Y_t = <B, X_t> + E_t`, with independent stationary AR(1) entries in `X_t`.

    Args:
        key: A PRNG key.
        coef: The coefficient `B`.
        ar: The AR(1) coefficient of each predictor, in (-1, 1) and shaped like `X_t`.
        T: The number of rows.
        noise_cov: The covariance of `E_t`: a variance, an array of variances, a tuple of one
            matrix per mode, or a full matrix. The identity by default.
        df: Degrees of freedom, above 2, for Student t noise of that covariance. Gaussian by
            default.

    Returns:
        `X` of shape `(T, q...)` and `Y` of shape `(T, p...)`.
    """
    if ar.ndim == 0 or coef.shape[-ar.ndim :] != ar.shape:
        raise ValueError(
            f"ar has shape {ar.shape}, but coef has {coef.shape}: pass one AR coefficient per "
            "predictor, shaped like the last modes of coef."
        )
    predictor_key, noise_key = jax.random.split(key)
    ar = ar.astype(coef.weights.dtype)
    shocks = _white_noise(predictor_key, (T + 1, *ar.shape), ar.dtype, None)
    stationary = shocks[0] / jnp.sqrt(1 - ar**2)
    _, X = jax.lax.scan(lambda x, shock: (ar * x + shock,) * 2, stationary, shocks[1:])
    signal = predict(coef, X)
    return X, signal + color(noise_cov, _white_noise(noise_key, signal.shape, ar.dtype, df))


@functools.partial(jax.jit, static_argnames=("T", "burn_in"))
@full_precision
def tar(
    key: Array,
    coef: CP,
    T: int,
    *,
    noise_cov: NoiseCov = None,
    df: float | None = None,
    burn_in: int = 500,
) -> Array:
    """DGP 2: `T` rows of `Y_t = sum_l <B_l, Y_(t-l)> + E_t`, shape `(T, p...)`.

    `noise_cov` and `df` are as in `regression`. The past reaches the sample only through the
    `R` factor series, so the `burn_in` periods run on those alone, with Gaussian shocks of the
    right covariance. Raise `burn_in` for a spectral radius above 0.99.
    """
    response, predictor, lag_weights = tar_parts(coef)
    shape, dtype = coef.shape[: len(predictor)], lag_weights.dtype
    past_key, noise_key = jax.random.split(key)
    V = khatri_rao(predictor)
    colored = color(noise_cov, V.T.reshape(-1, *shape), transpose=True).reshape(coef.rank, -1)
    root = jnp.linalg.qr(colored.T, mode="r")
    past = _white_noise(past_key, (burn_in, len(root)), dtype, None) @ root
    recent, _ = run_factors(coef, jnp.zeros_like(lag_weights), past)
    noise = color(noise_cov, _white_noise(noise_key, (T, *shape), dtype, df))
    _, signal = run_factors(coef, recent, noise.reshape(T, -1) @ V)
    return noise + (signal @ khatri_rao(response).T).reshape(noise.shape)


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    # The shift centres the float32 grid, which would otherwise include -1 and 0.
    return (2 * draw(jax.random.uniform, key, shape) - (1 - 2.0**-23)).astype(float)


def _white_noise(key: Array, shape: tuple[int, ...], dtype: Any, df: float | None) -> Array:
    if df is None:
        return draw(jax.random.normal, key, shape).astype(dtype)
    return (draw(functools.partial(jax.random.t, df=df), key, shape) * jnp.sqrt(1 - 2 / df)).astype(
        dtype
    )


def _scale_for_radius(coef: CP, radius: float) -> Array:
    """Bisect on the log of the scale: with several lags the radius is not linear in it."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        below = spectral_radius(CP(coef.weights * jnp.exp(middle), coef.factors)) < radius
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    low, _ = jax.lax.fori_loop(0, 56, halve, (jnp.full((), -30.0), jnp.full((), 30.0)))
    return jnp.exp(low)
