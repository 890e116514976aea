"""The solver a step at a time, in the records of this package: a front for `core.descent`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import descent
from cpjax.core.cp import CP
from cpjax.core.descent import Descent, Goal
from cpjax.core.precision import full_precision
from cpjax.core.starts.random import random_start
from cpjax.core.terms.model import Terms
from cpjax.core.terms.objective import JointObjective
from cpjax.core.terms.options import Penalties
from cpjax.core.terms.posing import joint_objective
from cpjax.core.terms.problem import Problem


class State(NamedTuple):
    """A descent that can be paused and resumed.

    Attributes:
        terms: The estimate, with the best regressors for it.
        loss: The objective there.
        residuals: Shape `(n, p...)`, on all rows. Those of a row without weight are one-step
            forecast errors. In a gap they mean nothing.
        converged: Whether the last sweep changed next to nothing.
        sweeps: How many sweeps ran.
        history: The objective at the start and after each sweep, then the last value repeated.
        previous: The estimate before the last sweep.
        streak: The sweeps accepted in a row. At 0 the next is plain, then ever bolder.
    """

    terms: Terms
    loss: Array
    residuals: Array
    converged: Array
    sweeps: Array
    history: Array
    previous: Terms
    streak: Array


def random_terms(key: Array, problem: Problem, rank: int) -> Terms:
    """Random directions of no weight, which the first sweep fits to the data's scale."""
    return Terms(random_start(key, problem.shape, rank, problem.target.dtype) if rank else None)


def keep_components(terms: Terms, kept: ArrayLike) -> Terms:
    """`terms` with the CP components that a `(R,)` mask keeps. The others stay off for good."""
    kept = jnp.asarray(kept, bool)
    if terms.cp is None:
        return terms
    factors = tuple(jnp.where(kept[None], factor, 0) for factor in terms.cp.factors)
    return terms._replace(cp=CP(jnp.where(kept, terms.cp.weights, 0), factors))


@full_precision
def init(terms: Terms, problem: Problem, penalties: Penalties, history: int = 0) -> State:
    """The state at `terms`, cut down to what `penalties` allow. It records `history` losses."""
    objective, point = joint_objective(problem, penalties, terms)
    return _state(descent.begin(objective.feasible(point), objective, history), objective)


@full_precision
def resume(state: State, problem: Problem, penalties: Penalties) -> State:
    """`state` on a refreshed `problem`, with its count of sweeps and its momentum."""
    present, objective = _descent(state, problem, penalties)
    return _state(descent.resume(present, objective), objective)


@full_precision
def step(
    state: State,
    problem: Problem,
    penalties: Penalties,
    tol: ArrayLike = 1e-6,
    *,
    newton: bool = False,
) -> State:
    """One sweep over all the terms from an extrapolated point, undone if the loss rises.

    It has converged when it lowers the loss by less than a share `tol`, and moves the terms by
    less than a share `sqrt(tol)`. `newton` adds Gauss-Newton steps for the predictor loadings,
    which a strong signal needs, and which take longer to compile.
    """
    present, objective = _descent(state, problem, penalties)
    goal = Goal(objective, jnp.asarray(tol, state.loss.dtype), state.sweeps + 1)
    return _state(descent.step(present, goal, newton=newton), objective)


@full_precision
def descend(
    state: State,
    problem: Problem,
    penalties: Penalties,
    tol: ArrayLike,
    sweeps: ArrayLike,
    *,
    newton: bool = False,
) -> State:
    """`step` until it converges, or until `state` has had this many `sweeps` in all."""
    present, objective = _descent(state, problem, penalties)
    goal = Goal(objective, jnp.asarray(tol, state.loss.dtype), jnp.asarray(sweeps, jnp.int32))
    # Unlike the pools of `descent.descend`, this loop tells a user why it has no gradient.
    found = jax.lax.while_loop(
        lambda now: descent.unfinished(now, goal.limit),
        lambda now: descent.step(now, goal, newton=newton),
        present,
    )
    return _state(found, objective)


def _descent(
    state: State, problem: Problem, penalties: Penalties
) -> tuple[Descent, JointObjective]:
    objective, point = joint_objective(problem, penalties, state.terms)
    points, negligible = (point, objective.point(state.previous)), descent.negligible(objective)
    counts = state.history, state.sweeps, state.converged, jnp.ones((), bool)
    return Descent(*points, state.streak, state.loss, negligible, *counts), objective


def _state(found: Descent, objective: JointObjective) -> State:
    terms, E = objective.model(found.point)
    previous = objective.terms(found.previous)._replace(
        regressors=terms.regressors, active=terms.active
    )
    counts = found.converged, found.sweeps, found.history
    return State(terms, found.loss, E, *counts, previous, found.streak)
