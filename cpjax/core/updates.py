"""The block updates of Algorithm 1. Each uses the newest values, and none raises the objective.

With `A` and `V` the Khatri-Rao products of the response and predictor loadings, and `F = X V`,
the response step needs only `F'Y` and `F'F`, and the predictor step only `Y A`, `A'A` and
contractions of `X`. No residual tensor is formed.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import diagonal, replace
from cpjax.core.contractions import all_series, design, moments, paired_design, series
from cpjax.core.cp import CP, normalize, truncate
from cpjax.core.least_squares import damped_solve, regress, regress_sparse
from cpjax.core.precision import full_precision
from cpjax.core.predictors import View
from cpjax.core.problem import Iterate, Problem, prepare, to_cp, to_iterate
from cpjax.core.sparsity import Sparsity

Regression = Callable[[Array, Array, Array], Array]


@jax.jit
@full_precision
def update_response(
    coef: CP, X: Array, Y: Array, *, sparsity: Sparsity = None, ridge: ArrayLike = 0.0
) -> CP:
    """Step 1: least squares for the weights and the loadings of each response mode in turn.

    A dense response is solved for all components at once, and a sparse one component by
    component. A scalar response has nothing to update.
    """
    problem = prepare(X, Y, sparsity, ridge)
    iterate = to_iterate(coef, problem)
    return to_cp(response_step(iterate, all_series(problem.X, iterate.predictor), problem), problem)


@jax.jit
@full_precision
def update_predictor(
    coef: CP, X: Array, Y: Array, *, sparsity: Sparsity = None, ridge: ArrayLike = 0.0
) -> CP:
    """Step 2: least squares for the weight and one predictor loading at a time.

    Modes are taken in turn, and components in turn within each.
    """
    problem = prepare(X, Y, sparsity, ridge)
    iterate = to_iterate(coef, problem)
    return to_cp(predictor_step(iterate, project(iterate.response, problem.Y), problem)[0], problem)


@jax.jit
@full_precision
def sweep(coef: CP, X: Array, Y: Array, *, sparsity: Sparsity = None, ridge: ArrayLike = 0.0) -> CP:
    """One sweep of Algorithm 1: `update_predictor`, then `update_response`."""
    problem = prepare(X, Y, sparsity, ridge)
    iterate = to_iterate(coef, problem)
    iterate, F = predictor_step(iterate, project(iterate.response, problem.Y), problem)
    return to_cp(response_step(iterate, F, problem), problem)


def project(response: Array, Y: View) -> tuple[Array, Array]:
    """`(Y A)'` and `A'A`: all that the predictor loadings need to know of the response."""
    return all_series(Y, response), jnp.prod(_grams(response), axis=0)


def response_step(iterate: Iterate, F: Array, problem: Problem) -> Iterate:
    """Step 1 for given factor series `F`, shape `(R, T)`."""
    order, levels = len(iterate.response), problem.response_levels
    if order == 0:
        return iterate
    cross, series_gram = moments(problem.Y, F), F @ F.T

    def update(mode: Array, iterate: Iterate) -> Iterate:
        weights, loadings, _ = iterate
        own = jnp.arange(order)[:, None, None] == mode
        others = jnp.prod(jnp.where(own, 1, _grams(loadings)), axis=0)
        normal = series_gram * others + problem.ridge * jnp.eye(len(F), dtype=F.dtype)
        right = paired_design(cross, loadings, mode)
        scaled = jnp.where(diagonal(normal) > 0, weights, 0)[:, None] * loadings[mode]
        if levels is None:
            scaled += damped_solve(normal, right - normal @ scaled)
        else:
            scaled = _truncated_rows(normal, right, scaled, levels[mode])
        unit, weights = normalize(scaled, loadings[mode], axis=1)
        return iterate._replace(weights=weights, response=replace(loadings, mode, unit))

    return jax.lax.fori_loop(0, order, update, iterate)


def predictor_step(
    iterate: Iterate, projection: tuple[Array, Array], problem: Problem
) -> tuple[Iterate, Array]:
    """Step 2, given `project`'s result. Also returns the `(R, T)` factor series after it."""
    dims, levels = problem.X.dims, problem.predictor_levels
    # Short modes beside a long one, such as lags, are not solved at the long one's width.
    short = max((dim for dim in dims if dim + 32 < max(dims)), default=None)

    def update(mode: Array, state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        weights, response, loadings = state[0]
        Z, scaled = design(problem.X, loadings, mode), weights[:, None] * loadings[mode]
        solve: Regression = functools.partial(regress, ridge=problem.ridge)
        if levels is not None:
            solve = functools.partial(regress_sparse, ridge=problem.ridge, level=levels[mode])

        def refit(width: int | None = None) -> Array:
            return scaled.at[:, :width].set(
                backfit(solve, Z[:, :width], scaled[:, :width], *projection)
            )

        if short is None:
            solution = refit()
        else:
            solution = jax.lax.cond(jnp.asarray(dims)[mode] <= short, lambda: refit(short), refit)
        unit, weights = normalize(solution, loadings[mode], axis=1)
        return Iterate(weights, response, replace(loadings, mode, unit)), series(Z, unit)

    return jax.lax.fori_loop(0, len(dims), update, (iterate, jnp.zeros_like(projection[0])))


def backfit(solve: Regression, Z: Array, rows: Array, projected: Array, overlap: Array) -> Array:
    """Refit each component's row of `rows`, shape `(R, q)`, to what the others leave."""

    def refit(r: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, fitted = state
        row = solve(Z[r], projected[r] - overlap[r] @ fitted, rows[r])
        return replace(rows, r, row), replace(fitted, r, row @ Z[r])

    return jax.lax.fori_loop(0, len(rows), refit, (rows, series(Z, rows)))[0]


def _grams(loadings: Array) -> Array:
    return jnp.einsum("drp,dsp->drs", loadings, loadings)


def _truncated_rows(normal: Array, right: Array, rows: Array, level: Array) -> Array:
    """Solve `normal @ rows = right` one row at a time. Truncation is exact for a single row."""

    def refit(r: Array, rows: Array) -> Array:
        step = (right[r] - normal[r] @ rows) / jnp.where(normal[r, r] > 0, normal[r, r], 1)
        return replace(rows, r, truncate(rows[r] + step, level))

    return jax.lax.fori_loop(0, len(rows), refit, rows)
