"""One compiled program: a chunk of replications on every device."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from cpjax.core.unpooled import unpool
from cpjax.montecarlo.fingerprints import fingerprints
from cpjax.runtime.compilation import compiler_options
from cpjax.runtime.memory import BatchSize, check_memory, largest_batch

Replicate = Callable[..., Mapping[str, ArrayLike]]
Outputs = dict[str, np.ndarray]
Layout = dict[str, tuple[tuple[int, ...], np.dtype]]
Traced = dict[str, np.ndarray]
_Arrays = dict[str, Array]
_One = Callable[[Array, Array, _Arrays], _Arrays]

_LARGEST_LOOP = 256


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run. `memory` is in bytes per device, and `chunk_size` is the most per device."""

    seed: int
    replications: int
    x64: bool
    devices: tuple[jax.Device, ...]
    vectorize: bool
    workers: int
    memory: int
    chunk_size: int | None

    @property
    def dtype(self) -> str:
        """JAX's default float type inside a replication."""
        return "float64" if self.x64 else "float32"


class Program:
    """`replicate` at one combination of static settings.

    Attributes:
        outputs: The shape and dtype of each output of one replication.
        dtypes: The dtype of each traced setting.
        concurrency: How many calls at once fit in the memory budget.
    """

    def __init__(
        self, replicate: Replicate, static: dict[str, object], traced: Traced, plan: Plan
    ) -> None:
        self.plan, self.static, self._traced, self._replicate = plan, static, traced, replicate
        self.dtypes = {name: value.dtype.name for name, value in traced.items()}
        self.concurrency = plan.workers
        self._compiled: jax.stages.Compiled | None = None
        self._fingerprints: dict[str, dict[str, str]] = {}
        # Traced in the caller's thread, where mistakes surface at once.
        self._source, self.outputs = self._trace(traced)
        self._jaxpr, self._names = unpool(self._source), sorted(self.outputs)
        self._batch = self._first_batch()

    @property
    def size(self) -> int:
        """The most replications that one device runs in one call."""
        return self._batch.size

    def only(self, names: Collection[str]) -> "Program":
        """The program for some of the outputs. The compiler drops what only the others need."""
        part = copy.copy(self)
        part.outputs = {name: x for name, x in self.outputs.items() if name in names}
        return self if part.outputs == self.outputs else part

    def fingerprints(self, dtypes: Mapping[str, str] | None = None) -> dict[str, str]:
        """A digest of how each output is computed, or would be if the settings had these dtypes."""
        wanted = {name: (dtypes or {}).get(name, own) for name, own in self.dtypes.items()}
        if (known := repr(wanted)) not in self._fingerprints:
            source = self._source
            if wanted != self.dtypes:
                source, _ = self._trace({k: x.astype(wanted[k]) for k, x in self._traced.items()})
            self._fingerprints[known] = self._digests(source, "index")
        return self._fingerprints[known]

    def uses_key(self) -> bool:
        """Whether any output depends on the replication's key."""
        return self.fingerprints() != self._digests(self._source, "another index")

    def lower(self, platform: str | None = None) -> jax.stages.Lowered:
        """The chunk's program, for the devices' platform or for another one."""
        chunk = functools.partial(_side_by_side if self.plan.vectorize else _in_turn, self._one)
        split, whole = PartitionSpec("replication"), PartitionSpec()
        sharded = jax.shard_map(
            chunk,
            mesh=Mesh(np.array(self.plan.devices), ("replication",)),
            in_specs=(whole, split, split, whole),
            out_specs=split,
            check_vma=False,
        )
        with jax.enable_x64(self.plan.x64):
            traced = jax.jit(sharded).trace(*self._arguments(np.zeros(1), self._traced))
            return traced.lower(lowering_platforms=(platform,) if platform else None)

    def compile(self) -> None:
        """Compile, and shrink the chunk until the compiler takes it and it fits the budget."""

        def attempt(_: int) -> jax.stages.Compiled:
            check_memory(compiled := self.lower().compile(compiler_options()))
            return compiled

        if self._compiled is None:
            self._compiled = self._batch.attempt(attempt)
            fitting = self.plan.memory // max(1, self._batch.needed)
            self.concurrency = min(self.plan.workers, max(1, fitting))

    def release(self) -> None:
        """Free the executable. A long study would otherwise hold hundreds."""
        self._compiled = None

    def run(self, indices: np.ndarray, traced: Traced) -> Outputs:
        """The outputs of these replications, at most `size` per device. Safe in any thread."""
        assert self._compiled is not None
        with jax.enable_x64(self.plan.x64):
            found = jax.device_get(self._compiled(*self._arguments(indices, traced)))
        slots = self._slots(len(indices))
        return {name: found[name][slots] for name in self.outputs}

    def _trace(self, traced: Traced) -> tuple[ClosedJaxpr, Layout]:
        layout: Layout = {}

        # A new closure, so that a global which `replicate` reads is never served from a cache.
        def one(seed: Array, index: Array, settings: dict[str, Array]) -> dict[str, Array]:
            key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
            found = _arrays(self._replicate(key, **self.static, **settings))
            layout.update({name: (x.shape, np.dtype(x.dtype)) for name, x in found.items()})
            return found

        with jax.enable_x64(self.plan.x64):
            source = jax.make_jaxpr(one)(np.uint32(0), np.uint32(0), traced)
        if any(isinstance(x, Array) and any(jax.typeof(x).sharding.spec) for x in source.consts):
            raise ValueError(
                "replicate reads an array that is sharded over a mesh, but each replication runs "
                "on one device: give it the whole array, from jax.device_get."
            )
        return source, layout

    def _digests(self, source: ClosedJaxpr, index: str) -> dict[str, str]:
        inputs = ["seed", index, *(f"setting {name}" for name in sorted(self._traced))]
        return dict(zip(self._names, fingerprints(source, inputs), strict=True))

    def _one(self, *arguments: Array | _Arrays) -> dict[str, Array]:
        found = jaxpr_as_fun(self._jaxpr)(*jax.tree.leaves(arguments))
        return {name: x for name, x in zip(self._names, found, strict=True) if name in self.outputs}

    def _slots(self, count: int) -> np.ndarray:
        """Deal replications to the devices in turn."""
        turn, device = np.divmod(np.arange(count), len(self.plan.devices))
        return device * self.size + turn

    def _arguments(self, indices: np.ndarray, traced: Traced) -> tuple[object, ...]:
        devices, slots = len(self.plan.devices), self._slots(len(indices))
        padded = np.full(devices * self.size, indices[0], np.uint32)
        padded[slots] = indices
        counts = np.bincount(slots // self.size, minlength=devices).astype(np.int32)
        return np.uint32(self.plan.seed), padded, counts, traced

    def _first_batch(self) -> BatchSize:
        plan, most = self.plan, self.plan.chunk_size or _LARGEST_LOOP
        if plan.vectorize:
            ways = len(plan.devices) * jax.process_count() * plan.workers
            share = math.ceil(plan.replications / ways)
            most = min(plan.chunk_size or largest_batch(share, plan.devices[0]), share)
        each = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.outputs.values())
        return BatchSize(most, "replication", plan.memory, 4 * plan.workers * each)


