"""`monte_carlo` and `study`."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from cpjax.archive import FilePath
from cpjax.checks import flag, integer, non_negative
from cpjax.core.devices import local_devices
from cpjax.montecarlo import hosts
from cpjax.montecarlo.checkpoint import Checkpoint
from cpjax.montecarlo.grid import Settings, SettingsGrid
from cpjax.montecarlo.program import Layout, Plan, Program, Replicate
from cpjax.montecarlo.results import Coords, Dims, Store, name_axes, to_dataset, warn_if_identical
from cpjax.montecarlo.scheduler import run_chunks
from cpjax.runtime.compilation import make_room
from cpjax.runtime.forks import refuse_if_forked
from cpjax.runtime.memory import default_budget
from cpjax.runtime.progress import ProgressBar
from cpjax.runtime.scopes import outside_mesh
from cpjax.runtime.threads import usable_cores


def monte_carlo(
    replicate: Replicate,
    replications: int = 500,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run `replicate(key)` many times, compiled, on every core or device.

    Replication `i` gets `jax.random.fold_in(jax.random.key(seed), i)`, whatever the chunk size,
    the devices or the number of replications.

    Args:
        replicate: A pure JAX function from a PRNG key to a dict of arrays. An output named
            `converged` (a boolean) or `status` (a `core.Status`) lets unconverged fits be counted.
        replications: How many to run.
        seed: From 0 to `2**32 - 1`.
        checkpoint: A file to save progress in and to resume from. It grows: a call runs only the
            replications, levels and outputs that it lacks. One from another seed, dtype or
            function is refused.
        **options: `dtype`, `dims`, `progress`, `memory` and the other options of `study`.

    Returns:
        One variable per output, along `replication`. The coordinate `failed` marks the
        replications with an output that is not finite. `summarize` gives standard errors.
    """
    return study(replicate, replications, seed, checkpoint, static=None, traced=None, **options)


def study(
    replicate: Replicate,
    replications: int = 500,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    *,
    static: Settings | None = None,
    traced: Settings | None = None,
    dtype: DTypeLike | None = None,
    dims: Dims | None = None,
    progress: bool | str = True,
    vectorize: bool | None = None,
    memory: float | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    save_every: float = 10.0,
    coords: Coords | None = None,
    accept_changes: bool = False,
) -> xr.Dataset:
    """`monte_carlo` of `replicate(key, **settings)` at every combination of settings.

    Every cell uses the same keys, so differences between cells are paired.

    Args:
        replicate: As in `monte_carlo`, with the settings as keyword arguments. Its outputs must
            have the same shapes in every cell.
        replications: How many to run in each cell.
        seed: From 0 to `2**32 - 1`.
        checkpoint: As in `monte_carlo`.
        static: Settings that arrive as Python values and compile anew, such as shapes. Each is
            a list of values, or a dict from labels to values.
        traced: Settings that arrive as arrays and share a program, such as a sparsity level.
        dtype: JAX's default float type inside `replicate`: float64, or float32 on a TPU.
        dims: Names for the axes of outputs, such as `{"weights": ["component"]}`.
        progress: Whether to show a progress bar, or a title for it.
        vectorize: Whether a chunk runs side by side under `vmap`, the default on accelerators,
            or in a compiled loop, the default on CPU.
        memory: The budget for working arrays, in bytes per device: 2 GiB on CPU, and half of an
            accelerator's memory. The results themselves are extra.
        chunk_size: The most replications that a device runs in one call.
        workers: How many chunks run at once: one per usable core on CPU, else one.
        devices: The local devices to shard chunks over: all, or those of `jax.set_mesh` or
            `jax.default_device`.
        save_every: Seconds between checkpoints, and between exchanges among hosts.
        coords: Labels along the axes of `dims`, such as `{"method": ["CP", "Lasso"]}`.
        accept_changes: Whether to vouch that the checkpoint's results mean what this function's
            do, though the program has changed. Replays that contradict them still refuse it.

    Returns:
        As `monte_carlo`, with a leading dimension for each setting.
    """
    refuse_if_forked()
    if not callable(replicate):
        raise ValueError(f"replicate is a {type(replicate).__name__}: pass a function of a key.")
    save_every = non_negative(save_every, "save_every")
    grid = SettingsGrid(static, traced)
    plan = _plan(replications, seed, dtype, vectorize, memory, chunk_size, workers, devices)
    accept_changes = flag(accept_changes, "accept_changes")
    make_room()
    with outside_mesh():
        programs = [Program(replicate, fixed, grid.traced[0], plan) for fixed in grid.static]
        outputs = _common_outputs(programs)
        axes = name_axes(outputs, grid, dims, coords)
        call = [plan.seed, plan.dtype, plan.replications, grid.identity(), sorted(outputs.items())]
        hosts.check_agreement(repr(call))
        file = None
        if checkpoint is not None:
            file = Checkpoint(checkpoint, programs, grid, accept_changes)
        if jax.process_index() > 0:
            file = None  # Every process reads it, so that all refuse alike. Only the first writes.
        stored = hosts.exchange(file.chunks() if file else [])
        # A checkpoint may hold more replications than this call asks for, and must keep them.
        held = max((int(chunk.indices.max()) + 1 for chunk in stored), default=0)
        store = Store(outputs, grid.size, max(plan.replications, held))
        store.add(stored)

        def save() -> None:
            if file and any(done.any() for done in store.done.values()):
                file.save(store)

        if file and file.is_outdated:
            save()
        _complete(programs, grid, store, save, save_every, progress)
        runs = to_dataset(store, grid, plan.replications, axes)
        warn_if_identical(runs, programs)
    labels = {axis: np.asarray(labels) for axis, labels in (coords or {}).items()}
    return runs.assign_coords(labels).assign_attrs(seed=plan.seed, precision=plan.dtype)


