"""A fit of any model as stages with explicit state. Each stage names the next.

    PROPOSE -> SEARCH -> BEGIN -> DESCEND -> JUDGE -> the next attempt ... -> DONE

`starts.attempts` lists the attempts, some of which skip a stage, and `start_stages` holds all the
stages but the descent. A fit whose start is given only descends.

A batch moves through the stages together, and only its members in doubt work on later attempts.
`run` is the whole fit as one program. A caller that wants control between short calls takes turns
with `seek` and `descend`.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.batching import anywhere
from cpjax.core.descent import unfinished
from cpjax.core.iterate import Restrictions
from cpjax.core.settling import Adaptive, Run, settle
from cpjax.core.start_stages import STAGES
from cpjax.core.state import FitInputs, FitState, Searchable, Stage, objective_of

_SHORT_GROUPS = 2  # Later groups of a search's rounds are long enough for a call of their own.


def run(state: FitState, inputs: FitInputs) -> FitState:
    """All the stages that are left."""
    if state.search is None:
        return descend(state, inputs)
    return jax.lax.while_loop(
        lambda state: state.at.stage != Stage.DONE.value,
        lambda state: jax.lax.cond(
            state.at.stage == Stage.DESCEND.value, descend, seek, state, inputs
        ),
        state,
    )


def seek(state: FitState, inputs: FitInputs) -> FitState:
    """The start's stages, up to the next descent or a pause."""
    stages = [functools.partial(stage, inputs=inputs) for stage in STAGES]

    def going(turn: tuple[Array, FitState]) -> Array:
        steps, at = turn[0], turn[1].at
        brief = (steps == 0) | (steps < inputs.pause) & (at.group < _SHORT_GROUPS)
        return brief & (at.stage != Stage.DESCEND.value) & (at.stage != Stage.DONE.value)

    def advance(turn: tuple[Array, FitState]) -> tuple[Array, FitState]:
        steps, state = turn
        return steps + 1, jax.lax.switch(state.at.stage - Stage.PROPOSE.value, stages, state)

    return jax.lax.while_loop(going, advance, (jnp.int32(0), state))[1]


def descend(state: FitState, inputs: FitInputs) -> FitState:
    """Sweeps, until the attempt has had its share or it is time to pause."""
    limit = jnp.minimum(state.at.sweeps, inputs.max_sweeps)
    limits = objective_of(state.run, inputs.objective).limits
    run, fixed = _under(
        limits.relaxed(jnp.not_equal(state.at.relaxed, 0)), state.run, inputs.objective
    )
    moved = _under(limits, settle(run, fixed, inputs.tol, limit, inputs.pause), fixed)[0]
    stage = jnp.where(anywhere(unfinished(moved.descent, limit)), state.at.stage, state.at.then)
    return FitState(state.at._replace(stage=stage).packed(), moved, state.search)


def _under(
    limits: Restrictions, run: Run, fixed: Searchable | None
) -> tuple[Run, Searchable | None]:
    objective = objective_of(run, fixed).with_limits(limits)
    if run.refreshes is None:
        return run, objective
    return Run(run.descent, run.refreshes._replace(objective=cast(Adaptive, objective))), None
