"""Sweeps and refreshes in turn, until the estimate, its gaps and its weights agree.

A refill minimises no loss, so the two can chase each other for ever: a series that is mostly
missing becomes a hidden state, which each new estimate moves. So refreshes slow down whenever one
takes back most of the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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


class Rules(NamedTuple):
    """How to settle. A run ends at `limit` sweeps in all, and is paused once it has `reach`."""

    penalties: Penalties
    tol: Array
    limit: Array
    reach: Array


class Settling(NamedTuple):
    """A run with its refreshes, which can be paused and resumed as if it had not been."""

    problem: Problem
    state: State
    pace: Array
    length: Array  # The most sweeps before the next refresh.
    moves: tuple[Array, ...]  # What the last refresh did to the predictors and to the trust.


def begin(run: Run, *, warm: bool = False) -> Settling:
    """A `warm` start sets the gaps and the weights before its first sweep, which would spoil it."""
    problem, state = run
    moving = (problem.predictors, problem.trust) if problem.spec.adaptive else ()
    length, still = jnp.int32(0 if warm else _STAGE_SWEEPS), tuple(map(jnp.zeros_like, moving))
    return Settling(problem, state, jnp.ones_like(state.loss), length, still)


def settle(settling: Settling, rules: Rules) -> Settling:
    """Continue until nothing changes any more, or until the `rules` say to stop."""
    if settling.problem.spec.adaptive:
        return repeat(_unfinished, _advance, settling, rules)
    state = repeat(_descending, _sweep, settling.state, (settling.problem, rules))
    return settling._replace(state=state)


def _descending(state: State, fixed: tuple[Problem, Rules]) -> Array:
    return sweeps.unfinished(state, fixed[1].reach)


def _sweep(state: State, fixed: tuple[Problem, Rules]) -> State:
    problem, rules = fixed
    return sweeps.step(state, problem, rules.penalties, rules.tol, newton=True)


def _unfinished(settling: Settling, rules: Rules) -> Array:
    return sweeps.unfinished(settling.state, rules.reach)


def _advance(settling: Settling, rules: Rules) -> Settling:
    (problem, before, pace, length, earlier), (penalties, tol, limit, _) = settling, rules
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
    return Settling(fresh, state, pace, jnp.int32(_STAGE_SWEEPS), moves)


def _change(new: Problem, old: Problem) -> Array:
    """The squared relative change of the weights, and of what stands in the gaps."""

    def parts(problem: Problem) -> list[Array]:
        matrices = [spectrum.power(-1) for spectrum in problem.weights.spectra]
        return [problem.trust, problem.variance, problem.target, problem.predictors, *matrices]

    pairs = zip(parts(new), parts(old), strict=True)
    return total([ratio(jnp.sum((a - b) ** 2), jnp.sum(a**2)) for a, b in pairs])
