"""Autoregressions of each series on its own past, pooled, and with a term that all series feed.

The shared term is a filter on the predictors' principal components: ridge regression damps them
all, and a factor model keeps the first few. So it can be profiled out, and the fit is exact.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.baselines.pure.centring import Centred, centre, check_lagged
from cpjax.baselines.pure.coefficients import Estimate, FactoredCoef, SeriesCoef, SumCoef
from cpjax.baselines.pure.least_squares import principal_components
from cpjax.core import linalg
from cpjax.core.precision import full_precision
from cpjax.models.arrays import flatten


class Components(NamedTuple):
    """Centred data, the SVD `U diag(values) V'` of their shared lags, and `U'` times all lags."""

    data: Centred
    U: Array
    values: Array
    V: Array
    past: Array


@jax.jit
@full_precision
def pooled_ar(
    X: Array,
    Y: Array,
    shrinkage: ArrayLike,
    order: ArrayLike | None = None,
    *,
    intercept: ArrayLike = True,
    rows: Array | None = None,
) -> Estimate:
    """Minimise the summed squared error plus `shrinkage * sum_i |phi_i - pooled|^2`.

    Each series `i` has the slopes `phi_i` on its own first `order` lags, or on all that `X`
    holds, and `pooled` is free.
    """
    check_lagged(X, Y)
    data = centre(X, Y, intercept, rows)
    past = _by_series(data.X, Y)
    if order is not None:
        past = jnp.where(jnp.arange(past.shape[2])[None, None] < order, past, 0)
    slopes, penalty = _pool(*_moments(past, flatten(data.Y)), shrinkage)
    coef = SeriesCoef(slopes.reshape(*Y.shape[1:], -1))
    return data.estimate(coef, data.squared_error(coef) + penalty)


@functools.partial(jax.jit, static_argnames="shared_lags")
def augmented_ar(
    X: Array,
    Y: Array,
    shrinkage: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    factors: ArrayLike | None = None,
    shared_lags: int = 1,
    intercept: ArrayLike = True,
    rows: Array | None = None,
) -> Estimate:
    """`pooled_ar`, fitted jointly with a regression on the first `shared_lags` lags of all series.

    That regression has the penalty `ridge * |B|_F^2`, and sees the first `factors` principal
    components, or all of them.
    """
    parts = decompose(X, Y, shared_lags, intercept, rows)
    return solve_augmented(parts, shrinkage, ridge, len(X) if factors is None else factors)


@functools.partial(jax.jit, static_argnames="shared_lags")
@full_precision
def decompose(
    X: Array, Y: Array, shared_lags: int, intercept: ArrayLike, rows: Array | None
) -> Components:
    """The part of `augmented_ar` that no penalty changes."""
    check_lagged(X, Y)
    data = centre(X, Y, intercept, rows)
    past = _by_series(data.X, Y)
    shared = past[:, :, :shared_lags]
    U, values, V = principal_components(flatten(shared))
    V = V.reshape(*shared.shape[1:], -1)
    V = jnp.pad(V, ((0, 0), (0, past.shape[2] - shared.shape[2]), (0, 0)))
    return Components(data, U, values, V, jnp.tensordot(U.T, past, axes=1))


@jax.jit
@full_precision
def solve_augmented(
    parts: Components, shrinkage: ArrayLike, ridge: ArrayLike, factors: ArrayLike
) -> Estimate:
    """The rest of `augmented_ar`."""
    data, U, values, V, past = parts
    kept = (values > 0) & (jnp.arange(len(values)) < factors)
    gains = jnp.where(kept, values / jnp.where(kept, values**2 + ridge, 1), 0)
    root, rotated = jnp.sqrt(gains * values), U.T @ flatten(data.Y)
    whole = _moments(_by_series(data.X, data.Y), flatten(data.Y))
    explained = _moments(past * root[:, None, None], rotated * root[:, None])
    slopes, penalty = _pool(whole[0] - explained[0], whole[1] - explained[1], shrinkage)
    left = ((rotated - jnp.sum(past * slopes[None], axis=2)) * gains[:, None]).T
    shape = data.Y.shape[1:]
    coef = SumCoef(
        SeriesCoef(slopes.reshape(*shape, -1)),
        FactoredCoef(left.reshape(*shape, -1), V.reshape(*data.X.shape[1:], -1)),
    )
    return data.estimate(coef, data.squared_error(coef) + penalty + ridge * jnp.sum(left**2))


def _by_series(X: Array, Y: Array) -> Array:
    return X.reshape(len(X), Y[0].size, -1)


def _moments(past: Array, now: Array) -> tuple[Array, Array]:
    return jnp.einsum("tik,til->ikl", past, past), jnp.einsum("tik,ti->ik", past, now)


def _pool(gram: Array, cross: Array, shrinkage: ArrayLike) -> tuple[Array, Array]:
    """Each series' slopes, and their penalty."""
    eye, kind = jnp.eye(gram.shape[1], dtype=gram.dtype), jnp.finfo(gram.dtype)
    # A floor keeps constant series, and lags that the shared term explains fully, solvable.
    floor = kind.eps**0.75 * jnp.max(gram)
    floor = jnp.where(floor > 0, floor, 1)
    pull = jnp.maximum(shrinkage, floor)
    inverse = linalg.solve(gram + pull * eye[None], jnp.broadcast_to(eye, gram.shape))
    alone = jnp.einsum("ikl,il->ik", inverse, cross)
    weight = pull * jnp.sum(inverse @ gram, axis=0) + kind.eps**0.75 * floor * eye
    pooled = linalg.solve(weight, pull * jnp.sum(alone, axis=0)[:, None])[:, 0]
    slopes = alone + pull * inverse @ pooled
    return slopes, jnp.sum(shrinkage * (slopes - pooled[None]) ** 2)
