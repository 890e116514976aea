"""The core's fits, run in short calls.

Between two calls Python has control, so Ctrl-C ends a fit and progress can be shown. The stages
also compile side by side, while the first ones already run.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpjax.core.devices import platform
from cpjax.core.estimator import Estimate, Form, Request, conclude, set_up
from cpjax.core.precision import full_precision
from cpjax.core.stages import Inputs, Stage, State, seek, settle
from cpjax.core.terms import Data, JointEstimate, Penalties, Terms
from cpjax.core.terms import stages as joint
from cpjax.core.terms.estimator import conclude as conclude_joint
from cpjax.runtime.compilation import Call, compiler_options, compiling, is_new
from cpjax.runtime.progress import progress_line

_CALL_SECONDS = 0.1  # Calls of the descent grow until they last about this long.
_FIRST_CALL_WORK = 2**26  # Entries of the data, times the rank, times the sweeps.
_FIRST_CALL_SWEEPS = 32

# Which leaves have a batch's axis.
_REQUEST_AXES = Request(None, 0, 0, 0, 0, 0, 0, None, None, None)  # type: ignore[arg-type]
_STATE_AXES = State(None, 0, 0)  # type: ignore[arg-type]
_INPUTS_AXES = Inputs(None, 0, 0, None, None, None)  # type: ignore[arg-type]


class _Programs(NamedTuple):
    """The jitted parts of a fit."""

    set_up: jax.stages.Wrapped
    seek: jax.stages.Wrapped
    settle: jax.stages.Wrapped
    conclude: jax.stages.Wrapped


def run_fit(
    request: Request, form: Form, *, batch: bool = False, mesh: Mesh | None = None
) -> Estimate:
    """What `core.fit` gives, in NumPy.

    With `batch`, the data, rows, sparsity, ridge and start have a leading axis. With a `mesh`,
    the data are sharded over it.
    """
    parts = _programs(form, batch, mesh, platform())
    pause = _first_pause((request.X, request.Y), form.rank)
    ahead = _calls_of_fit(parts, request) if not mesh and is_new(parts.set_up, request) else ()
    with progress_line() as show, compiling(ahead, show) as call:
        state, (inputs,), units = call(parts.set_up, request)
        del request  # The working copy replaces it.
        stage = Stage.DESCEND if state.contest is None else Stage.PROPOSE
        while stage != Stage.DONE:
            show(functools.partial(_describe, state, form))
            began, previous = time.monotonic(), stage
            inputs = inputs._replace(pause=np.int32(pause))
            program, arguments = _call_at(stage, parts, state, inputs)
            moved = call(program, *arguments)
            state = moved._replace(contest=moved.contest or state.contest)
            stage = Stage(np.asarray(state.at.stage).item())
            # Hosts must all make the same calls, so under a mesh no clock may decide.
            quick = mesh is None and time.monotonic() - began < _CALL_SECONDS
            if quick and previous == stage == Stage.DESCEND:
                pause = min(2 * pause, form.longest)
        state = state._replace(contest=None)
        return Estimate(*jax.device_get(call(parts.conclude, state, inputs.problem, units)))


def run_joint_fit(
    key: jax.Array,
    data: Data,
    start: Terms | None,
    penalties: Penalties,
    tol: float,
    form: joint.Form,
) -> JointEstimate:
    """What `core.terms.fit_terms` gives, in NumPy."""
    first, advance, last = _joint_programs(form, platform())
    given, pause, attempt = (key, data, start, penalties), _first_pause(data, max(form.rank, 1)), 0

    def calls() -> Iterator[Call]:
        yield first, given
        progress = first.trace(*given).out_info
        yield advance, (progress, key, penalties, tol, np.int32(pause))
        yield last, (progress.best, data, penalties)

    with progress_line() as show, compiling(calls() if is_new(first, given) else (), show) as call:
        progress = call(first, *given)
        while attempt <= form.trials:
            show(functools.partial(_describe_joint, progress, form))
            began = time.monotonic()
            progress = call(advance, progress, key, penalties, tol, np.int32(pause))
            attempt = np.asarray(progress.attempt).item()
            if time.monotonic() - began < _CALL_SECONDS:
                pause = min(2 * pause, form.max_sweeps)
        return jax.device_get(call(last, progress.best, data, penalties))


def _first_pause(data: object, rank: int) -> int:
    work = rank * sum(leaf.size for leaf in jax.tree.leaves(data))
    return min(max(_FIRST_CALL_WORK // work, 1), _FIRST_CALL_SWEEPS)


@functools.cache
def _joint_programs(form: joint.Form, device: str) -> tuple[jax.stages.Wrapped, ...]:
    first, advance = (functools.partial(part, form=form) for part in (joint.set_up, joint.advance))
    return _jit(first, None), _jit(advance, None), _jit(conclude_joint, None)


@functools.cache
def _programs(form: Form, batch: bool, mesh: Mesh | None, device: str) -> _Programs:
    """The parts of such a fit, with the compiler's options for that kind of `device`."""
    first: Callable[..., tuple] = functools.partial(set_up, form=form)
    if batch:
        first = jax.vmap(first, (_REQUEST_AXES,), (_STATE_AXES, _INPUTS_AXES, 0))

    def set_up_sharing(request: Request) -> tuple:
        state, inputs, units = first(request)
        return state, _Shared([inputs]), units

    whole = mesh and NamedSharding(mesh, PartitionSpec())
    return _Programs(
        _jit(set_up_sharing, (whole, None, whole)), *_shared_programs(batch, whole, device)
    )


