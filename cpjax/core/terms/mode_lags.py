"""Mode terms: each series on those that differ from it in the label of one mode."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import Values, by_row, mode_product, ratio, total
from cpjax.core.precision import full_precision
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.own_lags import OwnLags, lag_products, newton_step
from cpjax.core.terms.term import Labelled, ModelAxes, Step, Term, conjugate, step_of
from cpjax.core.terms.weighted import WeightedData

_STEPS = 2  # The other terms move between sweeps, so more would be wasted.


class _ModeLagsFields(NamedTuple):
    matrices: tuple[Values, ...]


class ModeLags(_ModeLagsFields, Term):
    """`sum_l sum_d Y_(t-l) x_d M_dl`: each series on those that differ from it in one label.

    Attributes:
        matrices: One `(lags, p_d, p_d)` array per mode, indexed by lag, affected label and
            affecting label. They cover the model's first lags. Their diagonals are zero, since a
            series' effect on itself belongs to `OwnLags`.
    """

    @property
    def coef(self) -> tuple[Values, ...]:
        """The `matrices`."""
        return self.matrices

    def predict(self, past: Sequence[Values]) -> Values:
        """The term, from one `(n, p...)` array per lag."""
        return total([self.apply(past[lag], lag) for lag in range(len(self.matrices[0]))])

    def transposed(self) -> "ModeLags":
        """The term whose every matrix is transposed."""
        return ModeLags(tuple(matrices.swapaxes(1, 2) for matrices in self.matrices))

    def acts_on(self, lag: int) -> bool:
        return lag < len(self.matrices[0])

    @full_precision
    def apply(self, rows: Values, lag: int | None) -> Values:
        parts = enumerate(self.matrices)
        return total([mode_product(rows, matrices[lag or 0], mode) for mode, matrices in parts])

    def adjoint(self, errors: Values, lag: int | None = None) -> Values:
        return self.transposed().apply(errors, lag)

    def labelled(self, axes: ModelAxes) -> Labelled:
        return {
            f"mode_{to.name}": (matrices, [axes.lag[: len(matrices)], to, source])
            for matrices, to, source in zip(self.matrices, *axes[1:], strict=False)
        }

    def feasible(self, data: WeightedData, penalties: Penalties) -> "ModeLags":
        return ModeLags(tuple(jnp.where(_free(m, penalties), m, 0) for m in self.matrices))

    def penalty(self, data: WeightedData, penalties: Penalties) -> Array:
        squares = total([jnp.sum(matrices**2) for matrices in self.matrices])
        return strength(penalties.modes, data.target) * squares

    def penalty_slope(self, data: WeightedData, penalties: Penalties) -> tuple[Array, ...]:
        return tuple(strength(penalties.modes, data.target) * part for part in self.matrices)

    def update(
        self, residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple["ModeLags", Array]:
        (term,), residuals = self.update_after([], residuals, data, penalties)
        return self.with_coef(term.coef), residuals

    def update_after(
        self, earlier: Sequence[Term], residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple[list[Term], Array]:
        """Each step takes along that of the own lags which best makes up for it, since a series
        and its neighbours are close to collinear."""
        follows = bool(earlier) and isinstance(earlier[-1], OwnLags)
        solvers = [_newton_step(data, penalties, *part) for part in enumerate(self.matrices)]
        solve_own = newton_step(data, penalties) if follows else None

        def propose(terms: Sequence[Term], weighed: Array) -> Step:
            pull, directions = terms[-1].penalty_slope(data, penalties), []
            for mode, solve in enumerate(solvers):
                axes = [axis for axis in range(weighed.ndim) if axis != mode + 1]
                past = data.past[: data.spec.mode_lags]
                slopes = [jnp.tensordot(weighed[: data.rows], x, axes=(axes, axes)) for x in past]
                directions.append(solve(jnp.stack(slopes) - pull[mode]))
            step = step_of(ModeLags(tuple(directions)), data)
            if solve_own is None:
                return step
            slope = -lag_products(data.weights.uncoupled().weigh(step.fitted), data)
            own = step_of(solve_own(slope), data)
            return Step(own.coefs + step.coefs, own.fitted + step.fitted)

        still = len(earlier) - follows
        moving = [*earlier[still:], self]
        coefs, residuals = conjugate(moving, residuals, data, penalties, propose, _STEPS)
        return [*earlier[:still], *map(Term.with_coef, moving, coefs)], residuals


def grams(data: WeightedData) -> tuple[Array, ...]:
    """Each mode's Gram matrix of its lags, as if no response were missing."""
    weights = data.weights
    lags = jnp.stack([data.net(data.pad(x)) for x in data.past[: data.spec.mode_lags]])

    def of_mode(mode: int) -> Array:
        weighed = jax.vmap(lambda x: weights.across(x, skip=mode) * by_row(weights.rows, x))(lags)
        size = len(lags) * lags.shape[mode + 2]
        left, right = (jnp.moveaxis(x, mode + 2, 1).reshape(size, -1) for x in (weighed, lags))
        return left @ right.T

    return tuple(of_mode(mode) for mode in range(weights.cells.ndim))


def _free(matrices: Values, penalties: Penalties) -> Array:
    lags, dim, _ = matrices.shape
    return allowed(penalties.mode_lags, lags)[:, None, None] & ~jnp.eye(dim, dtype=bool)[None]


def _newton_step(
    data: WeightedData, penalties: Penalties, mode: int, matrices: Values
) -> Callable[[Array], Array]:
    """The Newton step of one mode's matrices if there were no gaps, off their diagonals."""
    lags, left = data.spec.mode_lags, data.weights.of_mode(mode)
    dim, used = len(left.values), allowed(penalties.mode_lags, lags)
    free, inside = _free(matrices, penalties), jnp.repeat(used, dim)
    values, basis = linalg.eigh(jnp.where(inside[:, None] & inside[None], data.mode_grams[mode], 0))
    values = jnp.maximum(values, len(values) * jnp.finfo(values.dtype).eps * values[-1])
    curvature = jnp.outer(left.values, values) + strength(penalties.modes, values)

    def solve(slope: Array) -> Array:
        rotated = left.rotate(jnp.where(free, slope, 0).swapaxes(0, 1).reshape(dim, -1)) @ basis
        step = left.unrotate(ratio(rotated, curvature)) @ basis.T
        return jnp.where(free, step.reshape(dim, lags, dim).swapaxes(0, 1), 0)

    return solve
