"""Long and wide tables."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.cube import build_cube, check_size
from cpjax.data.dates import parse_dates
from cpjax.data.grid import Grid, data_rows, key, naming, read_grid, value_columns
from cpjax.data.missing import handle_missing
from cpjax.data.numbers import NAValues

HeaderModes = str | Sequence[str] | Mapping[str, Sequence[Any]]


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] = "date",
    modes: str | Sequence[str] = (),
    value: str | Sequence[str] | None = None,
    header_modes: HeaderModes = "series",
    header_sep: str = "_",
    missing: str | Sequence[str] = "raise",
    na_values: NAValues = None,
    duplicates: str = "raise",
    gaps: str = "raise",
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    max_cells: int = 100_000_000,
) -> xr.DataArray:
    """Read a long or wide table from CSV, TSV or xlsx.

    A long table has its labels in the `modes` columns and its numbers in one `value` column. A
    wide table has a column for each series. A table can be both. Column names match in any
    letter case. The separator, the header row and the form of dates and numbers are detected.

    Args:
        path: The file.
        time: The column of dates, or of period numbers. `""` is an unnamed first column. A list
            such as `["year", "month"]` or `["year", "quarter"]` joins several, the year first.
        modes: The columns of labels. Labels are sorted, so the order of rows does not matter.
        value: The column of numbers, or a list of columns, which become a last mode. By default,
            every other column that has numbers.
        header_modes: The name of that last mode. Several names split each header at
            `header_sep`. A mapping from names to labels lays out the columns in row-major order.
        header_sep: What joins the labels in a header such as `north_ozone`.
        missing: The policy for missing values: see `handle_missing`.
        na_values: Further marks of a missing value, besides an empty cell, `NA` and the like. By
            default a likely code, such as -99.99, is an error; `[]` reads it as a number, and
            other marks leave a warning.
        duplicates: For rows with the same date and labels: `"raise"`, `"first"`, `"last"`,
            `"mean"` or `"sum"`.
        gaps: For periods that have no row: `"raise"`, `"fill"` to add them as missing values, or
            `"ignore"` to take the rows as consecutive.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the dates do not tell.
        date_format: A `strptime` format, or `"excel"` for a spreadsheet's day numbers.
        decimal: `"."` or `","`. Needed only if the numbers do not tell.
        encoding: Needed only for a code page other than Western European.
        sheet: The name of a workbook's sheet. Needed only if several have the columns.
        max_cells: The largest array to build. The default takes 800 MB.

    Returns:
        An array with dimensions `("time", *modes, *header_modes)`, in time order.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the place, and the
            argument that settles it.
    """
    path, times, modes = Path(path), _names(time), _names(modes)
    named = [*times, *modes, *_names(value or ())]
    if len(set(named)) < len(named):
        raise ValueError(f"time, modes and value must name different columns, not {named}.")
    with naming(path):
        cure = "Name the columns with time=, modes= and value=."
        grid = read_grid(path, [[name] for name in named], cure, encoding=encoding, sheet=sheet)
        positions = [grid.find(name) for name in named]
        grid = data_rows(grid, positions[0])
        columns = positions[len(times) + len(modes) :] or value_columns(grid, positions)
        cells = _date_cells(grid, positions[: len(times)])
        dates = parse_dates(cells, grid.lines, dayfirst=dayfirst, date_format=date_format)
        cube, axes = build_cube(
            grid,
            dates,
            dict(zip(modes, positions[len(times) :], strict=False)),
            columns,
            decimal=decimal,
            na_values=na_values,
            duplicates=duplicates,
            gaps=gaps,
            max_cells=max_cells,
        )
        headers = _names(value or [str(grid.header[column]) for column in columns])
        is_long = isinstance(value, str) or (value is None and bool(modes) and len(columns) == 1)
        header_axes, slots = ({}, [0]) if is_long else _layout(headers, header_modes, header_sep)
        dims = ["time", *modes, *header_axes]
        if len(set(dims)) < len(dims):
            raise ValueError(f"The dimensions {dims} repeat a name: change modes or header_modes.")
        axes |= header_axes
        check_size({name: len(labels) for name, labels in axes.items()}, max_cells)
        values = np.full((*cube.shape[:-1], math.prod(map(len, header_axes.values()))), np.nan)
        values[..., slots] = cube
        data = xr.DataArray(
            values.reshape([len(labels) for labels in axes.values()]),
            coords=axes,
            dims=dims,
            name=headers[0] if is_long else None,
        )
        return handle_missing(data, missing)


def _names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _date_cells(grid: Grid, positions: Sequence[int]) -> list[str]:
    """Each row's date as one text. A bare number after the year is what its column's name says."""
    place = {"year": 0, "day": 2}
    positions = sorted(positions, key=lambda at: place.get(key(grid.header[at]), 1))
    year, *parts = (grid.column(position) for position in positions)
    for position, part in zip(positions[1:], parts, strict=True):
        name = key(grid.header[position])
        letter = {"q": "Q", "w": "W"}.get(name[:1], "")
        if not (letter or name.startswith(("m", "d"))) and all(map(str.isdigit, part)):
            raise ValueError(
                f"The column {name!r} does not say which part of a date it numbers: call it "
                "'quarter', 'month', 'week' or 'day'."
            )
        part[:] = [letter + cell if cell.isdigit() else cell for cell in part]
    return [" ".join(cells) for cells in zip(year, *parts, strict=True)]


def _layout(
    headers: list[str], modes: HeaderModes, separator: str
) -> tuple[dict[str, pd.Index], list[int]]:
    """The labels of the modes in the header, and the row-major position of each column."""
    if isinstance(modes, Mapping):
        axes = {name: pd.Index(labels) for name, labels in modes.items()}
        cells = math.prod(map(len, axes.values()))
        if cells != len(headers):
            raise ValueError(
                f"header_modes has labels for {cells} columns, and there are {len(headers)}: "
                "change the labels, or choose the columns with value=."
            )
        return axes, list(range(cells))
    names = _names(modes)
    parts = [[part.strip() for part in h.split(separator, len(names) - 1)] for h in headers]
    for header, labels in zip(headers, parts, strict=True):
        if len(labels) != len(names):
            raise ValueError(
                f"The column {header!r} does not split into {names} at {separator!r}: change "
                "header_sep, or choose the columns with value=."
            )
        if parts.count(labels) > 1:
            raise ValueError(f"Several columns have the labels {labels}: rename them.")
    codes, axes_labels = zip(
        *(pd.Index(p).factorize() for p in zip(*parts, strict=True)), strict=True
    )
    slots = np.ravel_multi_index(codes, [len(labels) for labels in axes_labels])
    return dict(zip(names, axes_labels, strict=True)), slots.tolist()
