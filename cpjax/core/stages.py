"""The fit as stages with explicit state. Each stage names the next.

    PROPOSE -> SEARCH -> BEGIN -> DESCEND -> JUDGE -> PROPOSE ... -> DESCEND -> DONE

The first attempt is the two-stage start. If it explains a clear signal down to the noise, the
solver runs from it. A vector or scalar response, a faint signal or a model that is only
approximate allow no such verdict. Then each attempt gets a few sweeps, and the best goes on.

A batch moves through the stages together, and only its members in doubt work on later attempts.
`run` is the whole fit as one program. A caller that wants control between short calls takes turns
with `seek` and `settle`.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import choose
from cpjax.core.batching import anywhere, when
from cpjax.core.cp import normalize
from cpjax.core.problem import Iterate, Problem, blank, restrict
from cpjax.core.solver import Run, Task, begin, descend, run_at, unfinished
from cpjax.core.starts.attempts import Attempt, look_up, plan
from cpjax.core.starts.random import LANES, random_loadings
from cpjax.core.starts.two_stage import Draft, Levels, blank_draft, first_stage, second_stage
from cpjax.core.starts.whitening import RowSpace, row_space, whiten

_TRIAL_SWEEPS = 15
_SHORT_WAVES = 2  # Later waves of the search are long enough for a call of their own.


class Stage(enum.IntEnum):
    """What a fit does next."""

    DESCEND = 0
    PROPOSE = 1
    SEARCH = 2
    BEGIN = 3
    JUDGE = 4
    DONE = 5


class Inputs(NamedTuple):
    """What the stages read. `rows` is `None` if the start is given."""

    key: Array
    problem: Problem
    rows: RowSpace | None
    tol: Array
    max_sweeps: Array
    pause: Array  # The most sweeps or stages in one call, which has no effect on the result.


class Position(NamedTuple):
    """Where a fit stands. A batch has one position for all its members."""

    stage: Array
    attempt: Array
    component: Array
    wave: Array
    final: Array  # Whether the run is the last, and no trial.


class Contest(NamedTuple):
    """The automatic start's memory."""

    draft: Draft
    best: Run
    in_doubt: Array


class State(NamedTuple):
    """A fit between two stages. When it is done, `run` is its result."""

    at: Position
    run: Run
    contest: Contest | None


def from_start(start: Iterate, problem: Problem, max_sweeps: int) -> State:
    """The state of a fit whose start is given."""
    return State(_position(Stage.DESCEND, 0, final=True), begin(start, problem, max_sweeps), None)


def from_nothing(problem: Problem, rank: int, max_sweeps: int) -> tuple[RowSpace, State]:
    """The whitened data and the state of a fit that is to find its own start."""
    rows = row_space(problem.X, problem.Y)
    draft = blank_draft(blank(problem, rank, jnp.float32), rows.Y.rows)
    nothing = run_at(
        blank(problem, rank, problem.ridge.dtype), jnp.zeros_like(problem.ridge), max_sweeps
    )
    contest = Contest(draft, nothing, jnp.ones((), bool))
    return rows, State(_position(Stage.PROPOSE, 0), nothing, contest)


def run(state: State, inputs: Inputs) -> State:
    """All the stages that are left."""
    if state.contest is None:
        return settle(state, inputs)
    return jax.lax.while_loop(
        lambda state: state.at.stage != Stage.DONE.value,
        lambda state: jax.lax.cond(
            state.at.stage == Stage.DESCEND.value, settle, seek, state, inputs
        ),
        state,
    )


def seek(state: State, inputs: Inputs) -> State:
    """The start's stages, up to the next descent or a pause."""
    stages = [
        functools.partial(stage, inputs=inputs) for stage in (_propose, _search, _begin, _judge)
    ]

    def going(turn: tuple[Array, State]) -> Array:
        steps, at = turn[0], turn[1].at
        brief = (steps == 0) | (steps < inputs.pause) & (at.wave < _SHORT_WAVES)
        return brief & (at.stage != Stage.DESCEND.value) & (at.stage != Stage.DONE.value)

    def advance(turn: tuple[Array, State]) -> tuple[Array, State]:
        steps, state = turn
        return steps + 1, jax.lax.switch(state.at.stage - Stage.PROPOSE.value, stages, state)

    return jax.lax.while_loop(going, advance, (jnp.int32(0), state))[1]


def settle(state: State, inputs: Inputs) -> State:
    """Sweeps: a few for an attempt, and as many as it takes for the last run."""
    last = state.at.final
    limit = jnp.where(last, inputs.max_sweeps, jnp.minimum(_TRIAL_SWEEPS, inputs.max_sweeps))
    task = Task(inputs.problem, inputs.tol, limit)
    reach = state.run.sweeps + jnp.minimum(inputs.pause, limit - state.run.sweeps)
    moved = descend(state.run, task._replace(limit=reach))
    after = jnp.where(last, Stage.DONE.value, Stage.JUDGE.value)
    stage = jnp.where(anywhere(unfinished(moved, task)), Stage.DESCEND.value, after)
    return State(_position(stage, state.at.attempt, final=last), moved, state.contest)


