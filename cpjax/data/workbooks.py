"""The sheets of an xlsx workbook, as the values that it stores."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import NamedTuple

from cpjax.data.messages import listed, report

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


class Page(NamedTuple):
    """One sheet.

    Attributes:
        title: Its name.
        rows: Its values.
        uncomputed: The row, the column and the name of each formula that has no stored value.
        from_1904: Whether its day numbers count from 1904, as in old workbooks from a Mac.
    """

    title: str
    rows: list[list[object]]
    uncomputed: list[tuple[int, int, str]]
    from_1904: bool

    def check_formulas(self, labels: Collection[int]) -> None:
        """Refuse rows of formulas with no value, which would pass for empty. Report others."""
        if not self.uncomputed:
            return
        cause = (
            f"The cells {listed(name for *_, name in self.uncomputed)} have formulas with no "
            "stored value. Open the workbook in a spreadsheet and save it, which computes them."
        )
        unlabelled = {row for row, column, _ in self.uncomputed if column in labels}
        if any(row in unlabelled and column not in labels for row, column, _ in self.uncomputed):
            raise ValueError(cause)
        report(f"{cause} They were read as empty.")


def pages(raw: bytes, sheet: str | None) -> Iterator[Page]:
    """The sheet of that name, or else each in turn."""
    import openpyxl  # Slow to import, and text files have no use for it.

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"sheet={sheet!r} is not in the workbook: choose from {book.sheetnames}.")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [name for name in archive.namelist() if re.search("work(sheets/|book.xml$)", name)]
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts)
        is_stale = any(b'fullCalcOnLoad="1"' in archive.read(n) for n in parts if "book" in n)
    written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if has_formulas else None
    for page in book.worksheets:
        if sheet not in (None, page.title):
            continue
        page.reset_dimensions()  # Some programs store a wrong extent.
        cells, formulas = list(page.iter_rows()), []
        if written is not None:
            written[page.title].reset_dimensions()
            found = (cell for row in written[page.title].iter_rows() for cell in row)
            formulas = [cells[c.row - 1][c.column - 1] for c in found if c.data_type == "f"]
        rows = [[cell.value for cell in row] for row in cells]
        # Some writers store 0 for every formula, and ask the spreadsheet to compute them.
        if not (is_stale and all(_is_zero(cell.value) for cell in formulas)):
            formulas = [cell for cell in formulas if cell.value is None and cell.data_type == "n"]
        for cell in formulas:
            rows[cell.row - 1][cell.column - 1] = None
        uncomputed = [(cell.row - 1, cell.column - 1, cell.coordinate) for cell in formulas]
        yield Page(page.title, rows, uncomputed, book.epoch.year == 1904)


def _is_zero(value: object) -> bool:
    return value == 0 or str(value) == "00:00:00"  # The second is 0 in a cell styled as a date.
