"""One file's table as an array, whether its dates run down or across."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.across import label_columns, read_across, unpacked
from cpjax.data.cells import Column
from cpjax.data.columns import report_constants, value_columns, without_metadata
from cpjax.data.cube import Cube, Records, build_cube, check_size
from cpjax.data.dates import Bound, between, parse_dates
from cpjax.data.frequency import without_drift
from cpjax.data.grid import Grid, read_grid
from cpjax.data.headers import HeaderModes, depth_of, header_of, layout, names_of
from cpjax.data.messages import listed, report
from cpjax.data.numbers import NAValues, parse_numbers
from cpjax.data.parts import NAMED_PART, are_years, joined, of_frequency
from cpjax.data.sources import Sheet


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `read_table` that say how to read a table."""

    times: list[str]
    modes: list[str]
    value: str | Sequence[str] | None
    header_modes: HeaderModes
    header_sep: str
    na_values: NAValues
    duplicates: str
    gaps: str
    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    max_cells: int
    table: int | str | None
    dates_across: bool
    start: Bound
    end: Bound
    frequency: str | None

    def __post_init__(self) -> None:
        named = [*self.times, *self.modes, *self.values]
        if not self.times or not all(isinstance(name, str) for name in named):
            raise ValueError(f"time, modes and value must be names of columns, not {named}.")
        if len(set(named)) < len(named) - max(self.times.count("") - 1, 0):
            raise ValueError(f"time, modes and value must name different columns, not {named}.")

    @property
    def values(self) -> list[str]:
        """The columns of numbers that are named."""
        return [] if self.value is None else names_of(self.value)


def read_array(sheets: Iterable[Sheet], request: Request) -> tuple[xr.DataArray, str | None]:
    """The array with its gaps, and what to say if a mistake seems to have caused them."""
    return (_across if request.dates_across else _down)(sheets, request)


def _down(sheets: Iterable[Sheet], request: Request) -> tuple[xr.DataArray, str | None]:
    labels, count = [*request.times, *request.modes], len(request.times)
    cure = "Name the columns with time=, modes= and value=."
    grid = read_grid(sheets, [[name] for name in labels], request.values, cure, request.table)
    taken = grid.find(labels)
    if count == 1 and _has_unnamed_part(grid, taken):
        taken, count = [taken[0], taken[0] + 1, *taken[1:]], 2
    columns = grid.find(request.values) if request.values else value_columns(grid, taken)
    is_long = isinstance(request.value, str) or (
        request.value is None and request.modes and len(columns) == 1
    )
    columns = columns if request.values else without_metadata(grid, columns)
    names = [grid.header[at] for at in columns]
    depth = depth_of(names, request.header_modes, request.header_sep)
    header = header_of(grid, columns, taken[0], depth)
    if request.values and len(header.rows) == 1:
        header = header._replace(rows=[request.values])

    cells = joined(
        [grid.header[at] for at in taken[:count]], [grid.column(at) for at in taken[:count]]
    )
    dates, kept = _dates(grid, cells, grid.lines, request)
    when = cells.codes
    if not kept.all():
        grid, when = (
            grid._replace(rows=grid.rows[kept[when]]),
            (np.cumsum(kept) - 1)[when[kept[when]]],
        )
    modes = {name: grid.column(at) for name, at in zip(request.modes, taken[count:], strict=True)}
    values = _numbers(grid, columns, request)
    records = Records(dates, when, modes, values, grid.lines, grid.places(columns), grid.repeats)
    cube = _cube(records, request)
    if is_long:
        return _array(cube.values[..., 0], cube.axes, {}, header.rows[0][0]), cube.doubt
    if modes and not request.values:
        report_constants(names, cube.values)

    axes, slots = layout(header, request.header_modes, request.header_sep)
    check_size({name: len(index) for name, index in (cube.axes | axes).items()}, request.max_cells)
    shape = [len(index) for index in axes.values()]
    placed = np.full((*cube.values.shape[:-1], math.prod(shape)), np.nan)
    placed[..., slots] = cube.values
    data = _array(placed.reshape(*placed.shape[:-1], *shape), cube.axes, axes, None)
    if header.spare and len(axes) == 1:
        report(
            f"The header has another row ({listed(header.spare)}), which the columns do not need "
            "to be told apart. It is kept as the coordinate 'label'. To make it a mode, name both "
            "rows in header_modes=."
        )
        data = data.assign_coords(label=(data.dims[-1], np.array(header.spare)[np.argsort(slots)]))
    return data, cube.doubt


