"""Sweeps and refreshes in turn, until the estimate, its gaps and its weights agree.

A refill minimises no loss, so the two can chase each other for ever: a series that is mostly
missing becomes a hidden state, which each new estimate moves. So refreshes slow down whenever one
takes back most of the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.batching import repeat
from cpjax.core.terms import sweeps
from cpjax.core.terms.options import Penalties
from cpjax.core.terms.preparation import refresh
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import total
from cpjax.core.terms.small import ratio
from cpjax.core.terms.sweeps import State

# The sweeps between two refreshes of the gaps and the weights. A refresh costs about one.
_STAGE_SWEEPS = 5
# A refresh that takes back this share of the last one halves the pace of those that follow.
_OVERSHOOT = 0.5
# By this many sweeps the forecasts have settled, even if the loadings creep on, so the pace fades.
_FADE_AFTER, _FADE = 100, 0.7

Run = tuple[Problem, State]
_Rules = tuple[Penalties, Array, Array]


class _Stage(NamedTuple):
    problem: Problem
    state: State
    pace: Array
    length: Array  # The most sweeps before the next refresh.
    moves: tuple[Array, Array]  # What the last refresh did to the predictors and to the trust.


def settle(
    run: Run, penalties: Penalties, tol: Array, limit: ArrayLike, *, warm: bool = False
) -> Run:
    """Continue `run` until nothing changes any more, or until it has had `limit` sweeps in all.

    A `warm` start sets the gaps and the weights before its first sweep, which would spoil it.
    """
    problem, state = run
    rules = penalties, jnp.asarray(tol, state.loss.dtype), jnp.asarray(limit, jnp.int32)
    if not problem.spec.adaptive:
        return problem, repeat(_descending, _sweep, state, (problem, rules))
    still = jnp.zeros_like(problem.predictors), jnp.zeros_like(problem.trust)
    length = jnp.int32(0 if warm else _STAGE_SWEEPS)
    first = _Stage(problem, state, jnp.ones_like(state.loss), length, still)
    stage = repeat(_unfinished, _advance, first, rules)
    return stage.problem, stage.state


def _descending(state: State, fixed: tuple[Problem, _Rules]) -> Array:
    return sweeps.unfinished(state, fixed[1][2])


def _sweep(state: State, fixed: tuple[Problem, _Rules]) -> State:
    problem, (penalties, tol, _) = fixed
    return sweeps.step(state, problem, penalties, tol, newton=True)


def _unfinished(stage: _Stage, rules: _Rules) -> Array:
    return sweeps.unfinished(stage.state, rules[2])


def _advance(stage: _Stage, rules: _Rules) -> _Stage:
    (problem, before, pace, length, earlier), (penalties, tol, limit) = stage, rules
    until = jnp.minimum(before.sweeps + length, limit)
    state = sweeps.descend(before, problem, penalties, tol, until, newton=True)
    fresh = refresh(problem, state.terms, pace)
    calm = state.converged & (_change(fresh, problem) <= tol) & (before.sweeps > 0)
    calm &= sweeps.distance(state.terms, before.terms) <= _STAGE_SWEEPS * tol

    moves = fresh.predictors - problem.predictors, fresh.trust - problem.trust
    for new, old in zip(moves, earlier, strict=True):
        pace = jnp.where(jnp.sum(new * old) < -_OVERSHOOT * jnp.sum(old**2), pace / 2, pace)
    pace = jnp.where(state.sweeps > _FADE_AFTER, _FADE * pace, pace)
    state = sweeps.resume(state, fresh, penalties)._replace(converged=calm)
    return _Stage(fresh, state, pace, jnp.int32(_STAGE_SWEEPS), moves)


def _change(new: Problem, old: Problem) -> Array:
    """The squared relative change of the weights, and of what stands in the gaps."""

    def parts(problem: Problem) -> list[Array]:
        matrices = [spectrum.power(-1) for spectrum in problem.weights.spectra]
        return [problem.trust, problem.variance, problem.target, problem.predictors, *matrices]

    pairs = zip(parts(new), parts(old), strict=True)
    return total([ratio(jnp.sum((a - b) ** 2), jnp.sum(a**2)) for a, b in pairs])
