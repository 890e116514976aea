"""From the rows of a table to a dense array."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpjax.data.cells import Column
from cpjax.data.frequency import snapped, time_axis
from cpjax.data.messages import check_choice, report, shown
from cpjax.data.numbers import NAValues
from cpjax.data.suspects import cause_of_gaps, check_letter_case, check_missing_codes


class Records(NamedTuple):
    """Rows that each have a date, a label for each mode, and some values.

    Attributes:
        dates: Dates, of which row `i` has `dates[when[i]]`.
        when: See `dates`.
        labels: By the name of the mode.
        values: A column for each series of the header.
        lines: Each row's line number.
        place: Where in the file a flat index of `values` is.
        repeats: The lines at which the header comes again.
    """

    dates: pd.Index
    when: np.ndarray
    labels: Mapping[str, Column]
    values: np.ndarray
    lines: np.ndarray
    place: Callable[[int], str]
    repeats: Sequence[int] = ()


class Cube(NamedTuple):
    """An array `(time, modes..., columns)`, its labels but for the last axis, and any doubt."""

    values: np.ndarray
    axes: dict[str, pd.Index]
    doubt: str | None


def build_cube(
    records: Records, *, na_values: NAValues, duplicates: str, gaps: str, max_cells: float
) -> Cube:
    """Put each record in its place."""
    check_choice("duplicates", duplicates, ["raise", "first", "last", "mean", "sum"])
    lines, values, dates = records.lines, records.values, snapped(records.dates)
    axes = {"time": time_axis(dates, gaps, lambda at: lines[(dates == at)[records.when]][0])}
    positions = [axes["time"].get_indexer(dates)[records.when]]
    for name, column in records.labels.items():
        if "" in column.texts:
            line = lines[np.argmax(column.codes == column.texts.index(""))]
            raise ValueError(f"Line {line} has no {name!r}: fill in the label.")
        axes[name] = pd.Index(sorted(column.texts, key=_natural))
        positions.append(axes[name].get_indexer(column.texts)[column.codes])
    shape = [len(labels) for labels in axes.values()]
    check_size({**dict(zip(axes, shape, strict=True)), "columns": values.shape[1]}, max_cells)

    slots = np.ravel_multi_index(positions, shape)
    taken = np.zeros(math.prod(shape), bool)
    taken[slots] = True

    def others(axis: int) -> np.ndarray:
        return slots - positions[axis] * math.prod(shape[axis + 1 :])

    doubt = None
    for axis, name in enumerate(records.labels, start=1):
        mode = axes[name], positions[axis], functools.partial(others, axis), lines
        check_letter_case(*mode)
        if not taken.all():
            doubt = doubt or cause_of_gaps(name, *mode)
    check_missing_codes(values, positions[1:], records.place, na_values)

    if np.count_nonzero(taken) < len(slots):
        where = list(zip(axes.values(), positions, strict=True))
        _check_duplicates(records, slots, where, duplicates)
        groups = pd.DataFrame(values, index=slots).groupby(level=0)
        merged = groups.agg(duplicates).where(groups.count() > 0)
        slots, values = merged.index, merged.to_numpy()
    cube = np.full((len(taken), values.shape[1]), np.nan)
    cube[slots] = values
    return Cube(cube.reshape(*shape, -1), axes, doubt)


def check_size(sizes: Mapping[str, int], max_cells: float) -> None:
    """Refuse an array that is too large, before it is allocated."""
    cells = math.prod(sizes.values())
    if cells > max_cells:
        product = " x ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
        raise ValueError(
            f"The array would have {product} = {cells:,} cells, more than max_cells="
            f"{max_cells:,.0f}. Check that no mode is a column of values or of row numbers, or "
            "raise max_cells."
        )


def _check_duplicates(
    records: Records, slots: np.ndarray, where: list[tuple[pd.Index, np.ndarray]], policy: str
) -> None:
    second = int(pd.Index(slots).duplicated().argmax())
    lines = records.lines[np.argmax(slots == slots[second])], records.lines[second]
    labels = ", ".join(shown(axis[at[second]]) for axis, at in where)
    cause = f"Lines {lines[0]} and {lines[1]} are duplicates: both are for {labels}."
    repeats = [line for line in records.repeats if lines[0] < line < lines[1]]
    if repeats:
        cause += (
            f" The header comes again at line {repeats[0]}: if that starts another table, choose "
            "one with table=0, table=1 and so on."
        )
    if policy == "raise":
        raise ValueError(
            f"{cause} If another column tells them apart, add it to modes=; if not, pass "
            "duplicates='first', 'last', 'mean' or 'sum'."
        )
    if repeats:
        report(f"{cause} They were merged by duplicates={policy!r}.")


def _natural(label: str) -> tuple[float, list[str | int], str]:
    """A sort key that puts 2 before 10, and "s2" before "s10"."""
    number = float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else math.inf
    parts = re.split(r"(\d+)", label.casefold())
    return number, [int(part) if i % 2 else part for i, part in enumerate(parts)], label
