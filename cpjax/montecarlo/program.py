"""One compiled program: a chunk of replications on every device."""

import dataclasses
import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from cpjax.core.unpooled import unpool
from cpjax.runtime.compilation import compiler_options

Replicate = Callable[..., Mapping[str, ArrayLike]]
Outputs = dict[str, np.ndarray]
Layout = dict[str, tuple[tuple[int, ...], np.dtype]]
Traced = dict[str, np.ndarray]
_Arrays = dict[str, Array]
_One = Callable[[Array, Array, _Arrays], _Arrays]

_LARGEST_LOOP = 256
# Sixteen times the batch takes under twice the steps, so an accelerator gets a large one. On a CPU
# the time per fit doubles once a batch outgrows the cache.
_LARGEST_BATCH, _LARGEST_CPU_BATCH = 1024, 64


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


class Program:
    """`replicate` at one combination of static settings.

    Attributes:
        outputs: The shape and dtype of each output of one replication.
        size: The most replications that one device runs in one call.
        concurrency: How many calls at once fit in the memory budget.
        fingerprint: A digest of the lowered program, once it has been lowered.
    """

    def __init__(
        self, replicate: Replicate, static: dict[str, object], traced: Traced, plan: Plan
    ) -> None:
        self.plan, self.static, self._traced = plan, static, traced
        self.outputs: Layout = {}
        self.concurrency = plan.workers
        self.fingerprint: str | None = None
        self._compiled: jax.stages.Compiled | None = None

        # A new closure, so that a global which `replicate` reads is never served from a cache.
        def one(seed: Array, index: Array, settings: dict[str, Array]) -> dict[str, Array]:
            key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), index)
            found = _arrays(replicate(key, **static, **settings))
            self.outputs = {name: (x.shape, np.dtype(x.dtype)) for name, x in found.items()}
            return found

        # Traced here and only here, in the caller's thread, where mistakes surface at once.
        with jax.enable_x64(plan.x64):
            self._jaxpr = unpool(jax.make_jaxpr(one)(np.uint32(0), np.uint32(0), traced))
        self.size = self._first_size()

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
            lowered = traced.lower(lowering_platforms=(platform,) if platform else None)
        self.fingerprint = (
            self.fingerprint or hashlib.sha256(lowered.as_text().encode()).hexdigest()
        )
        return lowered

    def compile(self) -> None:
        """Compile, and shrink the chunk until XLA's own account of its memory fits the budget."""
        budget = self.plan.memory
        while self._compiled is None:
            compiled = self.lower().compile(compiler_options())
            usage = compiled.memory_analysis()
            needed = max(1, usage.temp_size_in_bytes + usage.output_size_in_bytes if usage else 0)
            if needed > budget and self.size > 1:
                self.size = max(1, int(0.9 * self.size * budget / needed))
                if not self.plan.vectorize:
                    self.size = 1  # A loop's working memory does not shrink with its length.
                continue
            if needed > budget:
                warnings.warn(
                    f"One replication needs {needed:,} bytes, and memory is {budget:,}. They will "
                    "run one at a time, over the budget: raise memory, or shrink the problem.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            self.concurrency = min(self.plan.workers, max(1, budget // needed))
            self._compiled = compiled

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

    def _one(self, *arguments: Array | _Arrays) -> dict[str, Array]:
        found = jaxpr_as_fun(self._jaxpr)(*jax.tree.leaves(arguments))
        return dict(zip(sorted(self.outputs), found, strict=True))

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

    def _first_size(self) -> int:
        plan = self.plan
        each = sum(math.prod(shape) * dtype.itemsize for shape, dtype in self.outputs.values())
        room = max(1, plan.memory // (4 * plan.workers * max(1, each)))
        if not plan.vectorize:
            return min(plan.chunk_size or _LARGEST_LOOP, room)
        share = math.ceil(plan.replications / (len(plan.devices) * jax.process_count()))
        largest = _LARGEST_CPU_BATCH if plan.devices[0].platform == "cpu" else _LARGEST_BATCH
        return min(plan.chunk_size or largest, room, math.ceil(share / plan.workers))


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
