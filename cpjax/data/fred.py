"""FRED-MD and FRED-QD (McCracken and Ng)."""

import os
import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from cpjax.data.cells import cell, key
from cpjax.data.columns import value_columns
from cpjax.data.cube import Records, build_cube
from cpjax.data.dates import Bound, between, parse_dates
from cpjax.data.frequency import months_apart
from cpjax.data.grid import Grid, read_grid
from cpjax.data.headers import header_of
from cpjax.data.messages import listed, naming, report, shown
from cpjax.data.missing import handle_missing, policies_of
from cpjax.data.numbers import NAValues, parse_numbers
from cpjax.data.sources import Source, name_of, sheets

Codes = Mapping[str, int] | str | os.PathLike[str]

_TIME = ["sasdate", "date", "observation_date"]
_CODE_ROWS = {"transform", "tcode", "tcodes"}
# Each transform code, as whether it takes logs, and how many differences.
_TRANSFORMS = {1: (0, 0), 2: (0, 1), 3: (0, 2), 4: (1, 0), 5: (1, 1), 6: (1, 2), 7: (0, 1)}


def read_fred(
    path: Source,
    *,
    transform: bool = True,
    codes: Codes | Sequence[Codes] | None = None,
    start: Bound = None,
    end: Bound = None,
    missing: str | Sequence[str] = "keep",
    na_values: NAValues = None,
    duplicates: str = "raise",
    gaps: str = "raise",
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.DataArray:
    """Read any vintage of FRED-MD or FRED-QD.

    The transform codes are 1 for none, 2 and 3 for the first and second difference, 4 for the
    log, 5 and 6 for its first and second difference, and 7 for the difference of the growth rate.

    Args:
        path: The publisher's file, or a copy that a spreadsheet saved; or an open file.
        transform: Whether to apply each series' code.
        codes: Codes by series, which override the file's. Or the path of another vintage, whose
            codes stand in for absent and unknown ones. Or a list of both kinds.
        start: The first period to keep, such as `1967`, `"1967-04"` or `"1967Q2"`. The cut
            follows the transform.
        end: The last period to keep.
        missing: The policy for missing values between `start` and `end`: see `handle_missing`.
            Every vintage has some, so they are kept by default; a fit names them and stops.
            `"drop"` first cuts the file's first periods, which differencing leaves empty.
        na_values: As in `read_table`.
        duplicates: As in `read_table`.
        gaps: As in `read_table`.
        dayfirst: As in `read_table`.
        date_format: As in `read_table`.
        decimal: As in `read_table`.
        encoding: As in `read_table`.
        sheet: As in `read_table`.

    Returns:
        An array with dimensions `("time", "series")`. A month or a quarter is dated by its first
        day, so that FRED-QD lines up with FRED-MD folded into quarters.

    Raises:
        ValueError: If a code is absent, unknown or impossible, or the file is ambiguous.
    """
    with naming(name_of(path)):
        grid, time, found = _read(path, encoding, sheet, decimal)
        columns, cells = value_columns(grid, [time]), grid.column(time)
        names = header_of(grid, columns, time).rows[0]
        date_format = grid.cells.date_format(date_format)
        dates = parse_dates(
            cells, grid.lines, dayfirst=dayfirst, date_format=date_format, monthly=True
        )
        step = months_apart(dates)
        if step not in (1, 3):
            raise ValueError(
                f"The dates ({listed(dates.unique())}) are neither monthly nor quarterly: check "
                "dayfirst= and date_format=, or use read_table."
            )
        dates, place = (
            dates.to_period("M" if step == 1 else "Q").to_timestamp(),
            grid.places(columns),
        )
        table = parse_numbers(
            grid.cells, grid.rows, columns, place, decimal=decimal, na_values=na_values
        )
        records = Records(dates, cells.codes, {}, table, grid.lines, place, grid.repeats)
        values, axes, _ = build_cube(
            records, na_values=na_values, duplicates=duplicates, gaps=gaps, max_cells=np.inf
        )
        data = xr.DataArray(values, coords={**axes, "series": names}, dims=("time", "series"))
        chosen = _choose_codes(names, found, codes or ()) if transform else []
        if transform:
            series = [_transformed(data[:, i], code) for i, code in enumerate(chosen)]
            data = data.copy(data=np.column_stack(series))
        kept = np.flatnonzero(between(axes["time"], start, end))
        lost = max((_TRANSFORMS[code][1] + (code == 7) for code in chosen), default=0)
        if "drop" in policies_of(missing) and kept[0] == 0 and 0 < lost < len(kept):
            report(
                f"The data start at {shown(axes['time'][lost])}, since differencing leaves the "
                "periods before it empty."
            )
            kept = kept[lost:]
        return handle_missing(data[kept[0] : kept[-1] + 1], missing)


def _read(
    path: Source, encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> tuple[Grid, int, dict[str, str]]:
    """The table, the position of its dates, and its codes as text."""
    cure = "Use read_table for files other than FRED-MD and FRED-QD."
    grid = read_grid(sheets(path, encoding, sheet, decimal, _TIME[0]), [_TIME], [], cure)
    time = next(i for i, name in enumerate(grid.header) if key(name) in _TIME)
    rows = [row for row in grid.notes if key(cell(row, time)).rstrip(": ") in _CODE_ROWS]
    return grid, time, dict(zip(map(key, grid.header), rows[-1], strict=False)) if rows else {}


def _code(text: object) -> int | None:
    match = re.fullmatch(r"([1-7])([.,]0*)?(e\+?0+)?", str(text), re.IGNORECASE)
    return int(match[1]) if match else None


def _choose_codes(
    names: list[str], found: Mapping[str, object], given: Codes | Sequence[Codes]
) -> list[int]:
    for source in [given] if isinstance(given, Mapping | str | os.PathLike) else given:
        if isinstance(source, Mapping):
            if strangers := [name for name in source if key(name) not in map(key, names)]:
                raise ValueError(f"codes names {listed(strangers)}, which the file does not have.")
            found = {**found, **{key(name): code for name, code in source.items()}}
        else:
            with naming(name_of(source)):
                spare = _read(source)[2]
            found = {**found, **{k: code for k, code in spare.items() if not _code(found.get(k))}}
    codes = [_code(found.get(key(name))) for name in names]
    if bad := [name for name, code in zip(names, codes, strict=True) if code is None]:
        described = listed(f"{name} has {found.get(key(name), '') or 'none'}" for name in bad)
        cause = f"A transform code must be 1 to 7, but {described}"
        raise ValueError(
            f"{cause if found else 'There is no row of transform codes'}. Pass "
            f"codes={{{bad[0]!r}: ...}}, or the path of another vintage, or a list of both; or "
            "pass transform=False."
        )
    return [code for code in codes if code is not None]


def _transformed(series: xr.DataArray, code: int) -> np.ndarray:
    x = series.to_numpy()
    logs, differences = _TRANSFORMS[code]
    impossible = x <= 0 if logs else (x[:-1] == 0) & (code == 7)
    if impossible.any():
        name, row = series["series"].item(), int(impossible.argmax())
        raise ValueError(
            f"{name} is {x[row]:g} at {shown(series.get_index('time')[row])}, and its transform "
            f"code {code} {'takes the log' if logs else 'divides by it'}: pass another code, as "
            f"in codes={{{name!r}: 2}}."
        )
    if code == 7:
        x = np.append(np.nan, x[1:] / x[:-1] - 1)
    return np.diff(np.log(x) if logs else x, differences, prepend=np.full(differences, np.nan))
