"""Finished replications: their store and their labels."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from cpjax.checks import warn
from cpjax.montecarlo.grid import Grid
from cpjax.montecarlo.program import Layout
from cpjax.montecarlo.scheduler import Chunk
from cpjax.montecarlo.summary import failures, unconverged

Dims = Mapping[str, str | Sequence[str]]


class Store:
    """Each output as `(cells, replications, ...)`, and a mask of what has been computed."""

    def __init__(self, outputs: Layout, cells: int, replications: int) -> None:
        self.done = np.zeros((cells, replications), bool)
        self.values = {
            name: np.zeros((cells, replications, *shape), dtype)
            for name, (shape, dtype) in outputs.items()
        }

    def add(self, chunks: Iterable[Chunk]) -> None:
        for cell, indices, outputs in chunks:
            for name, values in self.values.items():
                values[cell, indices] = outputs[name]
            self.done[cell, indices] = True


def name_axes(outputs: Layout, grid: Grid, dims: Dims | None) -> dict[str, list[str]]:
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
    return axes


def to_dataset(store: Store, grid: Grid, replications: int, axes: Dims) -> xr.Dataset:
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
