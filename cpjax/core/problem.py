"""The solver's working forms of a regression and of its coefficient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.contractions import Unfoldings, mode_sizes, outer, unfold
from cpjax.core.cp import CP, normalize, stack, truncate, unstack
from cpjax.core.sparsity import Sparsity, sparsity_levels


class Iterate(NamedTuple):
    """A coefficient with the loadings of each side stacked, as by `cp.stack`."""

    weights: Array
    response: Array
    predictor: Array


class Problem(NamedTuple):
    """The data, laid out once for many sweeps. A side's levels are `None` if it is all dense."""

    X: Unfoldings
    Y: Array
    response_levels: Array | None
    predictor_levels: Array | None
    ridge: Array


def prepare(X: Array, Y: Array, sparsity: Sparsity, ridge: ArrayLike) -> Problem:
    """The `Problem` of regressing `Y` on `X`."""
    order = Y.ndim - 1
    levels = sparsity_levels(sparsity, order + X.ndim - 1)
    response = _side_levels(levels[:order], Y.shape[1:])
    predictor = _side_levels(levels[order:], X.shape[1:])
    return Problem(unfold(X), Y, response, predictor, jnp.asarray(ridge, X.dtype))


def to_iterate(coef: CP, problem: Problem) -> Iterate:
    """`coef` in the data's dtype, truncated to the sparsity levels and with unit loadings."""
    order, dtype = problem.Y.ndim - 1, problem.Y.dtype

    def side(factors: Sequence[Array], levels: Array | None) -> tuple[Array, Array]:
        loadings = stack(factors).astype(dtype) if factors else jnp.zeros((0, coef.rank, 1), dtype)
        loadings, lengths = normalize(restrict(loadings, levels), axis=-1)
        return loadings, jnp.prod(lengths, axis=0)

    response, response_scale = side(coef.factors[:order], problem.response_levels)
    predictor, predictor_scale = side(coef.factors[order:], problem.predictor_levels)
    weights = coef.weights.astype(dtype) * response_scale * predictor_scale
    return Iterate(weights, response, predictor)


def to_cp(iterate: Iterate, problem: Problem) -> CP:
    """The inverse of `to_iterate`."""
    response = unstack(iterate.response, problem.Y.shape[1:])
    return CP(iterate.weights, response + unstack(iterate.predictor, mode_sizes(problem.X)))


def restrict(loadings: Array, levels: Array | None) -> Array:
    """Truncate stacked loadings, each mode to its own level."""
    return loadings if levels is None else truncate(loadings, levels[:, None, None], axis=-1)


def squared_error(response: Array, F: Array, Y: Array) -> Array:
    """`sum_t |Y_t - sum_r F[r, t] a_r|^2`, for stacked response loadings.

    It sums the residuals themselves: an expansion in Gram matrices cancels under a strong signal.
    """
    return jnp.sum((Y.reshape(len(Y), -1) - F.T @ outer(response, Y.shape[1:])) ** 2)


def penalised_loss(iterate: Iterate, F: Array, problem: Problem) -> Array:
    """The objective, given the `(R, T)` factor series."""
    error = squared_error(iterate.response, iterate.weights[:, None] * F, problem.Y)
    return error + problem.ridge * jnp.sum(iterate.weights**2)


def _side_levels(levels: Sequence[Any], dims: Sequence[int]) -> Array | None:
    if all(level is None for level in levels):
        return None
    filled = [dim if level is None else level for level, dim in zip(levels, dims, strict=True)]
    return jnp.asarray(filled, jnp.int32)
