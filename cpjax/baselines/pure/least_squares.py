"""Baselines with a closed form."""

import itertools
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.baselines.pure.centring import Centred, centre, check_lagged
from cpjax.baselines.pure.coefficients import Estimate, FactoredCoef, SeriesCoef
from cpjax.core import linalg
from cpjax.core.precision import full_precision
from cpjax.models.arrays import Values, flatten


@jax.jit
def mean(X: Array, Y: Array, *, intercept: ArrayLike = True, rows: Array | None = None) -> Estimate:
    """The mean of `Y`, or zero if there is no intercept."""
    data = centre(X, Y, intercept, rows)
    left, right = (jnp.zeros((*part.shape[1:], 1), data.X.dtype) for part in (Y, X))
    return data.estimate(FactoredCoef(left, right), jnp.sum(data.Y**2))


@jax.jit
def ridge(
    X: Array, Y: Array, ridge: ArrayLike, *, intercept: ArrayLike = True, rows: Array | None = None
) -> Estimate:
    """Minimise the summed squared error plus `ridge * |B|_F^2`; at 0, with the least norm."""
    return low_rank(X, Y, len(X), ridge=ridge, intercept=intercept, rows=rows)


@jax.jit
def low_rank(
    X: Array,
    Y: Array,
    rank: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
    rows: Array | None = None,
) -> Estimate:
    """The exact minimum of the ridge objective over matrices of at most this (traced) `rank`."""
    data, *parts = _decompose(X, Y, intercept, rows)
    return _truncate(data, *_shrink(*parts, ridge), rank)


@jax.jit
@full_precision
def ar(
    X: Array,
    Y: Array,
    order: ArrayLike | None = None,
    *,
    intercept: ArrayLike = True,
    rows: Array | None = None,
) -> Estimate:
    """Least squares of each series on its own first `order` lags, or on all that `X` holds."""
    check_lagged(X, Y)
    data = centre(X, Y, intercept, rows)
    past = data.X.reshape(len(X), Y[0].size, -1)
    if order is not None:
        past = jnp.where(jnp.arange(past.shape[2])[None, None] < order, past, 0)
    slopes = jax.vmap(lambda x, y: linalg.pinv(x) @ y, in_axes=1)(past, flatten(data.Y))
    coef = SeriesCoef(slopes.reshape(*Y.shape[1:], -1))
    return data.estimate(coef, data.squared_error(coef))


def low_rank_path(
    X: Values,
    Y: Values,
    candidates: Iterable[tuple[int | None, float]],
    intercept: bool,
    rows: Values,
) -> Iterator[Estimate]:
    """`low_rank` for each `(rank, ridge)`, with one decomposition of `X` and one per ridge."""
    data, *parts = _decompose(X, Y, intercept, rows)
    for penalty, group in itertools.groupby(candidates, key=lambda candidate: candidate[1]):
        shrunk = _shrink(*parts, penalty)
        for rank, _ in group:
            yield _truncate(data, *shrunk, len(X) if rank is None else rank)


@jax.jit
@full_precision
def _decompose(
    X: Array, Y: Array, intercept: ArrayLike, rows: Array | None
) -> tuple[Centred, Array, Array, Array]:
    """With `X = U diag(s) V'`: the data, `Y'U`, `s` and `V`."""
    data = centre(X, Y, intercept, rows)
    series, values, directions = principal_components(flatten(data.X))
    return data, flatten(data.Y).T @ series, values, directions


def principal_components(X: Array) -> tuple[Array, Array, Array]:
    """`U`, `s` and `V` with `X = U diag(s) V'`. Values at the level of rounding error become 0."""
    series, values, directions = linalg.svd(X)
    rounding = max(X.shape) ** 0.5 * 10 * jnp.finfo(values.dtype).eps * values[0]
    return series, jnp.where(values > rounding, values, 0), directions.T


@jax.jit
@full_precision
def _shrink(
    cross: Array, values: Array, directions: Array, ridge: ArrayLike
) -> tuple[Array, Array, Array]:
    """The ridge estimate as `left @ right.T`, in columns of falling gain, and the penalty."""
    scale = jnp.where(values > 0, 1 / jnp.sqrt(jnp.where(values > 0, values**2 + ridge, 1)), 0)
    left, gains, mixing = linalg.svd(cross * (values * scale)[None])
    right = directions * scale[None] @ mixing.T * gains[None]
    return left, right, jnp.sum(right**2, axis=0) * ridge


@jax.jit
def _truncate(
    data: Centred, left: Array, right: Array, penalties: Array, rank: ArrayLike
) -> Estimate:
    kept = jnp.arange(len(penalties)) < rank
    right = jnp.where(kept[None], right, 0)
    coef = FactoredCoef(left.reshape(*data.Y.shape[1:], -1), right.reshape(*data.X.shape[1:], -1))
    return data.estimate(coef, data.squared_error(coef) + jnp.sum(penalties, where=kept))
