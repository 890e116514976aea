"""From the rows of a table to a dense array."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cpjax.data.frequency import snapped, time_axis
from cpjax.data.grid import Grid
from cpjax.data.messages import check_choice, shown
from cpjax.data.numbers import NAValues, check_missing_codes, parse_numbers


def build_cube(
    grid: Grid,
    dates: pd.Index,
    modes: Mapping[str, int],
    columns: Sequence[int],
    *,
    decimal: str | None,
    na_values: NAValues,
    duplicates: str,
    gaps: str,
    max_cells: float,
) -> tuple[np.ndarray, dict[str, pd.Index]]:
    """The array `(time, modes..., columns)`, and the labels of all but its last axis."""
    check_choice("duplicates", duplicates, ["raise", "first", "last", "mean", "sum"])
    lines, dates = grid.lines, snapped(dates)
    axes = {"time": time_axis(dates, gaps)}
    positions = [axes["time"].get_indexer(dates)]
    for name, column in modes.items():
        cells = grid.column(column)
        if "" in cells:
            raise ValueError(f"Line {lines[cells.index('')]} has no {name!r}: fill in the label.")
        axes[name] = pd.Index(sorted(map(str, set(cells)), key=_natural))
        positions.append(axes[name].get_indexer(cells))
    shape = [len(labels) for labels in axes.values()]
    check_size({**dict(zip(axes, shape, strict=True)), "columns": len(columns)}, max_cells)

    def place(index: int) -> str:
        row, column = divmod(int(index), len(columns))
        return f"Line {lines[row]}, column {grid.header[columns[column]]!r},"

    cells = [row[column] for _, row in grid.rows for column in columns]
    values = parse_numbers(
        cells, place, decimal=decimal, separator=grid.separator, na_values=na_values
    )
    slots = np.ravel_multi_index(positions, shape)
    for axis, name in enumerate(modes, start=1):
        others = slots - positions[axis] * math.prod(shape[axis + 1 :])
        _check_spelling(axes[name], positions[axis], others, lines)
    series = (slots % math.prod(shape[1:]))[:, None] * len(columns) + np.arange(len(columns))
    check_missing_codes(values, series.ravel(), place, na_values)

    rows = pd.DataFrame(values.reshape(len(slots), -1), index=slots)
    if rows.index.has_duplicates:
        if duplicates == "raise":
            second = int(rows.index.duplicated().argmax())
            labels = [axis[at[second]] for axis, at in zip(axes.values(), positions, strict=True)]
            raise ValueError(
                f"Lines {lines[int(np.argmax(slots == slots[second]))]} and {lines[second]} are "
                f"duplicates: both are for {', '.join(map(shown, labels))}. If another column "
                "tells them apart, add it to modes=; if not, pass duplicates='first', 'last', "
                "'mean' or 'sum'."
            )
        groups = rows.groupby(level=0)
        rows = groups.agg(duplicates).where(groups.count() > 0)
    cube = np.full((math.prod(shape), len(columns)), np.nan)
    cube[rows.index] = rows.to_numpy()
    return cube.reshape(*shape, -1), axes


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


def _check_spelling(
    labels: pd.Index, chosen: np.ndarray, others: np.ndarray, lines: Sequence[int]
) -> None:
    """Refuse "US" beside "us", unless both have a row for the same date and other labels."""
    seen: dict[str, int] = {}
    for position, label in enumerate(labels):
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold(), position)
        if twin == position:
            continue
        first, second = chosen == twin, chosen == position
        if not np.isin(others[first], others[second]).any():
            raise ValueError(
                f"Line {lines[first.argmax()]} has {labels[twin]!r} and line "
                f"{lines[second.argmax()]} has {label!r}, which seem to be one label: spell them "
                "alike, or make them differ by more than letter case."
            )


def _natural(label: str) -> tuple[float, list[str | int], str]:
    """A sort key that puts 2 before 10, and "s2" before "s10"."""
    number = float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else math.inf
    parts = re.split(r"(\d+)", label.casefold())
    return number, [int(part) if i % 2 else part for i, part in enumerate(parts)], label
