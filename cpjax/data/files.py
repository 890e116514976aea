"""Several files as one mode."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from cpjax.data.cube import check_size
from cpjax.data.frequency import calendar, months_apart, time_axis
from cpjax.data.sources import Source


def by_label(sources: Sequence[Source] | Mapping[str, Source]) -> Mapping[str, Source]:
    """The sources under their labels: a dict's keys, or the files' names without suffixes."""
    if not sources:
        raise ValueError("path has no files: check the folder and the pattern that listed them.")
    if isinstance(sources, Mapping):
        return sources
    paths = [s if isinstance(s, str | os.PathLike) else getattr(s, "name", None) for s in sources]
    labels = [
        Path(Path(p).name.removesuffix(".gz")).stem
        for p in paths
        if isinstance(p, str | os.PathLike)
    ]
    if len(set(labels)) < len(sources):
        raise ValueError("The files lack distinct names: pass a dict of them by label.")
    return dict(zip(labels, sources, strict=True))


def combined(
    parts: Mapping[str, xr.DataArray], name: str, gaps: str, max_cells: int
) -> xr.DataArray:
    """The arrays along a new first mode, with NaN where one lacks a period or a label."""
    (first, model), *_ = parts.items()
    if name in model.dims:
        raise ValueError(f"The dimensions {model.dims} have {name!r}: pass another file_mode=.")
    spacings = {label: _spacing(part.get_index("time")) for label, part in parts.items()}
    known = {label: spacing for label, spacing in spacings.items() if spacing}
    for label, part in parts.items():
        if part.dims != model.dims:
            raise ValueError(
                f"{label} has the dimensions {part.dims} and {first} has {model.dims}: pass "
                "files of one layout, or name the columns with value=."
            )
        if part["time"].dtype.kind != model["time"].dtype.kind or (
            label in known and known[label] != next(iter(known.values()))
        ):
            raise ValueError(
                f"{label} and {next(iter(known), first)} differ in frequency: read them apart, "
                "and fold the faster one."
            )
    arrays = [part.reset_coords(drop=True) for part in parts.values()]
    days = {
        bool((a["time"].dt.day == 1).all()) for a in arrays if months_apart(a.get_index("time"))
    }
    if len(days) > 1:  # Some files date a month by its first day, and others by its last.
        arrays = [
            a.assign_coords(time=a.get_index("time").to_period("M").to_timestamp()) for a in arrays
        ]
    last = model.dims[-1]
    if (
        model.ndim > 1
        and all(a.sizes[last] == 1 for a in arrays)
        and len({a[last].item() for a in arrays}) > 1
    ):
        arrays = [a.isel({last: 0}, drop=True) for a in arrays]  # Each file is one series.
    axes = {
        dim: functools.reduce(pd.Index.append, (a.get_index(dim) for a in arrays)).unique()
        for dim in arrays[0].dims
    }
    axes["time"] = time_axis(axes["time"], gaps)
    check_size(
        {name: len(arrays)} | {str(dim): len(index) for dim, index in axes.items()}, max_cells
    )
    data = xr.concat([a.reindex(axes) for a in arrays], pd.Index(list(parts), name=name))
    data = data.assign_coords(time=axes["time"]).transpose("time", name, ...)
    return data if len({a.name for a in arrays}) == 1 else data.rename(None)


def _spacing(time: pd.Index) -> object:
    even = calendar(time)
    if even is None or len(even) < 2:
        return None
    return months_apart(even) or (even[1:] - even[:-1]).min()
