"""Descents and refreshes in turn, until an estimate, its gaps and its weights agree.

A refill minimises no loss, so the two can chase each other for ever: a series that is mostly
missing becomes a hidden state, which each new estimate moves. So refreshes slow down whenever one
takes back most of the last. An objective that never changes is simply descended.
"""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from cpjax.core.batching import repeat
from cpjax.core.descent import Descent, Goal, Objective, Point, change, descend, resume, unfinished

# The sweeps between two refreshes of the gaps and the weights. A refresh costs about one.
_SWEEPS_BETWEEN = 5
# A refresh that takes back this share of the last one halves the pace of those that follow.
_OVERSHOOT = 0.5
# By this many sweeps the forecasts have settled, even if the loadings creep on, so the pace fades.
_FADE_AFTER, _FADE = 100, 0.7


class Adaptive(Objective[Point], Protocol[Point]):
    """An objective whose weights or predictors depend on the estimate."""

    def refreshed(self, point: Point, pace: Array) -> Self:
        """The objective in the light of `point`, with its gaps moved a share `pace` of the way."""

    def moving(self) -> tuple[Array, ...]:
        """What a refresh moves at its pace."""

    def change_from(self, earlier: Self) -> Array:
        """The squared relative change of the weights, and of what stands in the gaps."""


class Refreshes(NamedTuple):
    """An adaptive objective as it now stands."""

    objective: Adaptive
    pace: Array
    length: Array  # The most sweeps before the next refresh.
    moves: tuple[Array, ...]  # What the last refresh did.


class Run(NamedTuple):
    """A descent with any refreshes, which can be paused and resumed as if it had not been."""

    descent: Descent
    refreshes: Refreshes | None


def first_refreshes(objective: Adaptive, dtype: jnp.dtype, *, warm: bool = False) -> Refreshes:
    """A `warm` start sets the gaps and the weights before its first sweep, which would spoil it."""
    still = tuple(map(jnp.zeros_like, objective.moving()))
    length = jnp.int32(0 if warm else _SWEEPS_BETWEEN)
    return Refreshes(objective, jnp.ones((), dtype), length, still)


def settle(run: Run, objective: Objective | None, tol: Array, limit: Array, pause: Array) -> Run:
    """Go on until nothing changes, up to `limit` sweeps in all, and for about `pause` sweeps.

    `objective` is `None` if the run holds its own.
    """
    sweeps = run.descent.sweeps
    reach = sweeps + jnp.minimum(pause, limit - sweeps)
    if objective is not None:
        return Run(descend(run.descent, Goal(objective, tol, reach)), None)
    return repeat(_unfinished, _advance, run, (tol, limit, reach))


def _unfinished(run: Run, rules: tuple[Array, Array, Array]) -> Array:
    return unfinished(run.descent, rules[2])


def _advance(run: Run, rules: tuple[Array, Array, Array]) -> Run:
    assert run.refreshes is not None
    before, (tol, limit, _) = run.descent, rules
    objective, pace, length, earlier = run.refreshes
    descent = descend(before, Goal(objective, tol, jnp.minimum(before.sweeps + length, limit)))
    fresh = objective.refreshed(descent.point, pace)
    calm = descent.converged & (fresh.change_from(objective) <= tol) & (before.sweeps > 0)
    calm &= change(objective, descent.point, before.point) <= _SWEEPS_BETWEEN * tol

    moves = tuple(new - old for new, old in zip(fresh.moving(), objective.moving(), strict=True))
    for new, old in zip(moves, earlier, strict=True):
        pace = jnp.where(jnp.sum(new * old) < -_OVERSHOOT * jnp.sum(old**2), pace / 2, pace)
    pace = jnp.where(descent.sweeps > _FADE_AFTER, _FADE * pace, pace)
    descent = resume(descent, fresh)._replace(converged=calm)
    return Run(descent, Refreshes(fresh, pace, jnp.int32(_SWEEPS_BETWEEN), moves))
