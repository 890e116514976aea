"""The core's fit, run one stage at a time.

Between two calls Python has control, so Ctrl-C ends a fit and progress can be shown. The stages
also compile side by side, while the first ones already run.
"""

import concurrent.futures
import functools
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpjax.core.estimator import Estimate, Form, Request, conclude, set_up
from cpjax.core.precision import full_precision
from cpjax.core.stages import STAGES, Inputs, Stage, State
from cpjax.runtime.compilation import compiler_options
from cpjax.runtime.progress import progress_line
from cpjax.runtime.scopes import platform
from cpjax.runtime.threads import Workers, raise_if_cancelled, usable_cores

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
    stages: tuple[jax.stages.Wrapped, ...]
    conclude: jax.stages.Wrapped


def run_fit(
    request: Request, form: Form, *, batch: bool = False, mesh: Mesh | None = None
) -> Estimate:
    """What `core.fit` gives, in NumPy.

    With `batch`, the data, rows, sparsity, ridge and start have a leading axis. With a `mesh`,
    the data are sharded over it.
    """
    parts = _programs(form, batch, mesh, platform())
    work = form.rank * sum(leaf.size for leaf in jax.tree.leaves((request.X, request.Y)))
    pause = min(max(_FIRST_CALL_WORK // work, 1), _FIRST_CALL_SWEEPS)
    with progress_line() as show, Workers(usable_cores()) as compilers:
        compiling = {} if mesh else _compile_ahead(parts, request, compilers)

        def call(program: jax.stages.Wrapped, *arguments: object) -> Any:
            while program in compiling and not compiling[program].done():
                show(lambda: "compiling")
                concurrent.futures.wait([compiling[program]], _CALL_SECONDS)
            raise_if_cancelled()
            return program(*arguments)

        state, (inputs,), units = call(parts.set_up, request)
        del request  # The working copy replaces it.
        stage = Stage.DESCEND if state.contest is None else Stage.PROPOSE
        while stage != Stage.DONE:
            show(functools.partial(_describe, state, form))
            began, previous = time.monotonic(), stage
            inputs = inputs._replace(pause=np.int32(pause))
            moved = call(parts.stages[stage], *_arguments(stage, state, inputs))
            state = moved._replace(contest=moved.contest or state.contest)
            stage = Stage(np.asarray(state.at.stage).item())
            if previous == stage == Stage.DESCEND and time.monotonic() - began < _CALL_SECONDS:
                pause = min(2 * pause, form.longest)
        state = state._replace(contest=None)
        return Estimate(*jax.device_get(call(parts.conclude, state, inputs.problem, units)))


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
) -> tuple[tuple[jax.stages.Wrapped, ...], jax.stages.Wrapped]:
    """The parts that do not depend on the `Form`, other than through shapes."""
    stages, last = [full_precision(stage) for stage in STAGES], conclude
    if batch:
        stages = [jax.vmap(stage, (_STATE_AXES, _INPUTS_AXES), _STATE_AXES) for stage in stages]
        last = jax.vmap(conclude, (_STATE_AXES, 0, 0))
    return tuple(_jit(stage, whole) for stage in stages), _jit(last, whole)


def _jit(function: Callable[..., object], out_shardings: object) -> jax.stages.Wrapped:
    return jax.jit(function, out_shardings=out_shardings, compiler_options=compiler_options())


def _arguments(stage: Stage, state: State, inputs: Inputs) -> tuple[State, Inputs]:
    """The descent is given only what it reads, so that one program serves every kind of start."""
    if stage == Stage.DESCEND:
        return state._replace(contest=None), inputs._replace(rows=None)
    return state, inputs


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

_SEEN: set[Hashable] = set()


def _compile_ahead(
    parts: _Programs, request: Request, compilers: Workers
) -> dict[jax.stages.Wrapped, Future]:
    """The first time that these shapes are seen, compile the stages that the fit will reach."""
    leaves, structure = jax.tree.flatten(request)
    signature = parts.set_up, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    if signature in _SEEN or usable_cores() == 1 or jax.config.values["jax_disable_jit"]:
        return {}
    _SEEN.add(signature)
    compiling = {}
    state, (inputs,), units = parts.set_up.trace(request).out_info
    order = [Stage.PROPOSE, Stage.SEARCH, Stage.BEGIN, Stage.DESCEND, Stage.JUDGE]
    reached = [Stage.DESCEND] if state.contest is None else order
    for program, arguments in [
        (parts.set_up, (request,)),
        *((parts.stages[stage], _arguments(stage, state, inputs)) for stage in reached),
        (parts.conclude, (state._replace(contest=None), inputs.problem, units)),
    ]:
        compiling[program] = compilers.submit(program.lower(*arguments).compile)
    return compiling


def _describe(state: State, form: Form) -> str:
    at = jax.device_get(state.at)
    if at.stage != Stage.DESCEND:
        return f"start {at.attempt + 1}, component {min(at.component + 1, form.rank)}"
    return f"sweep {np.max(np.asarray(state.run.sweeps))}"
