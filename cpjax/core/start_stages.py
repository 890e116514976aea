"""The stages of the automatic start, which carry out the plan of `starts.attempts`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, choose
from cpjax.core.batching import anywhere, when
from cpjax.core.descent import Descent, begin
from cpjax.core.iterate import Iterate
from cpjax.core.settling import Run, first_refreshes
from cpjax.core.starts.attempts import Attempt, Move, Plan, look_up, plan
from cpjax.core.starts.exchange import Stakes, blank_stakes, candidate, is_settled, overlaps, stakes
from cpjax.core.starts.random import PARALLEL_STARTS, random_loadings
from cpjax.core.starts.two_stage import PartialStart, blank_start, first_stage, second_stage
from cpjax.core.starts.whitening import (
    RowSpace,
    is_resolved,
    row_space,
    whiten,
    whitened_predictors,
)
from cpjax.core.state import (
    FitInputs,
    FitState,
    Position,
    Searchable,
    Stage,
    StartSearch,
    objective_of,
)

_RIVALS = (Move.DECOMPOSE, Move.DRAW, Move.REVISIT)
_ON_RESIDUALS = (Move.PROBE, Move.ADD)


def first_state(run: Run, objective: Searchable) -> tuple[RowSpace, FitState]:
    """The whitened predictors, and the state of a fit that is to find a start for `run`."""
    point = run.descent.point
    rows, rank = row_space(objective.regression(point, True)[0]), _rank(run, objective)
    run = run._replace(descent=run.descent._replace(resolved=is_resolved(rows)))
    partial = blank_start(objective.limits.blank(rank, jnp.float32), len(rows.singular))
    yes, no = jnp.ones((), bool), jnp.zeros((), bool)
    found = partial, jnp.ones_like(run.descent.loss), blank_stakes(rank, len(rows.singular))
    search = StartSearch(*found, run, yes, no, jnp.zeros(rank, bool), jnp.int32(0))
    return rows, FitState(Position(Stage.PROPOSE).packed(), run, search)


class _Context(NamedTuple):
    """What every stage looks up. It is passed to the pools, which may close over no array."""

    key: Array
    attempt: Attempt
    objective: Searchable
    rows: RowSpace


def _propose(state: FitState, inputs: FitInputs) -> FitState:
    """Begin an attempt with response loadings and factor series."""
    search, context = _unpack(state, inputs)
    found = when(search.in_doubt, _proposal, search[:3], (context, state.run.descent))
    stage = jnp.where(context.attempt.rounds > 0, Stage.SEARCH.value, Stage.BEGIN.value)
    search = search._replace(partial=found[0], scale=found[1], stakes=found[2])
    return FitState(Position(stage, state.at.attempt).packed(), state.run, search)


def _proposal(given: tuple[_Context, Descent]) -> tuple[PartialStart, Array, Stakes]:
    (key, attempt, objective, rows), descent = given
    limits, fit = objective.limits, objective.components(descent.point)
    X, Y = objective.regression(descent.point, attempt.makes(*_RIVALS))
    white = whiten(rows, Y, attempt.softness)

    (order, rank, p), q = fit.response.shape, fit.predictor.shape[2]
    pool = random_loadings(key, Y.dims + X.dims, PARALLEL_STARTS + rank)
    response, predictor = pool[:order, :, :p], pool[order:, :, :q]
    random = Iterate(jnp.zeros(rank, pool.dtype), response[:, -rank:], predictor[:, -rank:])
    known = fit._replace(weights=fit.weights / white.scale)
    known = jax.tree.map(lambda x: x.astype(jnp.float32), known)
    old, keep = choose(attempt.makes(Move.DRAW), random, known), _keeps(attempt)
    draws, count = response[:, :PARALLEL_STARTS], _count(attempt, rank)
    partial = first_stage(white, objective.levels, old, keep, draws, count)
    return partial, white.scale, stakes(fit, descent.loss, X, rows, white, limits[:2], limits.ridge)


def _search(state: FitState, inputs: FitInputs) -> FitState:
    """One group of rounds of the search for one component's predictor loadings."""
    search, (key, attempt, objective, rows) = _unpack(state, inputs)
    at, partial, probing = state.at, search.partial, attempt.makes(Move.PROBE)
    # Where all was explained, a residual whose best series could be noise needs no search.
    quiet = probing & search.explained & (jnp.sum(partial.projected[0] ** 2) < partial.noise.chance)
    partial, more = second_stage(
        partial,
        whitened_predictors(rows, attempt.softness),
        objective.levels[1],
        jax.random.fold_in(key, at.component),
        r=at.component,
        group=at.group,
        keep=_keeps(attempt),
        rounds=jnp.where(search.in_doubt & ~quiet, attempt.rounds, 0),
    )
    component = jnp.where(more, at.component, at.component + 1)
    after = jnp.where(probing, Stage.JUDGE.value, Stage.BEGIN.value)
    stage = jnp.where(component < _count(attempt, len(partial.errors)), at.stage, after)
    at = at._replace(stage=stage, component=component, group=jnp.where(more, at.group + 1, 0))
    return FitState(at.packed(), state.run, search._replace(partial=partial))


