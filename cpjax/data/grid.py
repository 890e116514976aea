"""Finding a table's header among titles and notes, and saying why if there is none."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.data.cells import Cells, Column, cell, filled, key
from cpjax.data.messages import listed, suggestion
from cpjax.data.numbers import looks_like_number
from cpjax.data.sources import Sheet
from cpjax.data.stacked import Block, blocks_of, choose
from cpjax.labelled.spelling import looks_like_date, readings

# As in "1990 [YR1990]" from the World Bank, "F1990" from the IMF and "X1990" from R.
_DRESSED_DATE = re.compile(r"(?:YR|[FXY])?(\d.*?)(?: \[.*\])?")
_SAMPLED = 7  # A row has dates across it if its first few say so.


class Grid(NamedTuple):
    """One table.

    Attributes:
        cells: The whole sheet.
        header: The column names. An unnamed column has "".
        rows: Which rows of `cells` hold the data.
        above: The rows right over the header.
        below: The rows between the header and the data.
        notes: The rows that their first cell calls units, codes or the like.
        repeats: The lines at which the header comes again.
    """

    cells: Cells
    header: list[str]
    rows: np.ndarray
    above: list[list[str]]
    below: list[list[str]]
    notes: list[list[str]]
    repeats: list[int]

    @property
    def lines(self) -> np.ndarray:
        """The line number of each row."""
        return self.cells.lines[self.rows]

    def column(self, position: int) -> Column:
        """The cells of one column."""
        return self.cells.column(position, self.rows)

    def find(self, names: Sequence[str]) -> list[int]:
        """The positions of columns, in any letter case unless case tells two columns apart."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        wanted = set(map(key, names))
        for position, name in enumerate(self.header):
            if key(name) in wanted:
                exact.setdefault(name, []).append(position)
                loose.setdefault(key(name), []).append(position)
        found = [exact.get(name) or loose.get(key(name), []) for name in names]
        for name, positions in zip(names, found, strict=True):
            if not positions:
                raise ValueError(
                    f"The table has no column {name!r}.{suggestion(name, self.header)}"
                )
            if len(positions) > 1 and name:
                raise ValueError(
                    f"The header has {len(positions)} columns called {name!r}: rename them. If "
                    "another row of the header tells them apart, leave value= out."
                )
        if names.count("") > len(exact.get("", [])):
            raise ValueError(f"The header has fewer than {names.count('')} unnamed columns.")
        unnamed = iter(exact.get("", []))
        return [at[0] if name else next(unnamed) for name, at in zip(names, found, strict=True)]

    def places(self, columns: Sequence[int]) -> Callable[[int], str]:
        """Says where a flat index into these columns is."""

        def place(index: int) -> str:
            row, column = divmod(int(index), len(columns))
            name = self.header[columns[column]] or columns[column] + 1
            return f"Line {self.cells.lines[self.rows[row]]}, column {name!r},"

        return place


def read_grid(
    sheets: Iterable[Sheet],
    labels: Sequence[Sequence[str]],
    values: Sequence[str],
    cure: str,
    table: int | str | None = None,
) -> Grid:
    """The table whose header has `values`, and one name from each of `labels`, the time first."""
    wanted = [*labels, *([name] for name in values)]
    keys = [{key(name) for name in names} for names in wanted]
    sheet, top = one_sheet(
        sheets, lambda sheet: _header(sheet.top, keys), lambda seen: _absent(seen, wanted, cure)
    )
    header = [key(name) for name in _names(sheet.top[top])]
    positions = [next(i for i, name in enumerate(header) if name in k) for k in keys[: len(labels)]]
    cells = sheet.load(
        {at for at, name in enumerate(header) if name in set().union(*keys[: len(labels)])}
    )
    block = choose(blocks_of(cells, top, positions), table)
    grid = grid_of(cells, block)
    if key(grid.header[positions[0]]) != header[positions[0]] and not keys[0] & set(
        map(key, grid.header)
    ):
        grid.header[positions[0]] = sheet.top[top][positions[0]]  # "year" under "month".
    if not len(grid.rows):
        raise ValueError(f"No row below the header has a date in column {wanted[0][0]!r}.")
    return grid


def one_sheet(
    sheets: Iterable[Sheet],
    find: Callable[[Sheet], int | None],
    explain: Callable[[list[Sheet]], str],
) -> tuple[Sheet, int]:
    """The only sheet in which `find` finds a header, and that header's row."""
    seen: list[Sheet] = []
    found: dict[str, tuple[Sheet, int]] = {}
    for sheet in sheets:
        if sheet.name not in found and (top := find(sheet)) is not None:
            found[sheet.name] = sheet, top
            if not sheet.name:
                break
        seen.append(sheet)
    if len(found) > 1:
        raise ValueError(
            f"The sheets {list(found)} all have these columns: choose one with sheet=."
        )
    if not found:
        if not any(sheet.top for sheet in seen):
            raise ValueError("The file is empty, or has no table of two columns or more.")
        raise ValueError(explain(seen))
    return next(iter(found.values()))