class _Proposal(NamedTuple):
    key: Array
    rows: RowSpace
    levels: Levels
    best: Iterate
    attempt: Attempt


def _draft(proposal: _Proposal) -> Draft:
    key, rows, levels, best, attempt = proposal
    (order, rank, p), q = best.response.shape, best.predictor.shape[2]
    pool = random_loadings(key, rows.Y.dims + rows.X.dims, LANES + rank)
    response, predictor = pool[:order, :, :p], pool[order:, :, :q]
    random = Iterate(jnp.zeros(rank, pool.dtype), response[:, LANES:], predictor[:, LANES:])
    white, old = whiten(rows, attempt.softness), choose(attempt.random, random, best)
    return first_stage(white, levels, old, attempt.keep, response[:, :LANES])


def _propose(state: State, inputs: Inputs) -> State:
    """Begin an attempt with response loadings and factor series. The search works in float32."""
    contest, rows, attempt, key = _unpack(state, inputs)
    best = contest.best.iterate
    best = best._replace(weights=best.weights / rows.scale)
    best = jax.tree.map(lambda x: x.astype(jnp.float32), best)
    levels = inputs.problem.response_levels, inputs.problem.predictor_levels
    proposal = _Proposal(key, rows, levels, best, attempt)
    draft = when(contest.in_doubt, _draft, contest.draft, proposal)
    stage = jnp.where(attempt.rounds > 0, Stage.SEARCH.value, Stage.BEGIN.value)
    return State(_position(stage, state.at.attempt), state.run, contest._replace(draft=draft))


def _search(state: State, inputs: Inputs) -> State:
    """One wave of the search for one component's predictor loadings."""
    (contest, rows, attempt, key), at = _unpack(state, inputs), state.at
    draft, more = second_stage(
        contest.draft,
        whiten(rows, attempt.softness),
        inputs.problem.predictor_levels,
        jax.random.fold_in(key, at.component),
        r=at.component,
        wave=at.wave,
        keep=attempt.keep,
        rounds=jnp.where(contest.in_doubt, attempt.rounds, 0),
    )
    component = jnp.where(more, at.component, at.component + 1)
    stage = jnp.where(component < len(draft.errors), at.stage, Stage.BEGIN.value)
    at = at._replace(stage=stage, component=component, wave=jnp.where(more, at.wave + 1, 0))
    return State(at, state.run, contest._replace(draft=draft))


def _begin(state: State, inputs: Inputs) -> State:
    """Turn the draft into a feasible start, in the data's dtype and units."""
    (contest, rows, _, _), problem = _unpack(state, inputs), inputs.problem
    cast = jax.tree.map(lambda x: x.astype(problem.ridge.dtype), contest.draft.start)
    response, _ = normalize(restrict(cast.response, problem.response_levels), axis=-1)
    predictor, _ = normalize(restrict(cast.predictor, problem.predictor_levels), axis=-1)
    start = Iterate(cast.weights * rows.scale, response, predictor)
    resting = state.run._replace(converged=jnp.ones((), bool))
    trial = when(contest.in_doubt, _restart, resting, (start, problem, resting.history))
    return State(_position(Stage.DESCEND, state.at.attempt), trial, contest)


def _restart(arguments: tuple[Iterate, Problem, Array]) -> Run:
    start, problem, history = arguments
    return begin(start, problem, len(history) - 1)


def _judge(state: State, inputs: Inputs) -> State:
    """Keep the better run. Then make the next attempt, or go on with the best."""
    contest, index, attempts = _unpack(state, inputs)[0], state.at.attempt, _plan(state, inputs)
    # A near tie stays with the earlier start, so that rounding does not decide.
    wins = contest.in_doubt & (state.run.loss < (1 - inputs.tol) * contest.best.loss)
    best = choose(wins | (index == 0), state.run, contest.best)
    sure = (index == 0) & jnp.all(contest.draft.explained) & (len(inputs.problem.Y.dims) > 1)
    in_doubt = contest.in_doubt & ~sure
    more = anywhere(in_doubt) & (index + 1 < len(attempts))
    moving = anywhere(unfinished(best, Task(inputs.problem, inputs.tol, inputs.max_sweeps)))
    last = jnp.where(moving, Stage.DESCEND.value, Stage.DONE.value)
    stage = jnp.where(more, Stage.PROPOSE.value, last)
    at = _position(stage, index + 1, final=~more)
    return State(at, best, Contest(contest.draft, best, in_doubt))


def _plan(state: State, inputs: Inputs) -> list[Attempt]:
    return plan(len(inputs.problem.Y.dims), len(state.run.iterate.weights))


def _unpack(state: State, inputs: Inputs) -> tuple[Contest, RowSpace, Attempt, Array]:
    assert state.contest is not None and inputs.rows is not None
    attempt = look_up(_plan(state, inputs), state.at.attempt)
    return state.contest, inputs.rows, attempt, jax.random.fold_in(inputs.key, state.at.attempt)


def _position(stage: Array | int, attempt: Array | int, final: Array | bool = False) -> Position:
    counts = (jnp.asarray(x).astype(jnp.int32) for x in (stage, attempt, 0, 0))
    return Position._make((*counts, jnp.asarray(final)))