def _across(sheets: Iterable[Sheet], request: Request) -> tuple[xr.DataArray, str | None]:
    grid, dated = read_across(sheets, request.table)
    positions = label_columns(grid, dated, request.modes)
    if request.values:
        dated = {at: dated.get(at, grid.header[at]) for at in grid.find(request.values)}
    cells = Column.of(np.arange(len(dated)), list(dated.values()))
    line = grid.cells.lines[max(np.searchsorted(grid.cells.lines, grid.lines[0]) - 1, 0)]
    dates, kept = _dates(grid, cells, np.full(len(dated), line), request)
    columns = [at for at, code in zip(dated, cells.codes, strict=True) if kept[code]]
    when = (np.cumsum(kept) - 1)[cells.codes[kept[cells.codes]]]
    modes = unpacked({name: grid.column(at) for name, at in positions.items()})
    records = Records(
        dates,
        np.tile(when, len(grid.rows)),
        {name: mode._replace(codes=mode.codes.repeat(len(when))) for name, mode in modes.items()},
        _numbers(grid, columns, request).reshape(-1, 1),
        grid.lines.repeat(len(when)),
        grid.places(columns),
        grid.repeats,
    )
    cube = _cube(records, request)
    return _array(cube.values[..., 0], cube.axes, {}, None), cube.doubt


def _has_unnamed_part(grid: Grid, taken: list[int]) -> bool:
    """Whether the dates are years, and an unnamed column after them names months or quarters."""
    at = taken[0] + 1
    if at in taken or at >= len(grid.header) or grid.header[at]:
        return False
    parts = grid.column(at).texts
    return are_years(grid.column(at - 1)) and all(map(NAMED_PART.fullmatch, parts))


def _dates(
    grid: Grid, cells: Column, lines: np.ndarray, request: Request
) -> tuple[pd.Index, np.ndarray]:
    """The dates that are asked for, and which of `cells.texts` they are."""
    texts, kept = of_frequency(cells, request.frequency)
    rows = kept[cells.codes]
    chosen = Column((np.cumsum(kept) - 1)[cells.codes[rows]], list(itertools.compress(texts, kept)))
    form = grid.cells.date_format(request.date_format)
    dates = parse_dates(chosen, lines[rows], dayfirst=request.dayfirst, date_format=form)
    dates = dates if request.gaps == "ignore" else without_drift(dates)
    kept[kept] = within = between(dates, request.start, request.end)
    return dates[within], kept


def _numbers(grid: Grid, columns: Sequence[int], request: Request) -> np.ndarray:
    return parse_numbers(
        grid.cells,
        grid.rows,
        columns,
        grid.places(columns),
        decimal=request.decimal,
        na_values=request.na_values,
    )


def _cube(records: Records, request: Request) -> Cube:
    if "time" in records.labels:
        raise ValueError("The dimensions repeat the name 'time': rename that column.")
    return build_cube(
        records,
        na_values=request.na_values,
        duplicates=request.duplicates,
        gaps=request.gaps,
        max_cells=request.max_cells,
    )


def _array(
    values: np.ndarray, rows: dict[str, pd.Index], header: dict[str, pd.Index], name: str | None
) -> xr.DataArray:
    dims = [*rows, *header]
    if len(set(dims)) < len(dims):
        raise ValueError(f"The dimensions {dims} repeat a name: change modes or header_modes.")
    return xr.DataArray(values, rows | header, dims, name)