def grid_of(cells: Cells, block: Block) -> Grid:
    """The block as a table, in which every row has one cell for each column."""
    above, below, notes = (
        [_names(cells.row(i)) for i in rows] for rows in (block.above, block.below, block.notes)
    )
    header = _names(cells.row(block.header))
    named = max(at for at, name in enumerate(["", *header]) if name or not at)
    width = max(map(len, [header, *below, *(above if filled(header) < 2 else [])]))
    rows = block.rows
    bad = (cells.widths[rows] < named) | cells.codes[:, width:][rows].any(axis=1)
    if bad.any():
        row = rows[bad.argmax()]
        raise ValueError(
            f"Line {cells.lines[row]} has {cells.widths[row]} cells and the header has {named}: "
            f"complete the line, or put quotation marks around cells that contain "
            f"{cells.separator!r}."
        )
    header += [""] * (width - len(header))
    return Grid(cells, header, rows, above, below, notes, block.repeats)


def dates_in(row: Sequence[str]) -> dict[int, str]:
    """The dates of a header that has them across it, by position; none if it has not."""
    bare = (match[1] if (match := _DRESSED_DATE.fullmatch(text)) else text for text in row)
    dates = {at: text for at, text in enumerate(bare) if looks_like_date(text)}
    first = list(dates.values())[:_SAMPLED]
    # One date that is odd or comes twice must not pass the header off as data.
    if not first or (
        len(set(first[:3])) < len(first[:3]) and len(set(first)) < max(len(first) - 1, 3)
    ):
        return {}
    if first[:3] == [str(n) for n in range(1, len(first[:3]) + 1)] and len(first) > 1:
        return dates
    is_date = _is_date(first[0]) or 2 * sum(map(_is_date, first[1:])) >= max(len(first), 3)
    return dates if is_date else {}


def _is_date(text: str) -> bool:
    return any(found.dtype.kind == "M" and not found.hasnans for found in readings([text]))


def _header(top: list[list[str]], keys: list[set[str]]) -> int | None:
    """The fullest row with these names over the first data: a note may have the names too."""
    best, most, time = None, 0, 0
    for index, row in enumerate(top):
        if best is not None and looks_like_date(cell(row, time)) and filled(row) > 1:
            break
        names = [key(name) for name in _names(row)]
        if _matches(names, keys) < len(keys) or len(row) < 2:
            continue
        words = 1 + filled(row) + sum(bool(text) and not looks_like_number(text) for text in row)
        is_below = best == index - 1 and "" in keys[0]  # Units, or a second row of labels.
        if words > most and not is_below:
            best, most = index, words
            time = next(at for at, name in enumerate(names) if name in keys[0])
    return best


def _absent(sheets: list[Sheet], wanted: Sequence[Sequence[str]], cure: str) -> str:
    keys = [{key(name) for name in names} for names in wanted]

    def merit(row: list[str]) -> tuple[int, int]:
        words = sum(bool(text) and not looks_like_number(text) for text in row)
        return _matches([key(name) for name in row], keys), words + (not row[0])

    def width(sheet: Sheet) -> tuple[int, bool, int]:
        matches = max(merit(row)[0] for row in sheet.top)
        return matches, sheet.separator != " ", int(np.median([len(row) for row in sheet.top]))

    top = max((sheet for sheet in sheets if sheet.top), key=width).top
    usual = np.median([filled(row) for row in top])
    across = next((row for row in top[:20] if filled(row) >= usual - 1 and len(row) > 1), [])
    rows = [row for row in top if filled(row) >= usual - 1 or merit(row)[0]]
    nearest = max(rows, key=merit)
    names = [key(name) for name in nearest]
    absent = [group[0] for group, k in zip(wanted, keys, strict=True) if not _matches(names, [k])]
    following = top[top.index(nearest) + 1 :]
    if wanted[0][0] in absent and len(dates_in(across)) > 1 and not looks_like_date(across[0]):
        nearest, cure = across, "If these are the dates, pass dates_across=True."
    elif (
        wanted[0][0] in absent
        and not _names(nearest)[0]
        and any(looks_like_date(row[0]) for row in following[:3])
    ):
        cure = "Its first column has dates and no name: pass time=''."
        if not cell(_names(nearest), 1):
            cure += " If the next holds a part of the date, pass time=['', '']."
    elif absent:
        cure += suggestion(absent[0], filter(None, nearest))
    return (
        f"No header row has the column {listed(map(repr, absent or wanted[0]))}. "
        f"The nearest has {listed(map(repr, nearest), 16)}. {cure}"
    )


def _names(row: list[str]) -> list[str]:
    """Without the names that pandas makes up for unnamed columns."""
    return ["" if text.startswith("Unnamed: ") else text for text in row]


def _matches(names: list[str], keys: list[set[str]]) -> int:
    present = set(names[:1]) | set(names) - {""}
    return sum(bool(group & present) for group in keys)