@functools.cache
def _shared_programs(
    batch: bool, whole: NamedSharding | None, device: str
) -> tuple[jax.stages.Wrapped, ...]:
    """The parts that do not depend on the `Form`, other than through shapes."""
    stages, last = [full_precision(stage) for stage in (seek, settle)], conclude
    if batch:
        stages = [jax.vmap(stage, (_STATE_AXES, _INPUTS_AXES), _STATE_AXES) for stage in stages]
        last = jax.vmap(conclude, (_STATE_AXES, 0, 0))
    return *(_jit(stage, whole) for stage in stages), _jit(last, whole)


def _jit(function: Callable[..., object], out_shardings: object) -> jax.stages.Wrapped:
    return jax.jit(function, out_shardings=out_shardings, compiler_options=compiler_options())


def _call_at(stage: Stage, parts: _Programs, state: State, inputs: Inputs) -> Call:
    """The descent is given only what it reads, so that one program serves every kind of start."""
    if stage == Stage.DESCEND:
        return parts.settle, (state._replace(contest=None), inputs._replace(rows=None))
    return parts.seek, (state, inputs)


class _Shared(list):
    """A list whose repeated arrays leave a program once. XLA would copy each repeat."""


def _distinct_leaves(shared: _Shared) -> tuple[list, tuple]:
    leaves, structure = jax.tree.flatten(list(shared))
    distinct = {id(leaf): leaf for leaf in leaves}
    return list(distinct.values()), (structure, *(list(distinct).index(id(x)) for x in leaves))


jax.tree_util.register_pytree_node(
    _Shared,
    _distinct_leaves,
    lambda layout, leaves: _Shared(layout[0].unflatten(leaves[i] for i in layout[1:])),
)


def _calls_of_fit(parts: _Programs, request: Request) -> Iterator[Call]:
    """The parts that a fit will reach, in order."""
    yield parts.set_up, (request,)
    state, (inputs,), units = parts.set_up.trace(request).out_info
    for stage in [Stage.DESCEND] if state.contest is None else [Stage.PROPOSE, Stage.DESCEND]:
        yield _call_at(stage, parts, state, inputs)
    yield parts.conclude, (state._replace(contest=None), inputs.problem, units)


def _describe(state: State, form: Form) -> str:
    at = jax.device_get(state.at)
    if at.stage != Stage.DESCEND:
        return f"start {at.attempt + 1}, component {min(at.component + 1, form.rank)}"
    return f"sweep {np.max(np.asarray(state.run.sweeps))}"


def _describe_joint(progress: joint.Progress, form: joint.Form) -> str:
    attempt, sweeps = jax.device_get((progress.attempt, progress.current.state.sweeps))
    return f"start {attempt + 1}" if attempt < form.trials else f"sweep {sweeps}"
