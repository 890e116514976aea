"""The one driver of the core's fits, which runs their stages in short calls.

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

from cpjax.core.arrays import Tree
from cpjax.core.devices import platform
from cpjax.core.fitting import FitForm, FitRequest, conclude, set_up
from cpjax.core.precision import full_precision
from cpjax.core.settling import Refreshes
from cpjax.core.stages import descend, seek
from cpjax.core.state import FitInputs, FitState, Position, Stage
from cpjax.runtime.compilation import Call, compiler_options, compiling, is_new
from cpjax.runtime.progress import progress_line

_CALL_SECONDS = 0.1  # Calls of the descent grow until they last about this long.
_FIRST_CALL_WORK = 2**26  # Entries of the data, times the rank, times the sweeps.
_FIRST_CALL_SWEEPS = 32

# Which leaves have a batch's axis.
_REQUEST_AXES = FitRequest(None, 0, None, None)  # type: ignore[arg-type]
_STATE_AXES = FitState(None, 0, 0)  # type: ignore[arg-type]
_INPUTS_AXES = FitInputs(None, 0, 0, None, None, None)  # type: ignore[arg-type]


class _Programs(NamedTuple):
    """The jitted parts of a fit."""

    set_up: jax.stages.Wrapped
    seek: jax.stages.Wrapped
    descend: jax.stages.Wrapped
    conclude: jax.stages.Wrapped


def run_fit(
    request: FitRequest, form: FitForm, *, batch: bool = False, mesh: Mesh | None = None
) -> tuple:
    """What `core.fit` or `core.terms.fit_terms` gives, in NumPy.

    With `batch`, every array of the estimand has a leading axis. With a `mesh`, the data are
    sharded over it.
    """
    parts, pause = _programs(form, batch, mesh, platform()), _first_pause(request, form)
    is_first = not mesh and is_new(parts.set_up, request)
    ahead = calls_of_fit(request, form, batch=batch) if is_first else ()
    with progress_line() as show, compiling(ahead, show) as call:
        state, inputs, conclusion = call(parts.set_up, request)
        del request  # The working copy replaces it.
        stage = Stage.DESCEND if state.search is None else Stage.PROPOSE
        while stage != Stage.DONE:
            show(functools.partial(_describe, state, form))
            began, previous = time.monotonic(), stage
            inputs = inputs._replace(pause=np.int32(pause))
            program, arguments = _call_at(stage, parts, state, inputs)
            moved = call(program, *arguments)
            state = moved._replace(search=moved.search or state.search)
            stage = Stage(int(_position(state).stage))
            # Hosts must all make the same calls, so under a mesh no clock may decide.
            quick = mesh is None and time.monotonic() - began < _CALL_SECONDS
            if quick and previous == stage == Stage.DESCEND:
                pause = min(2 * pause, form.longest)
        state = state._replace(search=None)
        return jax.device_get(call(parts.conclude, state.run, inputs.objective, conclusion))


def calls_of_fit(request: FitRequest, form: FitForm, *, batch: bool = False) -> Iterator[Call]:
    """The programs that `run_fit` will call on one device, in order, each with its arguments."""
    parts = _programs(form, batch, None, platform())
    yield parts.set_up, (request,)
    state, inputs, conclusion = parts.set_up.trace(request).out_info
    for stage in [Stage.DESCEND] if state.search is None else [Stage.PROPOSE, Stage.DESCEND]:
        yield _call_at(stage, parts, state, inputs)
    yield parts.conclude, (state.run, inputs.objective, conclusion)


def _first_pause(request: FitRequest, form: FitForm) -> int:
    work = max(form.rank, 1) * sum(map(np.size, jax.tree.leaves(request.estimand)))
    return min(max(_FIRST_CALL_WORK // work, 1), _FIRST_CALL_SWEEPS)


@functools.cache
def _programs(form: FitForm, batch: bool, mesh: Mesh | None, device: str) -> _Programs:
    """The parts of such a fit, with the compiler's options for that kind of `device`."""
    first: Callable[..., tuple] = functools.partial(set_up, form=form)
    if batch:
        first = jax.vmap(first, (_REQUEST_AXES,), (_STATE_AXES, _INPUTS_AXES, 0))

    def set_up_sharing(request: FitRequest) -> _Shared:
        state, inputs, conclusion = first(request)
        return _Shared([_on_every_device(state, mesh), inputs, _on_every_device(conclusion, mesh)])

    return _Programs(_jit(set_up_sharing), *_shared_programs(batch, mesh, device))


@functools.cache
def _shared_programs(batch: bool, mesh: Mesh | None, device: str) -> list[jax.stages.Wrapped]:
    """The parts that do not depend on the `FitForm`, other than through shapes."""
    parts: list[Callable[..., object]] = [full_precision(stage) for stage in (seek, descend)]
    if batch:
        parts = [jax.vmap(stage, (_STATE_AXES, _INPUTS_AXES), _STATE_AXES) for stage in parts]

    def program(part: Callable[..., object]) -> jax.stages.Wrapped:
        return _jit(functools.wraps(part)(lambda *given: _on_every_device(part(*given), mesh)))

    return list(map(program, [*parts, jax.vmap(conclude) if batch else conclude]))


def _on_every_device(tree: Tree, mesh: Mesh | None) -> Tree:
    """Under a mesh, only the data are split. Those that a fit refreshes are part of its state."""

    def whole(part: object) -> object:
        if mesh is None or isinstance(part, Refreshes):
            return part
        return jax.lax.with_sharding_constraint(part, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree, is_leaf=lambda part: isinstance(part, Refreshes))


def _jit(function: Callable[..., object]) -> jax.stages.Wrapped:
    return jax.jit(function, compiler_options=compiler_options())


def _call_at(stage: Stage, parts: _Programs, state: FitState, inputs: FitInputs) -> Call:
    """The descent is given only what it reads, so that one program serves every kind of start."""
    if stage == Stage.DESCEND:
        return parts.descend, (state._replace(search=None), inputs._replace(rows=None))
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


def _position(state: FitState) -> Position:
    return Position(*np.asarray(state.position).tolist())


def _describe(state: FitState, form: FitForm) -> str:
    at = _position(state)
    if at.stage != Stage.DESCEND:
        return f"start {at.attempt + 1}, component {min(at.component + 1, form.rank)}"
    return f"sweep {np.max(np.asarray(state.run.descent.sweeps))}"