def _begin(state: FitState, inputs: FitInputs) -> FitState:
    """Turn what the attempt found into a feasible start, in the data's dtype and units."""
    search, (_, attempt, objective, _) = _unpack(state, inputs)
    descent, refreshes = state.run
    found = jax.tree.map(lambda x: x.astype(descent.loss.dtype), search.partial.start)
    found = found._replace(weights=found.weights * search.scale)

    replaced = search.weakest & attempt.makes(Move.DROP, Move.ADD)

    def exchanged(old: Array, new: Array) -> Array:
        first = jnp.where(attempt.makes(Move.ADD), new[:1] if new.ndim == 1 else new[:, :1], 0)
        return jnp.where(replaced[None, :, None] if old.ndim > 1 else replaced, first, old)

    changed = jax.tree.map(exchanged, objective.components(descent.point), found)
    start = objective.with_components(
        descent.point, choose(attempt.makes(*_RIVALS), found, changed)
    )
    resting = descent._replace(converged=jnp.ones((), bool))
    descent = when(search.in_doubt, _restart, resting, (start, objective, descent))
    if refreshes is not None:
        refreshes = first_refreshes(refreshes.objective, descent.loss.dtype)
    at = Position(Stage.DESCEND, state.at.attempt, sweeps=attempt.sweeps)
    at = at._replace(relaxed=attempt.makes(Move.RELAX))
    return FitState(at.packed(), Run(descent, refreshes), search)


def _restart(given: tuple[object, Searchable, Descent]) -> Descent:
    start, objective, earlier = given
    return begin(start, objective, len(earlier.history))._replace(resolved=earlier.resolved)


def _judge(state: FitState, inputs: FitInputs) -> FitState:
    """Keep the better run, and decide who makes the next attempt."""
    search, (_, attempt, objective, _) = _unpack(state, inputs)
    index, best, loss = state.at.attempt, search.best, state.run.descent.loss
    if best.refreshes is not None:  # Losses compare only under the same weights.
        loss = best.refreshes.objective.loss(state.run.descent.point)
    # A near tie stays with the earlier start, so that rounding does not decide.
    wins = search.in_doubt & attempt.makes(*_RIVALS, Move.ADD, Move.TIGHTEN)
    wins &= loss < (1 - inputs.tol) * best.descent.loss
    best = _either(wins | (index == 0) | attempt.makes(Move.FINISH), state.run, best)

    unique = len(objective.limits.response.dims) > 1
    explained = (index == int(objective.learns)) & jnp.all(search.partial.explained) & unique
    failures = jnp.where(wins, 0, search.failures + attempt.makes(Move.ADD).astype(jnp.int32))
    weakest, beaten = candidate(search.stakes, search.partial, failures)
    beaten &= best.descent.loss > best.descent.negligible
    probing = attempt.makes(Move.PROBE)
    in_doubt = search.in_doubt & ~explained & (beaten | ~probing)

    fit = objective.components(best.descent.point)
    settled = search.explained & is_settled(fit)
    upcoming, in_doubt = _next(_plan(state, objective), index, in_doubt, ~settled, overlaps(fit))
    search = search._replace(
        best=best,
        in_doubt=in_doubt,
        explained=search.explained | explained,
        weakest=jnp.where(probing, weakest, search.weakest),
        failures=failures,
    )
    at = Position(_first_stage(_plan(state, objective), upcoming), upcoming)
    goes_on = attempt.makes(Move.DROP, Move.RELAX)
    return FitState(at.packed(), _either(goes_on, state.run, best), search)


def _next(
    plan: Plan, index: Index, in_doubt: Array, to_probe: Array, to_relax: Array
) -> tuple[Array, Array]:
    """The next attempt, and who makes it. A part of the plan ends when no fit is in doubt."""
    starts = [plan.finish, plan.finish + 1, plan.relax, len(plan.attempts)]
    places = jnp.asarray(starts, jnp.int32)
    later = jnp.min(jnp.where(places > index, places, starts[-1]))
    upcoming = jnp.where(anywhere(in_doubt), index + 1, later)
    for start, end, entering in zip(starts[1:], starts[2:], (to_probe, to_relax), strict=False):
        in_doubt = jnp.where(upcoming == start, entering, in_doubt)
        upcoming = jnp.where((upcoming == start) & ~anywhere(entering), end, upcoming)
    return upcoming, in_doubt


def _first_stage(plan: Plan, index: Array) -> Array:
    attempt = look_up(plan.attempts, index)
    stage = jnp.where(
        attempt.makes(*_RIVALS, *_ON_RESIDUALS), Stage.PROPOSE.value, Stage.BEGIN.value
    )
    stage = jnp.where(attempt.makes(Move.FINISH), Stage.DESCEND.value, stage)
    return jnp.where(index == len(plan.attempts), Stage.DONE.value, stage)


STAGES = (_propose, _search, _begin, _judge)


def _unpack(state: FitState, inputs: FitInputs) -> tuple[StartSearch, _Context]:
    assert state.search is not None and inputs.rows is not None
    objective, index = objective_of(state.run, inputs.objective), state.at.attempt
    key, attempt = (
        jax.random.fold_in(inputs.key, index),
        look_up(_plan(state, objective).attempts, index),
    )
    return state.search, _Context(key, attempt, objective, inputs.rows)


def _plan(state: FitState, objective: Searchable) -> Plan:
    assert state.search is not None
    limits, rank = objective.limits, len(state.search.weakest)
    return plan(len(limits.response.dims), rank, objective.learns, limits.is_sparse and rank > 1)


def _either(flag: Array, first: Run, second: Run) -> Run:
    """`choose`, but as a branch, since a selection compiles a kernel for each of many arrays."""
    return jax.lax.cond(flag, lambda: first, lambda: second)


def _rank(run: Run, objective: Searchable) -> int:
    return len(objective.components(run.descent.point).weights)


def _keeps(attempt: Attempt) -> Array:
    """Whether the search goes on from an estimate, not from a new decomposition."""
    return attempt.makes(Move.DRAW, Move.REVISIT)


def _count(attempt: Attempt, rank: int) -> Array:
    """How many components the attempt searches for."""
    return jnp.where(attempt.makes(*_ON_RESIDUALS), jnp.int32(1), rank)