def _side_by_side(one: _One, seed: Array, indices: Array, _: Array, settings: _Arrays) -> _Arrays:
    return jax.vmap(one, in_axes=(None, 0, None))(seed, indices, settings)


def _in_turn(one: _One, seed: Array, indices: Array, count: Array, settings: _Arrays) -> _Arrays:
    """`lax.map` with a traced length, so that chunks of any length share the program."""

    def step(i: Array, outputs: _Arrays) -> _Arrays:
        found = one(seed, indices[i], settings)
        return jax.tree.map(lambda column, value: column.at[i].set(value), outputs, found)

    shapes = jax.eval_shape(one, seed, indices[0], settings)
    blank = jax.tree.map(lambda x: jnp.zeros((len(indices), *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count[0], step, blank)


def _arrays(found: object) -> dict[str, Array]:
    if not isinstance(found, Mapping) or not found:
        raise ValueError(
            f"replicate returned {'an empty' if isinstance(found, Mapping) else 'a'} "
            f"{type(found).__name__}: return a dict of arrays, such as {{'error': error}}."
        )
    for name, value in found.items():
        numeric = isinstance(value, Array | np.ndarray | np.generic | int | float | complex)
        dtype = getattr(value, "dtype", np.dtype(float))
        if not (isinstance(name, str) and numeric and getattr(dtype, "kind", "V") in "biufc"):
            raise ValueError(
                f"replicate returned a {type(value).__name__} for {name!r}: give each output a "
                "string name and one array of a NumPy numeric dtype."
            )
    return {name: jnp.asarray(value) for name, value in found.items()}
