"""The one descent loop: extrapolate, sweep, accept, and decide whether to stop.

It serves any `Objective`. `plain.PlainObjective` is the paper's model, and
`terms.objective.JointObjective` is a sum of terms under weights and gaps.
"""

import enum
from typing import Annotated, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import choose, ratio, total
from cpjax.core.batching import repeat

Point = TypeVar("Point")

# After this many sweeps the cause is nearly collinear components, where Gauss-Newton seldom repays
# its cost. It then runs in one sweep of every few.
_EARLY_SWEEPS, _LATE_PERIOD = 24, 4
# Residuals under this many times a negligible loss are too faint a guide to what the start missed.
_NEAR_ROUNDING = 1000


class Status(enum.IntEnum):
    """How the solver ended.

    `NEEDS_FLOAT64` means that a few directions of the predictors drown the others in float32, so
    that the fit can be far from the minimum. Fit again in float64.
    """

    CONVERGED = 0
    MAX_SWEEPS = 1
    NOT_FINITE = 2
    NEEDS_FLOAT64 = 3


class Objective(Protocol[Point]):
    """A loss over coefficients of some form, with the data that define it. It is a pytree."""

    def loss(self, point: Point) -> Array:
        """The squared error plus the penalties."""

    def energy(self) -> Array:
        """The loss of a model that explains nothing."""

    def sweep(self, point: Point, newton: Array | None) -> tuple[Point, Array]:
        """Every block update once, after a Gauss-Newton step if `newton`; and the new loss."""

    def extrapolated(self, point: Point) -> Point:
        """A point that came of extrapolation, made feasible."""

    def coordinates(self, point: Point, like: Point) -> tuple[list[Array], list[Array]]:
        """Those that give the point's size, and the loadings times the weights of `like`."""


class Descent(NamedTuple, Generic[Point]):
    """A descent, which can be paused after any sweep and resumed as if it had not been."""

    point: Point
    previous: Point
    streak: Array  # Sweeps accepted in a row: at 0 the next is plain, then ever bolder.
    loss: Array
    negligible: Array  # A loss that is only rounding error.
    history: Annotated[Array, "the loss at the start and after each sweep, then the last again"]
    sweeps: Array
    converged: Array
    resolved: Array  # Whether the precision sufficed for the start to see most of the predictors.

    @property
    def status(self) -> Array:
        """A `Status`, as an integer."""
        status = jnp.where(self.converged, Status.CONVERGED.value, Status.MAX_SWEEPS.value)
        spoiled = ~self.resolved & (self.loss < _NEAR_ROUNDING * self.negligible)
        status = jnp.where(spoiled, Status.NEEDS_FLOAT64.value, status)
        return jnp.where(jnp.isfinite(self.loss), status, Status.NOT_FINITE.value)


class Goal(NamedTuple):
    """What to descend, and how far: to `tol`, or until there are `limit` sweeps in all."""

    objective: Objective
    tol: Array
    limit: Array


def begin(start: Point, objective: Objective[Point], history: int) -> Descent[Point]:
    """A descent of no sweeps, with room for this many losses."""
    loss = objective.loss(start)
    return unmoved(start, loss, history)._replace(negligible=negligible(objective))


def unmoved(start: Point, loss: Array, history: int) -> Descent[Point]:
    """`begin` where the loss is known."""
    one, zero, none = jnp.ones_like(loss), jnp.zeros_like(loss), jnp.zeros((), jnp.int32)
    flags = jnp.zeros((), bool), jnp.ones((), bool)
    return Descent(start, start, one, loss, zero, jnp.full(history, loss), none, *flags)


def negligible(objective: Objective) -> Array:
    """A loss that is only rounding error."""
    energy = objective.energy()
    return jnp.finfo(energy.dtype).eps * energy


def resume(descent: Descent[Point], objective: Objective[Point]) -> Descent[Point]:
    """`descent` on a changed objective, with its count of sweeps and its momentum."""
    loss, streak = objective.loss(descent.point), jnp.maximum(descent.streak, 1)
    history, no = _recorded(descent.history, descent.sweeps, loss), jnp.zeros((), bool)
    return descent._replace(streak=streak, loss=loss, history=history, converged=no)


def step(descent: Descent[Point], goal: Goal, *, newton: bool = True) -> Descent[Point]:
    """One sweep from a bolder point, kept only if the loss falls."""
    (objective, tol, _), streak, sweeps = goal, descent.streak, descent.sweeps
    reach = jnp.maximum(streak - 2, 0) / (streak + 1)
    ahead = jax.tree.map(
        lambda new, old: jnp.where(new == 0, 0, new + reach * (new - old)),
        descent.point,
        descent.previous,
    )
    due = (streak > 0) & ((sweeps < _EARLY_SWEEPS) | (sweeps % _LATE_PERIOD == 0))
    trial, loss = objective.sweep(objective.extrapolated(ahead), due if newton else None)

    accepted, moved = loss < descent.loss, change(objective, trial, descent.point)
    settled = (descent.loss - loss <= tol * loss) & (moved <= tol)
    # On noiseless data the loss can fall by a steady share for ever.
    settled |= (loss <= descent.negligible) & (moved <= tol * tol)
    loss = jnp.where(accepted | (streak == 0) & jnp.isnan(loss), loss, descent.loss)
    return descent._replace(
        point=choose(accepted, trial, descent.point),
        previous=descent.point,
        streak=jnp.where(accepted, streak + 1, 0),
        loss=loss,
        history=_recorded(descent.history, sweeps + 1, loss),
        sweeps=sweeps + 1,
        # Only rounding error stops a plain sweep from descending.
        converged=jnp.where(accepted, settled & (due | (streak == 0) | (not newton)), streak == 0),
    )


def unfinished(descent: Descent, limit: Array) -> Array:
    """Whether another sweep is called for, and allowed."""
    return ~descent.converged & jnp.isfinite(descent.loss) & (descent.sweeps < limit)


def descend(descent: Descent[Point], goal: Goal) -> Descent[Point]:
    """Sweep until the goal is reached."""
    return repeat(_short_of, step, descent, goal)


def change(objective: Objective[Point], new: Point, old: Point) -> Array:
    """The squared step in the coefficients and the weighted loadings, over their squared size."""
    (sizes, turns), before = objective.coordinates(new, new), objective.coordinates(old, new)
    pairs = zip(sizes + turns, before[0] + before[1], strict=True)
    moved = total([jnp.sum((a - b) ** 2) for a, b in pairs])
    return ratio(moved, total([jnp.sum(a**2) for a in sizes]))


def _short_of(descent: Descent, goal: Goal) -> Array:
    return unfinished(descent, goal.limit)


def _recorded(history: Array, first: Array, loss: Array) -> Array:
    return jnp.where(jnp.arange(len(history), dtype=first.dtype) >= first, loss, history)
