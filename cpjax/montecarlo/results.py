"""Finished replications: their store and their labels."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cpjax.checks import warn
from cpjax.montecarlo.grid import SettingsGrid
from cpjax.montecarlo.program import Layout, Program
from cpjax.montecarlo.scheduler import Chunk
from cpjax.montecarlo.summary import failures, unconverged

Dims = Mapping[str, str | Sequence[str]]
Coords = Mapping[str, ArrayLike]


class Store:
    """Each output as `(cells, replications, ...)`, with a mask of what has been computed."""

    def __init__(self, outputs: Layout, cells: int, replications: int) -> None:
        self._cells = cells
        self.done = {name: np.zeros((cells, replications), bool) for name in outputs}
        self.values = {
            name: np.zeros((cells, replications, *shape), dtype)
            for name, (shape, dtype) in outputs.items()
        }

    def add(self, chunks: Iterable[Chunk]) -> None:
        for cell, indices, outputs in chunks:
            for name, values in outputs.items():
                self.values[name][cell, indices] = values
                self.done[name][cell, indices] = True

    def complete(self, replications: int) -> np.ndarray:
        """Which of the first `replications` of each cell have every output."""
        return np.all([done[:, :replications] for done in self.done.values()], axis=0)

    def next_gap(self, replications: int) -> tuple[list[str], np.ndarray]:
        """The outputs that the first incomplete replication lacks, and all that lack the same."""
        first = np.unravel_index(
            np.argmin(self.complete(replications)), (self._cells, replications)
        )
        alike = [done[:, :replications] == done[first] for done in self.done.values()]
        return [name for name, done in self.done.items() if not done[first]], np.all(alike, axis=0)


def name_axes(
    outputs: Layout, grid: SettingsGrid, dims: Dims | None, coords: Coords | None
) -> dict[str, list[str]]:
    """A name for each axis of each output. Mistakes surface here, before anything has run."""
    if unknown := set(dims or {}) - set(outputs):
        raise ValueError(f"dims names {sorted(unknown)}, but replicate returns {list(outputs)}.")
    taken = {"replication", "failed", *grid.labels}
    axes, sizes = {}, dict[str, int]()
    for name, (shape, _) in outputs.items():
        if name in taken:
            raise ValueError(
                f"replicate returns '{name}', which names a setting or a coordinate of the "
                "results: rename the output."
            )
        given = (dims or {}).get(name, [f"{name}_dim_{i}" for i in range(len(shape))])
        axes[name] = [given] if isinstance(given, str) else list(given)
        fresh = set(axes[name]) - taken - set(outputs)
        if not len(fresh) == len(axes[name]) == len(shape) or any(
            sizes.setdefault(axis, size) != size
            for axis, size in zip(axes[name], shape, strict=True)
        ):
            raise ValueError(
                f"dims['{name}'] is {given!r}, and that output has shape {shape}: give each axis "
                "a name that no setting, no output and no axis of another length has."
            )
    for axis, labels in (coords or {}).items():
        if axis not in sizes:
            raise ValueError(f"coords names '{axis}', but the outputs' axes are {list(sizes)}.")
        if np.shape(labels) != (sizes[axis],) or len(np.unique(labels)) < sizes[axis]:
            raise ValueError(f"coords['{axis}'] is {labels!r}: pass {sizes[axis]} distinct labels.")
    return axes


def to_dataset(store: Store, grid: SettingsGrid, replications: int, axes: Dims) -> xr.Dataset:
    """The first `replications` of every cell, with a warning if any went wrong."""
    leading, shape = (*grid.labels, "replication"), (*grid.shape, replications)
    variables = {
        name: ((*leading, *axes[name]), x[:, :replications].reshape(*shape, *x.shape[2:]))
        for name, x in store.values.items()
    }
    runs = xr.Dataset(variables, {**grid.labels, "replication": np.arange(replications)})
    by_output = {name: failures(runs[name], runs).any(axes[name]) for name in store.values}
    failed = functools.reduce(operator.or_, by_output.values())
    runs = runs.assign_coords(failed=(leading, failed.to_numpy()))
    stopped = int(unconverged(failed, runs).sum())
    if failed.any() or stopped:
        broken = ", ".join(f"'{name}'" for name, flags in by_output.items() if flags.any())
        warn(
            RuntimeWarning,
            f"Of {failed.size} replications, {int(failed.sum())} failed (not finite"
            f"{broken and ' in '}{broken}) and {stopped} did not converge. All are kept: "
            "`runs.failed` marks the failures, and `summarize(runs)` counts both by output.",
        )
    return runs


def warn_if_identical(runs: xr.Dataset, programs: list[Program]) -> None:
    """Warn of a study whose replications ignore their keys."""
    count = runs.sizes["replication"]
    first = runs.isel(replication=0, drop=True)
    same = ((x == first[name]) | (x.isnull() & first[name].isnull()) for name, x in runs.items())
    if count == 1 or not all(flags.all() for flags in same):
        return
    # A test may reject every time, but a fraction that never varies is no chance.
    fractions = any(x.dtype.kind == "f" and (abs(x - x.round()) > 0).any() for x in first.values())
    if fractions or not any(program.uses_key() for program in programs):
        warn(
            RuntimeWarning,
            f"All {count} replications are identical: the key of replicate has no effect on its "
            "outputs. It is traced once, so NumPy's generator or a fixed key draws only once: "
            "draw everything from the key that it is given, with jax.random or cpjax.simulate.",
        )
