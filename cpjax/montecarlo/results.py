"""Finished replications: their store, their labels and their summary."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.checks import warn
from cpjax.core import Status
from cpjax.montecarlo.grid import Grid
from cpjax.montecarlo.program import Layout
from cpjax.montecarlo.scheduler import Chunk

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
    failed = np.zeros(shape, bool)
    variables = {}
    for name, stored in store.values.items():
        values = stored[:, :replications].reshape(*shape, *stored.shape[2:])
        broken = values == Status.NOT_FINITE if name == "status" else ~np.isfinite(values)
        failed |= broken.any(axis=tuple(range(len(shape), values.ndim)))
        variables[name] = (*leading, *axes[name]), values
    coords = {**grid.labels, "replication": np.arange(replications), "failed": (leading, failed)}
    runs = xr.Dataset(variables, coords)
    unconverged = int(_unconverged(runs).sum())
    if failed.any() or unconverged:
        warn(
            RuntimeWarning,
            f"Of {failed.size} replications, {failed.sum()} failed (an output is not finite) and "
            f"{unconverged} did not converge. All are kept: `runs.failed` marks the failures, "
            "and `summarize(runs)` counts both by cell.",
        )
    return runs


def summarize(runs: xr.Dataset) -> pd.DataFrame:
    """Means with Monte Carlo standard errors, for every cell and every number in an output.

    Args:
        runs: The result of `monte_carlo` or `study`, with any variables that you have added.

    Returns:
        A table indexed by the settings and `quantity`. `mean`, `mcse` (the standard error of
        the mean), `std` and `median` are over the `n` finite values, unconverged ones included.
        `failed` and `unconverged` count the cell's replications.
    """
    if not isinstance(runs, xr.Dataset) or "failed" not in runs or "replication" not in runs.dims:
        raise ValueError(
            "runs must be a Dataset with a 'replication' dimension and a 'failed' coordinate: "
            "pass the result of monte_carlo or study."
        )
    failed = runs["failed"].transpose(..., "replication")
    settings = list(failed.dims[:-1])
    columns = {}
    for name, variable in runs.data_vars.items():
        values = variable.broadcast_like(failed).transpose(*failed.dims, ...).to_numpy()
        parts = {".real": values.real, ".imag": values.imag}
        for part, numbers in (parts if np.iscomplexobj(values) else {"": values}).items():
            for entry in np.ndindex(values.shape[failed.ndim :]):
                columns[f"{name}{part}{list(entry) or ''}"] = numbers[(..., *entry)].astype(float)
    draws = np.stack(list(columns.values()), axis=-2).reshape(-1, failed.shape[-1])
    finite = pd.DataFrame(np.where(np.isfinite(draws), draws, np.nan).T)
    unconverged = _unconverged(runs).transpose(*failed.dims)
    table = pd.DataFrame(
        {
            "mean": finite.mean(),
            "mcse": finite.sem(),
            "std": finite.std(),
            "median": finite.median(),
            "n": finite.count(),
            "failed": np.repeat(failed.to_numpy().sum(axis=-1), len(columns)),
            "unconverged": np.repeat(unconverged.to_numpy().sum(axis=-1), len(columns)),
        }
    )
    levels = [*(runs[name].to_numpy() for name in settings), list(columns)]
    index = pd.MultiIndex.from_product(levels, names=[*settings, "quantity"])
    return table.set_axis(index if settings else index.get_level_values(0))


def _unconverged(runs: xr.Dataset) -> xr.DataArray:
    """Replications that did not fail, but whose `converged` is false or `status` is not 0."""
    failed = runs["failed"]
    stopped = xr.zeros_like(failed)
    if "converged" in runs:
        stopped = stopped | (runs["converged"] == 0)
    if "status" in runs:
        stopped = stopped | (runs["status"] != Status.CONVERGED)
    return stopped.any([axis for axis in stopped.dims if axis not in failed.dims]) & ~failed
