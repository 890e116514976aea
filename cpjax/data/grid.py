"""Finding the header and the data rows among titles, notes and totals."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cpjax.data.decoding import Reading, Rows, readings
from cpjax.data.messages import listed
from cpjax.data.numbers import is_missing, looks_like_number
from cpjax.labelled.spelling import looks_like_date

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
# Such as "5 tonnes", "USD 5", "TRUE" and "#DIV/0!": a column of these is no column of remarks.
_QUANTITY = re.compile(r"-?\d[\d.,]* \S+|[A-Z]{3} -?\d[\d.,]*|(?i:true|false)|#[A-Z/0]+[!?]")
_ONE_HEADER = (
    "If the labels take several rows, join them into one, as in 'north_CO', and pass header_modes=."
)


class Grid(NamedTuple):
    """A table of text.

    Attributes:
        header: The column names. An unnamed column has "".
        rows: The line number and the cells of each row below the header.
        separator: Empty for a workbook.
    """

    header: list[str]
    rows: Rows
    separator: str

    def find(self, name: str) -> int:
        """The position of a column, in any letter case unless case tells two columns apart."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if key(cell) == key(name)]
        if len(found) > 1 and name:
            raise ValueError(
                f"The header has {len(found)} columns called {name!r}: rename them. {_ONE_HEADER}"
            )
        return found[0]

    def column(self, position: int) -> list[str]:
        """The cells of one column."""
        return [cells[position] for _, cells in self.rows]

    @property
    def lines(self) -> list[int]:
        """The line number of each row."""
        return [line for line, _ in self.rows]


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None


def key(name: str) -> str:
    """A name without its letter case and padding."""
    return " ".join(name.casefold().split())


def read_grid(
    path: Path,
    wanted: Sequence[Sequence[str]],
    cure: str,
    *,
    encoding: str | None,
    sheet: str | None,
) -> Grid:
    """The table whose header has one name from each entry of `wanted`."""
    keys = [{key(name) for name in names} for names in wanted]
    found: list[tuple[Reading, int]] = []
    nearest: list[str] = []
    for reading in readings(path, encoding, sheet):
        top = [cells for _, cells in reading.rows[:200]]
        # A note such as "Date, 2021-01-10" can have the names too, but it is narrower.
        scores = [(_matches(cells, keys), _width(cells)) for cells in top]
        if not scores:
            continue
        best = scores.index(max(scores))
        if scores[best] >= (len(keys), 2):
            found.append((reading, best))
            if not reading.sheet:
                break
        elif reading.sheet or reading.separator != " " or not nearest:
            guess = top[best] if scores[best][0] else max(top, key=_width)
            nearest = max(nearest, guess, key=lambda cells: (_matches(cells, keys), _width(cells)))
    if len(found) > 1:
        sheets = [reading.sheet for reading, _ in found]
        raise ValueError(f"The sheets {sheets} all have these columns: choose one with sheet=.")
    if not found:
        if not nearest:
            raise ValueError("The file is empty, or has no table of two columns or more.")
        absent = [
            names[0] for names, k in zip(wanted, keys, strict=True) if not _matches(nearest, [k])
        ]
        if not absent:
            raise ValueError(f"The header names only {wanted[0][0]!r}. {_ONE_HEADER}")
        raise ValueError(
            f"No header row has the column {listed(map(repr, absent))}. "
            f"The nearest has {listed(map(repr, nearest), 12)}. {cure}"
        )
    reading, position = found[0]
    if reading.unclosed:
        raise ValueError(f"Line {reading.unclosed} opens a quotation mark: close it, or remove it.")
    header = [re.sub(r"^Unnamed: \d+$", "", cell) for cell in reading.rows[position][1]]
    return Grid(header, reading.rows[position + 1 :], reading.separator)


def data_rows(grid: Grid, time: int) -> Grid:
    """Without notes, units, repeated headers and totals, and with one cell for every column."""
    named = max(i for i, name in enumerate(grid.header) if name) + 1
    header = [key(name) for name in grid.header[:named]]
    rows: Rows = []
    other_header = 0
    for line, cells in grid.rows:
        date = cells[time] if time < len(cells) else ""
        if not looks_like_date(date):
            is_summary = any(_SUMMARY.fullmatch(cell) for cell in (cells[0], date))
            is_header = [key(cell) for cell in cells[:named]] == header
            if rows and not is_header and date and key(date) == header[time]:
                other_header = line
            if is_summary or is_header or not any(map(looks_like_number, cells)):
                continue
        if other_header:
            raise ValueError(
                f"Line {other_header} starts another table, whose columns differ from those "
                "above it: give each table its own file."
            )
        if len(cells) < named or any(cells[len(grid.header) :]):
            raise ValueError(
                f"Line {line} has {len(cells)} cells and the header has {named}: complete the "
                f"line, or put quotation marks around cells that contain {grid.separator!r}."
            )
        rows.append((line, cells + [""] * (len(grid.header) - len(cells))))
    if not rows:
        raise ValueError(f"No row below the header has a date in column {grid.header[time]!r}.")
    return grid._replace(rows=rows)


def value_columns(grid: Grid, taken: Sequence[int]) -> list[int]:
    """The other columns, except for remarks and an unnamed first column of row numbers."""
    positions = []
    for position, name in enumerate(grid.header):
        if position in taken or (position == 0 and not name):
            continue
        cells = [cell for cell in grid.column(position) if not is_missing(cell)]
        # Text with digits, such as "5%" or "$3", is a value that must be read or refused.
        numeric = any(looks_like_number(cell) for cell in cells)
        if numeric and not name:
            raise ValueError(f"Column {position + 1} has numbers but no name: give it a header.")
        if name and (numeric or all(map(_QUANTITY.fullmatch, cells))):
            positions.append(grid.find(name))
    if not positions:
        raise ValueError("No column has numbers, apart from the dates and the labels.")
    return positions


def _width(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _matches(cells: list[str], keys: list[set[str]]) -> int:
    present = {key(cell) for i, cell in enumerate(cells) if cell or i == 0}
    return sum(bool(names & present) for names in keys)
