"""Taking apart arrays, DataArrays, and the tables of pandas, polars and pyarrow."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np

from cpjax.checks import warn
from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.lazy import pd, xr
from cpjax.labelled.stamps import as_times, is_dated, time_index

Data = TypeVar("Data")

_PLAIN = np.ndarray | jax.Array | list | tuple
_TIME_NAME = re.compile(r"(?i)date|time|period|year|yyyymm(dd)?")
# Column levels that leave more of their combinations empty than this allows are not modes.
_SPARSEST = 4


def split(
    data: object, name: str, modes: Sequence[str | None] = (), *, allow_missing: bool = False
) -> tuple[np.ndarray, Labels]:
    """The numbers of `data`, time first, and its labels. No one of `modes` is taken for time."""
    if not isinstance(data, _PLAIN):
        data = as_pandas(data, name)
        if isinstance(data, xr.Dataset):
            raise ValueError(f"{name} is a Dataset: pass one variable, or {name}.to_dataarray().")
        if isinstance(data, xr.DataArray):
            return _split_xarray(data, name, modes)
        if isinstance(data, pd.DataFrame | pd.Series):
            return _split_pandas(data, name, allow_missing)
    values = numbers(data, name)
    _check_not_empty(values.shape, name)
    return values, Labels(Axis(len(values)), tuple(Axis(size) for size in values.shape[1:]))


def numbers(data: object, name: str) -> np.ndarray:
    """`data` as a read-only float64 array that later changes to `data` do not reach."""
    if isinstance(data, jax.core.Tracer):
        raise ValueError(f"{name} is traced: under jit or vmap, use the functions of cpjax.core.")
    try:
        raw = np.asanyarray(bare(data, name))
        if raw.dtype.kind in "cmMSU":
            raise TypeError(f"its type is {raw.dtype}")
        values = raw.astype(np.float64, order="C", copy=not isinstance(data, jax.Array))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not an array of real numbers ({error}): pass a numeric array, "
            "DataArray, DataFrame or Series."
        ) from error
    values = np.asarray(np.ma.filled(values, np.nan))
    values.flags.writeable = False
    return values


def unmasked(data: Data) -> Data | np.ndarray | list[object]:
    """`data` with NaN for its masked entries, however deep in lists they are."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if isinstance(data, list | tuple) and not set(map(type, data)) <= {int, float}:
        return [unmasked(item) for item in data]
    return data


