"""Means of a study's outputs, and the counts of its failures."""

import itertools
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.core import Status

Runs = xr.Dataset | xr.DataArray


def summarize(runs: Runs) -> pd.DataFrame:
    """Means with Monte Carlo standard errors, for every cell and every number in an output.

    Args:
        runs: The result of `monte_carlo` or `study`, with any variables that you have added; one
            of its variables; or several results, merged or concatenated.

    Returns:
        A table indexed by the settings and `quantity`, such as `error` or, with the labels of an
        output's axes, `error[ridge]`. `mean`, `mcse` (the standard error of the mean), `std` and
        `median` are over the `n` finite values, unconverged ones included. `failed` counts that
        quantity's failures, and `unconverged` the other replications that did not converge.
    """
    runs = as_dataset(runs)
    settings = _settings(runs)
    cells = xr.Dataset(coords={name: runs[name].variable for name in (*settings, "replication")})
    parts, quantities = [], list[str]()
    for name, variable in runs.data_vars.items():
        if variable.dtype.kind not in "biufc":
            continue
        axes = [axis for axis in variable.dims if axis not in cells.dims]
        whole = variable.broadcast_like(cells).transpose(*settings, *axes, "replication")
        labels = itertools.product(*(map(str, runs[axis].to_numpy()) for axis in axes))
        entries = [f"[{', '.join(label)}]" if label else "" for label in labels]
        complex_parts = {".real": whole.real, ".imag": whole.imag}
        for suffix, real in (complex_parts if whole.dtype.kind == "c" else {"": whole}).items():
            quantities += [f"{name}{suffix}{entry}" for entry in entries]
            parts.append(_statistics(real, runs, len(entries)))
    if not parts:
        raise ValueError("runs has no numeric variable: pass the result of monte_carlo or study.")
    levels = [*(runs[name].to_numpy() for name in settings), quantities]
    index = pd.MultiIndex.from_product(levels, names=[*settings, "quantity"])
    columns = {name: np.hstack([part[name] for part in parts]).ravel() for name in parts[0]}
    return pd.DataFrame(columns, index if settings else index.get_level_values(0))


def as_dataset(runs: Runs) -> xr.Dataset:
    """`runs` as a Dataset, if it has replications."""
    if not isinstance(runs, Runs) or "replication" not in runs.dims:
        raise ValueError(
            "runs must be a Dataset or a DataArray with a 'replication' dimension: pass the "
            "result of monte_carlo or study."
        )
    return runs.to_dataset(name=runs.name or "value") if isinstance(runs, xr.DataArray) else runs


def failures(values: xr.DataArray, runs: xr.Dataset) -> xr.DataArray:
    """Where `values` are not finite, or the status of their fit is `NOT_FINITE`."""
    failed = ~xr.apply_ufunc(np.isfinite, values)
    if "status" in runs:
        failed = failed | _onto(runs["status"] == Status.NOT_FINITE, values)
    return failed


def unconverged(failed: xr.DataArray, runs: xr.Dataset) -> xr.DataArray:
    """Where nothing has `failed`, but `converged` is false or `status` is not 0."""
    stopped = xr.zeros_like(failed)
    if "converged" in runs:
        stopped = stopped | _onto(runs["converged"] == 0, failed)
    if "status" in runs:
        stopped = stopped | _onto(runs["status"].fillna(0) != Status.CONVERGED, failed)
    return stopped & ~failed


def _onto(flags: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """A flag counts entry by entry along the axes that it shares with `values`, such as methods."""
    return flags.any([axis for axis in flags.dims if axis not in values.dims])


def _settings(runs: xr.Dataset) -> list[Hashable]:
    """The dimensions before `replication`. Those after it are the axes of an output."""
    layouts = [x.dims for x in runs.data_vars.values() if "replication" in x.dims]
    leading = [dims[: dims.index("replication")] for dims in layouts]
    found = list(dict.fromkeys(itertools.chain(*leading)))
    if "failed" not in runs.coords:
        return found
    # The coordinate knows the settings however the outputs are transposed, but not a new one that
    # a concatenation put in front of them all.
    known = [name for name in runs["failed"].dims if name != "replication"]
    return [x for x in found if x not in known and all(x in dims for dims in leading)] + known


def _statistics(values: xr.DataArray, runs: xr.Dataset, entries: int) -> dict[str, np.ndarray]:
    """Each column of the summary as `(cells, entries)`."""
    draws = values.to_numpy().astype(float).reshape(-1, values.sizes["replication"])
    finite = pd.DataFrame(np.where(np.isfinite(draws), draws, np.nan).T)
    failed = failures(values, runs)
    columns = {
        "mean": finite.mean(),
        "mcse": finite.sem(),
        "std": finite.std(),
        "median": finite.median(),
        "n": finite.count(),
        "failed": failed.sum("replication"),
        "unconverged": unconverged(failed, runs).sum("replication"),
    }
    return {name: column.to_numpy().reshape(-1, entries) for name, column in columns.items()}
