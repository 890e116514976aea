"""The block updates of Algorithm 1. Each uses the newest values, and none raises the objective.

With `A` and `V` the Khatri-Rao products of the response and predictor loadings, and `F = X V`,
the response step needs only `F'Y` and `F'F`, and the predictor step only `Y A`, `A'A` and
contractions of `X`. No residual tensor is formed. The predictor step serves every model, and
`terms.low_rank` has the response step under weights.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, diagonal, ratio, replace
from cpjax.core.constraints import Constraint, Sparse
from cpjax.core.contractions import all_series, moments, paired_design, series
from cpjax.core.cp import normalize
from cpjax.core.devices import in_turn
from cpjax.core.iterate import Iterate, Loadings, Restrictions, Series, Side, widened
from cpjax.core.least_squares import Refit, damped_solve, regressions, ridge_grams
from cpjax.core.predictors import View

Design = Annotated[Array, "(R, dim, rows)"]
Rows = Annotated[Array, "(R, dim): the weighted loadings of one mode"]


class Projection(NamedTuple):
    """All that the predictor loadings need to know of the data, for given response loadings.

    The slope of the loss in the weighted factor series `G` is `series - overlap @ G`.

    Attributes:
        design: The contraction of `X` over all modes but one, for given loadings.
        series: `(Y A)'`.
        overlap: `A'A`. Where weights or gaps differ by row, each has its own: `(R, R, rows)`.
    """

    design: Callable[[Loadings, Index], Design]
    series: Series
    overlap: Array

    def weigh(self, Z: Design) -> Design:
        """`Z` with each row scaled so that a component's update is ordinary least squares."""
        return Z if self.overlap.ndim == 2 else Z * self._roots()[:, None]

    def backfit(self, refit: Refit, Z: Design, rows: Rows) -> Rows:
        """Refit each component in turn to what the others leave, in the scale of `weigh`."""

        def update(r: Index, state: tuple[Rows, Series]) -> tuple[Rows, Series]:
            rows, fitted = state
            shares = self.overlap[r].reshape(len(rows), -1)
            residual = self.series[r] - jnp.sum(shares * fitted, axis=0)
            row = refit(
                r, residual if self.overlap.ndim == 2 else ratio(residual, self._roots()[r])
            )
            return replace(rows, r, row), replace(fitted, r, row @ Z[r])

        return in_turn(len(rows), update, (rows, series(Z, rows)))[0]

    def _roots(self) -> Series:
        return jnp.sqrt(jnp.maximum(diagonal(self.overlap.swapaxes(1, 2)), 0))


def project(response: Loadings, Y: View) -> tuple[Series, Array]:
    """`(Y A)'` and `A'A`."""
    return all_series(Y, response), jnp.prod(_grams(response), axis=0)


def response_step(
    iterate: Iterate, F: Series, Y: View, limits: Restrictions, only: int | None = None
) -> Iterate:
    """Step 1 for given factor series: every response mode in turn, or `only` one.

    A free mode is solved for all components at once, and a constrained one for each in turn.
    """
    order, side = len(iterate.response), limits.response
    if order == 0:
        return iterate
    cross, series_gram = moments(Y, F), F @ F.T

    def update(mode: Index, iterate: Iterate) -> Iterate:
        weights, loadings, _ = iterate
        own = jnp.arange(order)[:, None, None] == mode
        others = jnp.prod(jnp.where(own, 1, _grams(loadings)), axis=0)
        normal = series_gram * others + jnp.diag(limits.ridges(iterate, response=mode))
        right = paired_design(cross, loadings, mode)[:, : _width(side, mode)]
        rows = jnp.where(diagonal(normal) > 0, weights, 0)[:, None] * loadings[mode]
        rows, constraint = rows[:, : right.shape[1]], side.at(mode)
        if constraint is None:
            rows += damped_solve(normal, right - jnp.sum(normal[..., None] * rows[None], axis=1))
        else:
            rows = _constrained_rows(constraint, normal, right, rows)
        unit, weights = normalize(widened(rows, loadings.shape[2]), loadings[mode], axis=1)
        return iterate._replace(weights=weights, response=replace(loadings, mode, unit))

    if only is not None:
        return update(only, iterate)
    return in_turn(order, update, iterate, unroll=side.is_mixed)


def predictor_step(
    iterate: Iterate, projection: Projection, limits: Restrictions, only: int | None = None
) -> tuple[Iterate, Series]:
    """Step 2: every predictor mode in turn, or `only` one. Also gives the factor series."""
    side = limits.predictor
    # Short modes beside a long one, such as lags, are not solved at the long one's width.
    short = max((dim for dim in side.dims if dim + 32 < max(side.dims)), default=None)

    def update(mode: Index, state: tuple[Iterate, Series]) -> tuple[Iterate, Series]:
        weights, response, loadings = state[0]
        Z, rows = projection.design(loadings, mode), weights[:, None] * loadings[mode]
        ridges = limits.ridges(state[0], predictor=mode)

        def solve(width: int | None) -> Rows:
            found = _refit_rows(Z[:, :width], rows[:, :width], projection, ridges, side.at(mode))
            return widened(found, rows.shape[1])

        if short is None or isinstance(mode, int):
            rows = solve(_width(side, mode))
        else:
            is_short = jnp.asarray(side.dims)[mode] <= short
            rows = jax.lax.cond(is_short, lambda: solve(short), lambda: solve(None))
        unit, weights = normalize(rows, loadings[mode], axis=1)
        return Iterate(weights, response, replace(loadings, mode, unit)), series(Z, unit)

    state = iterate, jnp.zeros_like(projection.series)
    if only is not None:
        return update(only, state)
    return in_turn(len(side.dims), update, state, unroll=side.is_mixed)


def _refit_rows(
    Z: Design, rows: Rows, projection: Projection, ridges: Array, constraint: Constraint | None
) -> Rows:
    weighed = projection.weigh(Z)
    if constraint is None:
        return projection.backfit(regressions(weighed, rows, ridges), Z, rows)
    if isinstance(constraint, Sparse):  # A predictor that is all zero must not hold a place.
        rows = jnp.where(jnp.any(weighed != 0, axis=2), rows, 0)
    grams = ridge_grams(weighed, ridges)

    def refit(r: Index, residual: Array) -> Array:
        return constraint.refit(grams[r], weighed[r] @ residual - ridges[r] * rows[r], rows[r])

    return projection.backfit(refit, Z, rows)


def _constrained_rows(constraint: Constraint, normal: Array, right: Rows, rows: Rows) -> Rows:
    """Solve `normal @ rows = right` one row at a time, whose entries all have one curvature."""

    def refit(r: Index, rows: Rows) -> Rows:
        curvature, slope = jnp.full_like(rows[r], normal[r, r]), right[r] - normal[r] @ rows
        return replace(
            rows, r, jnp.where(curvature > 0, constraint.refit(curvature, slope, rows[r]), 0)
        )

    return in_turn(len(rows), refit, rows)


def _width(side: Side, mode: Index) -> int | None:
    return side.dims[mode] if isinstance(mode, int) else None


def _grams(loadings: Loadings) -> Array:
    return jnp.sum(loadings[:, :, None] * loadings[:, None], axis=-1)