def as_pandas(data: object, name: str, *, find_time: bool = True) -> object:
    """A table of polars, pyarrow or the like in pandas, indexed by its time. Others stay."""
    if isinstance(data, _PLAIN | float | int | np.generic) or data is None:
        return data
    if type(data).__module__.startswith(("pandas", "xarray")):
        return data
    import narwhals  # Arrays and pandas have no use for it.

    table = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(table, narwhals.LazyFrame):
        raise ValueError(f"{name} is a lazy table: pass {name}.collect().")
    if not isinstance(table, narwhals.DataFrame | narwhals.Series):
        return data

    def column(series: narwhals.Series) -> pd.Series:
        kind = series.dtype
        if kind.is_decimal() or (kind == narwhals.Boolean and series.null_count()):
            series = series.cast(narwhals.Float64)
        if isinstance(kind, narwhals.Datetime) and kind.time_zone:
            moments = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            return pd.Series(moments).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
        is_numpy = series.dtype.is_numeric() or kind.is_temporal()
        return pd.Series(series.to_numpy() if is_numpy else series.to_list())

    if isinstance(table, narwhals.Series):
        return column(table).rename(table.name or None)
    frame = pd.DataFrame({label: column(table[label]) for label in table.columns})
    if not find_time or frame.empty:
        return frame
    others = [label for label, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    dated = [label for label in others if as_times(time_index(pd.Index(frame[label]))) is not None]
    if dated or _counts_time(frame):
        return frame.set_index((dated or frame.columns)[0])
    return frame.set_index("__index_level_0__") if "__index_level_0__" in frame else frame


def bare(data: object, name: str) -> object:
    """`data` without masks, and its tables without their column of times."""
    if isinstance(data, list | tuple) and not set(map(type, data)) <= {int, float}:
        return [bare(item, name) for item in data]
    return unmasked(as_pandas(data, name))


def _counts_time(table: pd.DataFrame) -> bool:
    """Whether the first column has the name of a time, and whole numbers in order."""
    if table.shape[1] < 2 or not _TIME_NAME.fullmatch(str(table.columns[0])):
        return False
    first = pd.Index(table.iloc[:, 0])
    in_order = first.is_monotonic_increasing or first.is_monotonic_decreasing
    return first.dtype.kind in "iu" and first.is_unique and in_order


def _split_xarray(
    data: xr.DataArray, name: str, modes: Sequence[str | None]
) -> tuple[np.ndarray, Labels]:
    _check_not_empty(data.shape, name)
    dims = [dim for dim in data.dims if dim not in modes] or list(data.dims)
    dated = [dim for dim in dims if is_dated(data.indexes.get(dim))]
    first = "time" if "time" in dims and dims[0] not in dated else (dated or dims)[0]
    data = data.transpose(first, ...)

    def axis(dim: Hashable) -> Axis:
        index = data.indexes[dim].to_flat_index() if dim in data.indexes else None
        along = {key: c for key, c in data.coords.items() if c.dims == (dim,) and key != dim}
        extras = {str(key): pd.Index(c.to_numpy(), tupleize_cols=False) for key, c in along.items()}
        if dim == first:
            return Axis(data.sizes[dim], str(dim), time_index(index), extras)
        _check_unique(index, name)
        return Axis(data.sizes[dim], str(dim), index, extras)

    time, *others = (axis(dim) for dim in data.dims)
    return numbers(data.to_numpy(), name), Labels(time, tuple(others), "xarray", _text(data.name))


def _split_pandas(
    data: pd.DataFrame | pd.Series, name: str, allow_missing: bool
) -> tuple[np.ndarray, Labels]:
    _check_not_empty(data.shape, name)
    if data.index.nlevels > 1:
        raise ValueError(
            f"{name} has {data.index.nlevels} levels of rows: keep time there, and move the other "
            f"levels to the columns with {name}.unstack()."
        )
    for column, dtype in pd.DataFrame(data).infer_objects().dtypes.items():
        if dtype.kind not in "biuf":
            raise ValueError(
                f"{name}'s column {column!r} holds {dtype}, not real numbers: convert it, drop it "
                "or, if it is the time, make it the index with set_index. If it holds labels, "
                "cpjax.data.read_table makes it a mode."
            )
    if (
        isinstance(data, pd.DataFrame)
        and isinstance(data.index, pd.RangeIndex)
        and _counts_time(data)
    ):
        warn(
            UserWarning,
            f"{name}'s column {data.columns[0]!r} is taken as a series. If it is the time, make "
            "it the index with set_index.",
        )
    values = numbers(data.to_numpy(np.float64, na_value=np.nan), name)
    time = Axis(len(data), _text(data.index.name), time_index(data.index))
    if isinstance(data, pd.Series):
        return values, Labels(time, (), "pandas", _text(data.name))
    _check_unique(data.columns, name)
    levels = [data.columns.get_level_values(i).unique() for i in range(data.columns.nlevels)]
    modes = tuple(Axis(len(level), _text(level.name), level) for level in levels)
    if len(modes) == 1:
        return values, Labels(time, modes, "pandas")
    shape = [mode.size for mode in modes]
    if math.prod(shape) > data.shape[1] * (_SPARSEST if allow_missing else 1):
        raise ValueError(
            f"{name} has {data.shape[1]} columns, but their levels make {math.prod(shape)} "
            f"combinations {tuple(shape)}: supply every combination, or keep one level with "
            f"{name}.columns = {name}.columns.to_flat_index()."
        )
    columns = pd.MultiIndex.from_product(levels).get_indexer(data.columns)
    cells = np.full((len(data), math.prod(shape)), np.nan)
    cells[:, columns] = values
    values = numbers(cells.reshape(len(data), *shape), name)
    return values, Labels(time, modes, "pandas", columns=tuple(columns.tolist()))


def _check_not_empty(shape: tuple[int, ...], name: str) -> None:
    if not shape or 0 in shape:
        raise ValueError(f"{name} has shape {shape}: pass one row or more, with time first.")


def _check_unique(index: pd.Index | None, name: str) -> None:
    if index is not None and not index.is_unique:
        label = index[index.duplicated()].tolist()[0]
        raise ValueError(f"{name} has the label {label!r} twice: rename or drop one.")


def _text(name: Hashable) -> str | None:
    return None if name is None else str(name)
