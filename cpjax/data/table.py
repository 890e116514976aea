"""Long and wide tables."""

from collections.abc import Mapping, Sequence

import xarray as xr

from cpjax.data.dates import Bound
from cpjax.data.files import by_label, combined
from cpjax.data.headers import HeaderModes, names_of
from cpjax.data.layouts import Request, read_array
from cpjax.data.messages import naming, report
from cpjax.data.missing import handle_missing, policies_of
from cpjax.data.numbers import NAValues
from cpjax.data.sources import Source, name_of, sheets


def read_table(
    path: Source | Sequence[Source] | Mapping[str, Source],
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
    table: int | str | None = None,
    dates_across: bool = False,
    start: Bound = None,
    end: Bound = None,
    mode: str | None = None,
    file_mode: str = "file",
    frequency: str | None = None,
) -> xr.DataArray:
    """Read a long or wide table from CSV, TSV, xlsx or a DataFrame.

    A long table has its labels in the `modes` columns and its numbers in one `value` column. A
    wide table has a column for each series. A table can be both. Column names match in any
    letter case. The separator, the header row and the form of dates and numbers are detected.

    Args:
        path: The file, which may be in a zip or gzip archive; an open file; or a table of pandas,
            polars or pyarrow. A list of these, or a dict by label, becomes the mode `file_mode`.
        time: The column of dates, or of period numbers. `""` is an unnamed first column. A list
            such as `["year", "month"]` or `["year", "quarter"]` joins several, the year first,
            and `["", ""]` joins the first two unnamed ones.
        modes: The columns of labels. Labels are sorted, so the order of rows does not matter.
        value: The column of numbers, or a list of columns, which become a last mode. By default,
            every other column that has numbers, except for parts of the date and metadata.
        header_modes: The name of that last mode. Several names split each header at
            `header_sep`, or name the rows of a header that has several. A mapping from names to
            labels places each column by the labels in its header, or else in row-major order.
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
        date_format: A `strptime` format, or `"excel"` for a spreadsheet's day numbers. A workbook
            says if they count from 1904; for a text file that does, pass `"excel1904"`.
        decimal: `"."` or `","`. Needed only if the numbers do not tell.
        encoding: Needed only for a code page other than Western European.
        sheet: A workbook's sheet or an archive's file. Needed only if several have the columns.
        max_cells: The largest array to build. The default takes 800 MB.
        table: One of several stacked tables, by its position from 0 or by words of its title.
        dates_across: Whether the dates are in the header, with a row for each series.
        start: The first period to keep, such as `1967`, `"1967-04"` or `"1967Q2"`.
        end: The last period to keep.
        mode: The mode from which `missing="drop"` drops. By default, the first after time.
        file_mode: The name of the mode that several files make. It comes first after time.
        frequency: Which dates to keep, if years, quarters and the like stand together: `"year"`,
            `"quarter"`, `"month"`, `"week"` or `"day"`.

    Returns:
        An array with dimensions `("time", *modes, *header_modes)`, in time order.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the place, and the
            argument that settles it.

    Warns:
        DataWarning: Of whatever was dropped, filled, flagged or left out.
    """
    request = Request(
        times=names_of(time),
        modes=names_of(modes),
        value=value,
        header_modes=header_modes,
        header_sep=header_sep,
        na_values=na_values,
        duplicates=duplicates,
        gaps=gaps,
        dayfirst=dayfirst,
        date_format=date_format,
        decimal=decimal,
        max_cells=max_cells,
        table=table,
        dates_across=dates_across,
        start=start,
        end=end,
        frequency=frequency,
    )
    takes_gaps = policies_of(missing)[:1] not in ([], ["raise"])

    def read(source: Source) -> xr.DataArray:
        with naming(name_of(source)):
            found = sheets(source, encoding, sheet, decimal, request.times[0])
            data, doubt = read_array(found, request)
            if doubt and not takes_gaps:
                raise ValueError(f"{doubt} To read it as it is, pass missing='keep'.")
            if doubt:
                report(doubt)
            return data

    if isinstance(path, Mapping | list | tuple):
        parts = {label: read(source) for label, source in by_label(path).items()}
        return handle_missing(combined(parts, file_mode, gaps, max_cells), missing, mode=mode)
    data = read(path)
    with naming(name_of(path)):
        return handle_missing(data, missing, mode=mode)
