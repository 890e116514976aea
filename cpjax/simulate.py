"""The paper's coefficients and data-generating processes, as pure functions of a key.

All of them run under `jit` and `vmap`, with shapes, ranks and `T` static. Coefficients come in
JAX's default float type, and data in the coefficient's. Draws are made in float32 and then
cast, so one key gives the same sample, up to rounding, in both precisions.

An impossible argument gets a `ValueError`. A traced one cannot be checked, and can give NaN.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.checks import integer
from cpjax.core import linalg
from cpjax.core.arrays import draw
from cpjax.core.covariance import NoiseCov, color
from cpjax.core.cp import CP, khatri_rao, largest, normalize
from cpjax.core.model import predict
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity, sparsity_levels
from cpjax.core.tar import run_factors, spectral_radius, tar_parts

__all__ = ["ar_coefficients", "coefficient", "regression", "tar", "tar_coefficient"]

P = ParamSpec("P")
R = TypeVar("R")

_MAX_REDRAWS = 100_000
_LEAST_COUNTS = {"rank": 1, "lags": 1, "T": 1, "burn_in": 0}
_RANGES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "ar": (lambda ar: abs(ar) < 1, "values in (-1, 1)"),
    "df": (lambda df: (df > 2) & (df < np.inf), "a finite number above 2, or None"),
    "radius": (lambda radius: (radius >= 0) & (radius < np.inf), "a finite number, 0 or more"),
    "sparsity": (lambda level: level >= 1, "levels of 1 or more, or None"),
}


def _checked(simulator: Callable[P, R]) -> Callable[P, R]:
    """Check a simulator's arguments, by name, and its result, before `jit` hides their values."""
    signature = inspect.signature(simulator)

    @functools.wraps(simulator)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        bound = signature.bind(*args, **kwargs)
        bound.arguments = {name: _check(name, value) for name, value in bound.arguments.items()}
        found = simulator(*bound.args, **bound.kwargs)
        if "coef" in bound.arguments and not all(np.isfinite(x).all() for x in _concrete(found)):
            raise ValueError(
                "The sample is not finite: pass a finite coef, which for a TAR is stationary, and "
                "a positive definite noise_cov."
            )
        return found

    return call


def _check(name: str, value: Any) -> Any:
    if name == "key" and isinstance(value, int | np.integer):
        raise ValueError(f"key is {value}: pass jax.random.key({value}).")
    if name == "coef" and not isinstance(value, CP):
        raise ValueError(f"coef is a {type(value).__name__}: pass a cpjax.CP, such as fit.coef.")
    if name == "shape":
        if not np.iterable(value):
            raise ValueError(f"shape is {value!r}: pass a tuple of sizes.")
        return tuple(integer(size, "An entry of shape") for size in value)
    if name in _LEAST_COUNTS:
        if isinstance(value, jax.core.Tracer):
            raise ValueError(f"{name} is traced, but it sets a shape: make it static.")
        return integer(value, name, _LEAST_COUNTS[name])
    if name in _RANGES:
        allowed, cure = _RANGES[name]
        if isinstance(value, Mapping | str) or not all(allowed(x).all() for x in _concrete(value)):
            raise ValueError(f"{name} is {value!r}: pass {cure}.")
    return value


def _concrete(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]


@_checked
@functools.partial(jax.jit, static_argnames=("shape", "rank"))
def coefficient(key: Array, shape: tuple[int, ...], rank: int, *, sparsity: Sparsity = None) -> CP:
    """A coefficient of any `shape`: normalised uniform loadings, and weights from 0.6 to 0.8.

    With `sparsity`, each loading has that many non-zero entries, in random places.
    """
    draws = _uniform(key, (2, sum(shape), rank))
    modes = jnp.split(draws, np.cumsum(shape)[:-1], axis=1)
    factors = []
    for (values, lots), level in zip(modes, sparsity_levels(sparsity, len(shape)), strict=True):
        kept = values if level is None else jnp.where(largest(lots, level), values, 0)
        factors.append(normalize(kept)[0])
    return CP(jnp.linspace(0.6, 0.8, rank), tuple(factors))


@_checked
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


@_checked
def ar_coefficients(key: Array, shape: tuple[int, ...]) -> Array:
    """The AR(1) coefficients of DGP 1's predictors, uniform on (-1, 1)."""
    return _uniform(key, shape)


@_checked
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


@_checked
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
    root = linalg.qr_r(colored.T)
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
