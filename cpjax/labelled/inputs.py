"""From a user's array, DataArray, DataFrame or Series to checked numbers and their labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.lazy import pd, xr
from cpjax.labelled.times import is_dated, time_index


def read(data: Any, name: str, *, allow_missing: bool = False) -> tuple[np.ndarray, Labels]:
    """A read-only float64 copy of `data`, time first, and its labels. `name` is for messages."""
    values, labels = _split(data, name)
    if not allow_missing:
        check_finite(values, labels, name)
    return values, labels


def read_like(
    data: Any, known: Labels, name: str, *, allow_missing: bool = False
) -> tuple[np.ndarray, Labels]:
    """`read` for new rows, whose modes and labels are put in the order of `known`.

    Whatever has no name or no labels, on either side, is matched by position. Labels that `known`
    lacks are dropped.
    """
    values, labels = _split(data, name, [mode.name for mode in known.modes])
    if len(labels.modes) != len(known.modes):
        raise _wrong_shape(name, values.shape, known)
    order = _mode_order(labels, known, name)
    values = values.transpose(0, *(1 + position for position in order))
    for axis, (position, mode) in enumerate(zip(order, known.modes, strict=True), start=1):
        given = labels.modes[position].index
        if given is not None and mode.index is not None and not given.equals(mode.index):
            values = values.take(_positions(given, mode, name), axis)
    if values.shape[1:] != known.shape:
        raise _wrong_shape(name, values.shape, known)
    if not allow_missing:
        check_finite(values, known.at(labels.time), name)
    return values, labels


def numbers(data: Any, name: str) -> np.ndarray:
    """`data` as a read-only float64 array that later changes to `data` do not reach."""
    if isinstance(data, jax.core.Tracer):
        raise ValueError(f"{name} is traced: under jit or vmap, use the functions of cpjax.core.")
    try:
        raw = np.asanyarray(data)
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


def check_finite(values: np.ndarray, labels: Labels | None, name: str) -> None:
    """Refuse NaN and infinity, naming the first."""
    finite = np.isfinite(values)
    if finite.all():
        return
    first = [int(i) for i in np.unravel_index(finite.argmin(), values.shape)]
    others = finite.size - np.count_nonzero(finite) - 1
    raise ValueError(
        f"{name}{first if labels is None else labels.place(first)} is {values[tuple(first)]}"
        + (f", and {others} more entries are NaN or infinite" if others else "")
        + ": fill such entries, or drop their rows or series."
    )


def _split(data: Any, name: str, modes: Sequence[str | None] = ()) -> tuple[np.ndarray, Labels]:
    if not isinstance(data, np.ndarray | jax.Array | list | tuple):
        if isinstance(data, xr.Dataset):
            raise ValueError(f"{name} is a Dataset: pass one variable, or {name}.to_dataarray().")
        if isinstance(data, xr.DataArray):
            return _split_xarray(data, name, modes)
        if isinstance(data, pd.DataFrame | pd.Series):
            return _split_pandas(data, name)
    values = numbers(data, name)
    _check_not_empty(values.shape, name)
    return values, Labels(Axis(len(values)), tuple(Axis(size) for size in values.shape[1:]))


def _split_xarray(
    data: xr.DataArray, name: str, modes: Sequence[str | None]
) -> tuple[np.ndarray, Labels]:
    _check_not_empty(data.shape, name)
    dims = [dim for dim in data.dims if dim not in modes] or list(data.dims)
    dated = [dim for dim in dims if is_dated(data.indexes.get(dim))]
    first = "time" if "time" in dims and dims[0] not in dated else (dated or dims)[0]
    data = data.transpose(first, ...)

    def axis(dim: Any) -> Axis:
        index = data.indexes[dim].to_flat_index() if dim in data.indexes else None
        along = {key: c for key, c in data.coords.items() if c.dims == (dim,) and key != dim}
        extras = {str(key): pd.Index(c.to_numpy(), tupleize_cols=False) for key, c in along.items()}
        if dim == first:
            return Axis(data.sizes[dim], str(dim), time_index(index), extras)
        _check_unique(index, name)
        return Axis(data.sizes[dim], str(dim), index, extras)

    time, *others = (axis(dim) for dim in data.dims)
    return numbers(data.to_numpy(), name), Labels(time, tuple(others), "xarray", _text(data.name))


def _split_pandas(data: pd.DataFrame | pd.Series, name: str) -> tuple[np.ndarray, Labels]:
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
                "or, if it is the time, make it the index with set_index."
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
    if math.prod(shape) != data.shape[1]:
        raise ValueError(
            f"{name} has {data.shape[1]} columns, but their levels make {math.prod(shape)} "
            f"combinations {tuple(shape)}: supply every combination, or keep one level with "
            f"{name}.columns = {name}.columns.to_flat_index()."
        )
    columns = pd.MultiIndex.from_product(levels).get_indexer(data.columns)
    values = numbers(values[:, np.argsort(columns)].reshape(len(data), *shape), name)
    return values, Labels(time, modes, "pandas", columns=tuple(columns.tolist()))


def _mode_order(given: Labels, known: Labels, name: str) -> Sequence[int]:
    """Where each known mode stands among the given ones."""
    found, wanted = ([mode.name for mode in labels.modes] for labels in (given, known))
    if None in found + wanted or len(found) == 1:
        return range(len(found))
    if set(found) != set(wanted):
        raise ValueError(f"{name} has the modes {found}, but {wanted} are needed: rename them.")
    return [found.index(mode) for mode in wanted]


def _positions(given: pd.Index, mode: Axis, name: str) -> np.ndarray:
    positions = given.get_indexer(mode.index)
    missing = mode.index[positions < 0].tolist()
    if missing:
        raise ValueError(
            f"{name} lacks {len(missing)} of the {mode.size} labels of {mode.name or 'its columns'}"
            f", such as {missing[:5]}: add them, or use the labels of the training data."
        )
    return positions


def _check_not_empty(shape: tuple[int, ...], name: str) -> None:
    if not shape or 0 in shape:
        raise ValueError(f"{name} has shape {shape}: pass one row or more, with time first.")


def _check_unique(index: pd.Index | None, name: str) -> None:
    if index is not None and not index.is_unique:
        label = index[index.duplicated()].tolist()[0]
        raise ValueError(f"{name} has the label {label!r} twice: rename or drop one.")


def _wrong_shape(name: str, shape: tuple[int, ...], known: Labels) -> ValueError:
    wanted = ", ".join(["rows", *map(str, known.shape)])
    cure = f"keep the time axis, as in {name}[-1:]" if shape == known.shape else "put time first"
    return ValueError(
        f"{name} has shape {shape}, but ({wanted}) is needed: pass the series of the training "
        f"data, and {cure}."
    )


def _text(name: Any) -> str | None:
    return None if name is None else str(name)
