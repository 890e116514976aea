"""The names and labels of a data set, kept apart from its numbers and put back on results."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from cpjax.checks import warn
from cpjax.labelled.lazy import pd, xr


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Time, or one mode.

    Attributes:
        size: The length.
        name: The name, if the data gave one.
        index: The labels as a pandas index, if the data gave any.
        extras: Further coordinates along the axis, such as each series' group, as indexes.
    """

    size: int
    name: str | None = None
    index: pd.Index = None
    extras: Mapping[str, pd.Index] = dataclasses.field(default_factory=dict)

    def __getitem__(self, rows: slice) -> Axis:
        index = None if self.index is None else self.index[rows]
        extras = {name: values[rows] for name, values in self.extras.items()}
        return Axis(len(range(self.size)[rows]), self.name, index, extras)

    def renamed(self, name: str) -> Axis:
        """The same axis under another name."""
        return dataclasses.replace(self, name=name)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """All that is needed to give an array the form in which a data set came.

    Attributes:
        time: The first axis.
        modes: The other axes; none for a single series.
        container: The kind of object.
        name: The name of a DataArray or a Series.
        columns: For a DataFrame with several levels of columns, each column's position in a
            flattened row.
    """

    time: Axis
    modes: tuple[Axis, ...]
    container: Literal["numpy", "xarray", "pandas"] = "numpy"
    name: str | None = None
    columns: tuple[int, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(mode.size for mode in self.modes)

    def at(self, time: Axis) -> Labels:
        """The same modes at other times."""
        return dataclasses.replace(self, time=time)

    def wrap(self, values: np.ndarray, time: Axis | None = None) -> Any:
        """`values` in the data's container, at the data's times or at those of `time`."""
        time = self.time if time is None else time
        values = values.reshape(time.size, *self.shape)
        if self.container == "numpy":
            return values
        if self.container == "xarray":
            time = time.renamed(time.name or self.time.name or "time")
            return data_array(values, [time, *self.modes], self.name)
        rows = _pandas_index(time)
        if not self.modes:
            return pd.Series(values, rows, name=self.name)
        if self.columns is None:
            return pd.DataFrame(values, rows, _pandas_index(self.modes[0]))
        cells = pd.MultiIndex.from_product([_pandas_index(mode) for mode in self.modes])
        order = list(self.columns)
        return pd.DataFrame(values.reshape(time.size, -1)[:, order], rows, cells[order])

    def place(self, position: Sequence[int]) -> str:
        """An entry's position for a message, with its labels if it has any."""
        axes = zip((self.time, *self.modes), position, strict=False)
        labels = [str(axis.index[i]) for axis, i in axes if axis.index is not None]
        numbers = ", ".join(str(i) for i in position)
        return f"[{numbers}]" + (f" ({', '.join(labels)})" if labels else "")


def data_array(values: np.ndarray, axes: Sequence[Axis], name: str | None = None) -> xr.DataArray:
    """A DataArray over named `axes`. An extra whose name is taken gets its axis's as a prefix."""
    uses = Counter(name for axis in axes for name in (axis.name, *axis.extras))
    coords = {axis.name: (axis.name, axis.index) for axis in axes if axis.index is not None}
    for axis in axes:
        for extra, labels in axis.extras.items():
            key = extra if uses[extra] == 1 else f"{axis.name}_{extra}"
            coords[key] = (axis.name, np.asarray(labels))
    return xr.DataArray(values, coords, [axis.name for axis in axes], name)


def counted(name: str, size: int, first: int = 0) -> Axis:
    """An axis labelled by consecutive integers."""
    return Axis(size, name, pd.RangeIndex(first, first + size))


def warn_if_labels(positions: Sequence[int], modes: Sequence[Axis], name: str) -> None:
    """Warn if a tuple of positions could have been meant as labels, which pick another series."""
    if len(positions) != len(modes):
        return
    pairs = list(zip(modes, positions, strict=True))
    for mode, at in pairs:
        if mode.index is None or not -mode.size <= at < mode.size:
            continue
        labels = [str(label).removesuffix(".0") for label in mode.index]
        if str(at) in labels and labels[at] != str(at):
            meant = {axis.name: int(number) for axis, number in pairs}
            warn(
                UserWarning,
                f"{name}={tuple(positions)} counts positions from 0, so {at} picks the "
                f"{mode.name} labelled {labels[at]}. To choose by label, pass a dict: {meant}.",
            )
            return


def _pandas_index(axis: Axis) -> pd.Index:
    return (pd.RangeIndex(axis.size) if axis.index is None else axis.index).rename(axis.name)
