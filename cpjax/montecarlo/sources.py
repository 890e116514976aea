"""The arguments of `performance` that stand for numbers, as arrays that line up."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

Source = str | float | np.ndarray | xr.DataArray
"""The name of a variable or a setting, a number, or an array."""
Sources = Source | Sequence[Source | None] | Mapping[str, Source | None]
"""One source, or one for each method."""


def read_estimates(runs: xr.Dataset, estimate: Sources | None) -> xr.DataArray:
    """The estimates as floats, with an axis `method` if there are several outputs."""
    if estimate is None:
        outputs = [str(name) for name in runs.data_vars if name not in ("status", "converged")]
        if len(outputs) != 1:
            raise ValueError(f"runs has the outputs {outputs}: name the estimate among them.")
        estimate = outputs[0]
    if isinstance(estimate, list | tuple):
        estimate = {str(getattr(x, "name", x)): x for x in estimate}
    if isinstance(estimate, Mapping):
        if "method" in runs.dims:
            raise ValueError("runs has a dimension 'method': pass one estimate, or rename it.")
        found = _by_method({k: read_source(runs, x, "estimate") for k, x in estimate.items()})
    else:
        found = read_source(runs, estimate, "estimate")
    if "replication" not in found.dims or "measure" in found.dims:
        raise ValueError("estimate must name an output of runs, with no dimension named 'measure'.")
    return found


def read_source(
    runs: xr.Dataset, source: Sources | None, name: str, like: xr.DataArray | None = None
) -> xr.DataArray:
    """An argument as floats. An array without labels runs along the last axes of the output."""
    if like is not None and isinstance(source, Mapping | list | tuple):
        methods = like["method"].to_numpy().tolist() if "method" in like.dims else []
        if not isinstance(source, Mapping) and any(isinstance(x, str) for x in source):
            if len(source) != len(methods):
                raise ValueError(f"{name} is {source!r}: pass one, or one for each of {methods}.")
            source = dict(zip(methods, source, strict=True))
        if isinstance(source, Mapping):
            if not source or not set(source) <= set(methods):
                raise ValueError(f"{name} has the methods {list(source)}: pass some of {methods}.")
            one = like.isel(method=0, drop=True)
            return _by_method({x: read_source(runs, source.get(x), name, one) for x in methods})
    if isinstance(source, str):
        if source not in runs.variables:
            raise ValueError(f"{name} is {source!r}: pass one of {list(runs.data_vars)}.")
        source = runs[source]
    found = source if isinstance(source, xr.DataArray) else None
    values = np.asarray(np.nan if source is None else source)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {values.dtype}: pass real numbers, or an output's name.")
    if found is None:
        found = xr.DataArray(values, dims=[f"{name}_dim_{i}" for i in range(values.ndim)])
    found = found.reset_coords(drop=True).astype(float)
    return found if like is None else _aligned(found, like, name)


def _aligned(found: xr.DataArray, like: xr.DataArray, name: str) -> xr.DataArray:
    """Give the axes that nobody named, such as `truth_dim_0`, the names of the estimate's."""
    strange = [axis for axis in found.dims if axis not in like.dims]
    if any("_dim_" not in str(axis) for axis in strange):
        raise ValueError(f"{name} has the axes {strange}, and estimate has {list(like.dims)}.")
    free = [x for x in like.dims[_first_axis(like) :] if x not in found.dims]
    if len(free) > len(strange) and "method" in free:
        free.remove("method")
    free = free[max(0, len(free) - len(strange)) :]
    if [found.sizes[axis] for axis in strange] != [like.sizes[axis] for axis in free]:
        raise ValueError(
            f"{name} has shape {found.shape}, and estimate has {dict(like.sizes)}: pass one "
            "number, an array shaped like the output, or a DataArray with named dimensions."
        )
    return found.rename(dict(zip(strange, free, strict=True))).reindex_like(like)


def _by_method(each: Mapping[str, xr.DataArray]) -> xr.DataArray:
    first = max(each.values(), key=np.ndim)
    parts = xr.broadcast(first, *(_aligned(x, first, k) if x.ndim else x for k, x in each.items()))
    stacked = xr.concat(parts[1:], pd.Index(list(each), name="method"))
    return stacked.transpose(*first.dims[: _first_axis(first)], "method", ...)


def _first_axis(values: xr.DataArray) -> int:
    """Where an output's own axes begin."""
    return values.dims.index("replication") + 1 if "replication" in values.dims else 0