def _complete(
    programs: list[Program],
    grid: SettingsGrid,
    store: Store,
    save: Callable[[], None],
    save_every: float,
    progress: bool | str,
) -> None:
    """Compute what the store lacks, pausing now and then to pool the results and save them."""
    count = programs[0].plan.replications
    label = progress if isinstance(progress, str) else ""
    show = bool(progress) and jax.process_index() == 0
    done = int(store.complete(count).sum())
    deadline = 0.0  # The first save comes at once, so that an unwritable path is found early.
    with ProgressBar(label, grid.size * count, "replications", show=show, done=done) as bar:
        while not store.complete(count).all():
            names, wanted = store.next_gap(count)
            chunks = run_chunks([x.only(names) for x in programs], grid, hosts.own_share(wanted))
            with contextlib.closing(chunks):
                while not store.complete(count)[wanted].all():
                    finished = []
                    try:
                        for chunk in chunks:
                            store.add([chunk])
                            finished.append(chunk)
                            bar.advance(len(chunk.indices))
                            if time.monotonic() >= deadline:
                                break
                        store.add(hosts.exchange(finished))
                    finally:
                        save()
                    bar.advance(int(store.complete(count).sum()) - bar.done)
                    deadline = time.monotonic() + save_every


def _common_outputs(programs: list[Program]) -> Layout:
    first = programs[0]
    for program in programs[1:]:
        for name in first.outputs | program.outputs:
            if first.outputs.get(name) != program.outputs.get(name):
                raise ValueError(
                    f"replicate's output '{name}' is {first.outputs.get(name)} at {first.static} "
                    f"and {program.outputs.get(name)} at {program.static}: return one shape and "
                    "dtype in every cell, by padding or reducing it."
                )
    return first.outputs


def _plan(
    replications: int,
    seed: int,
    dtype: DTypeLike | None,
    vectorize: bool | None,
    memory: float | None,
    chunk_size: int | None,
    workers: int | None,
    devices: Sequence[jax.Device] | None,
) -> Plan:
    if devices is None:
        mesh = jax.sharding.get_mesh()
        devices = local_devices() if mesh.empty else mesh.local_devices
    local = tuple(devices)
    if not local or any(getattr(d, "process_index", None) != jax.process_index() for d in local):
        raise ValueError(f"devices is {devices}: pass one or more of jax.local_devices().")
    on_cpu = local[0].platform == "cpu"
    if dtype is None:
        dtype = "float32" if local[0].platform == "tpu" else "float64"
    if dtype not in ("float32", "float64", np.float32, np.float64, float):
        raise ValueError(f"dtype is {dtype!r}: pass 'float64' or 'float32'.")
    if memory is None:
        memory = default_budget(local[0])
    if integer(seed, "seed", 0) >= 2**32:
        raise ValueError(f"seed is {seed}: pass an integer below 2**32.")
    if workers is None:
        workers = max(1, usable_cores() // len(local)) if on_cpu else 1
    return Plan(
        seed=int(seed),
        replications=integer(replications, "replications"),
        x64=np.dtype(dtype) == np.float64,
        devices=local,
        vectorize=not on_cpu if vectorize is None else flag(vectorize, "vectorize"),
        workers=integer(workers, "workers"),
        memory=int(non_negative(memory, "memory")),
        chunk_size=None if chunk_size is None else integer(chunk_size, "chunk_size"),
    )
