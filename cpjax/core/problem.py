"""The solver's working forms of a regression and of its coefficient."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from cpjax.core.arrays import tied
from cpjax.core.contractions import outer
from cpjax.core.cp import CP, normalize, stack, truncate, unstack
from cpjax.core.precision import floats
from cpjax.core.predictors import View, view
from cpjax.core.sparsity import Sparsity, sparsity_levels

# Fitted values that outgrow the cache are summed term by term, up to this rank, in the loop that
# squares the residuals. A matrix product would write them all out and read them back.
_FUSED_RANK = 8
_CACHED_ENTRIES = 2**20


class Iterate(NamedTuple):
    """A coefficient with the loadings of each side stacked, as by `cp.stack`."""

    weights: Array
    response: Array
    predictor: Array


class Problem(NamedTuple):
    """The data, laid out once for many sweeps. A side's levels are `None` if it is all dense."""

    X: View
    Y: View
    response_levels: Array | None
    predictor_levels: Array | None
    ridge: Array


def prepare(X: Array, Y: Array, sparsity: Sparsity, ridge: ArrayLike) -> Problem:
    """The `Problem` of regressing `Y` on `X`, as they are."""
    X, Y = floats((X, Y))
    return pose(view(X), view(Y), sparsity, ridge)


def pose(X: View, Y: View, sparsity: Sparsity, ridge: ArrayLike) -> Problem:
    """The `Problem` of regressing one view on another."""
    order = len(Y.dims)
    levels = sparsity_levels(sparsity, order + len(X.dims))
    response, predictor = _side_levels(levels[:order], Y.dims), _side_levels(levels[order:], X.dims)
    return Problem(X, Y, response, predictor, jnp.asarray(ridge).astype(X.values.dtype))


def to_iterate(coef: CP, problem: Problem) -> Iterate:
    """`coef` in the data's dtype, truncated to the sparsity levels and with unit loadings."""
    order, dtype = len(problem.Y.dims), problem.ridge.dtype

    def side(factors: Sequence[Array], levels: Array | None) -> tuple[Array, Array]:
        cast = [jnp.asarray(factor).astype(dtype) for factor in factors]
        loadings = stack(cast) if factors else jnp.zeros((0, coef.rank, 1), dtype)
        loadings, lengths = normalize(restrict(loadings, levels), axis=-1)
        return loadings, jnp.prod(lengths, axis=0)

    response, response_scale = side(coef.factors[:order], problem.response_levels)
    predictor, predictor_scale = side(coef.factors[order:], problem.predictor_levels)
    weights = coef.weights.astype(dtype) * response_scale * predictor_scale
    return Iterate(weights, response, predictor)


def to_cp(iterate: Iterate, problem: Problem) -> CP:
    """The inverse of `to_iterate`."""
    response = unstack(iterate.response, problem.Y.dims)
    return CP(iterate.weights, response + unstack(iterate.predictor, problem.X.dims))


def blank(problem: Problem, rank: int, dtype: DTypeLike) -> Iterate:
    """An iterate of zeros."""
    sides = [(len(side.dims), rank, max(side.dims, default=1)) for side in (problem.Y, problem.X)]
    return Iterate(*(jnp.zeros(shape, dtype) for shape in (rank, *sides)))


def restrict(loadings: Array, levels: Array | None) -> Array:
    """Truncate stacked loadings, each mode to its own level."""
    return loadings if levels is None else truncate(loadings, levels[:, None, None], axis=-1)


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
    if len(F) > _FUSED_RANK or residuals.size <= _CACHED_ENTRIES:
        return jnp.sum((residuals - jax.lax.optimization_barrier(A.T) @ F) ** 2)
    for loading, series in zip(A, F, strict=True):
        residuals -= loading[:, None] * series[None]
    return jnp.sum(residuals**2)


def penalised_loss(iterate: Iterate, F: Array, problem: Problem) -> Array:
    """The objective, given the `(R, T)` factor series."""
    error = squared_error(iterate.response, iterate.weights[:, None] * F, problem.Y)
    return error + problem.ridge * jnp.sum(iterate.weights**2)


def _side_levels(levels: Sequence[ArrayLike | None], dims: Sequence[int]) -> Array | None:
    if all(level is None for level in levels):
        return None
    filled = [dim if level is None else level for level, dim in zip(levels, dims, strict=True)]
    return jnp.stack([jnp.asarray(level).astype(jnp.int32) for level in filled])
