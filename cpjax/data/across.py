"""Tables with the dates across the header and a row for each series."""

from collections.abc import Iterable, Sequence

import numpy as np

from cpjax.data.breaks import NOTE, SUMMARY
from cpjax.data.cells import EMPTY, STORED, Cells, cell, filled, key
from cpjax.data.grid import Grid, dates_in, grid_of, one_sheet
from cpjax.data.messages import listed, report
from cpjax.data.numbers import is_missing, looks_like_number
from cpjax.data.sources import Sheet
from cpjax.data.stacked import Block, choose, heading


def read_across(sheets: Iterable[Sheet], table: int | str | None) -> tuple[Grid, dict[int, str]]:
    """The table, and the date of each column that has one."""
    sheet, top = one_sheet(
        sheets,
        lambda sheet: _header(sheet.top),
        lambda _: "No row has dates across it: leave dates_across out, and name time=.",
    )
    dates = dates_in(sheet.top[top])
    cells = sheet.load(set(range(len(sheet.top[top]))) - set(dates))
    grid = grid_of(cells, choose(_blocks(cells, top, list(dates)), table))
    dates = dates_in(grid.header)
    for at, name in enumerate(grid.header):
        is_among = min(dates) < at < max(dates) and at not in dates
        if is_among and len(grid.rows) and any(map(looks_like_number, grid.column(at).texts)):
            report(f"The column {name or at + 1!r} was left out, since its header is no date.")
    return grid._replace(rows=_series(grid, list(dates))), dates


def label_columns(grid: Grid, dates: Iterable[int], modes: Sequence[str]) -> dict[str, int]:
    """The column of each mode. Without `modes`, the first that tells all rows apart."""
    others = sorted(set(range(len(grid.header))) - set(dates))
    texts = [at for at in others if grid.cells.codes[:, at][grid.rows].any()]
    unnamed = [at for at in texts if not grid.header[at]]
    if modes:
        known = set(map(key, grid.header))
        fresh = [name for name in modes if key(name) not in known or not name]
        given = dict(zip(fresh, unnamed, strict=True)) if len(fresh) == len(unnamed) else {}
        return {
            name or "series": given[name] if name in given else grid.find([name])[0]
            for name in modes
        }
    unique = [at for at in texts if len(set(grid.column(at).texts) - {""}) == len(grid.rows)]
    worded = [at for at in unique if not all(map(str.isdigit, grid.column(at).texts))]
    if len(texts) > 1 and not unique:
        names = listed((repr(grid.header[at]) for at in texts), 12)
        raise ValueError(f"No one column tells the rows apart: pass modes= with some of {names}.")
    return {grid.header[at] or "series": at for at in (worded or unique or texts)[:1]}


def _header(top: list[list[str]]) -> int | None:
    """The first row with about as many dates as later rows have values: a note has fewer."""
    most = 0
    for row in top[:30]:
        most = max(most, sum(map(looks_like_number, row)))
    for index, row in enumerate(top[:-1]):
        dates = dates_in(row)
        if (
            2 * len(dates) > most
            and len(row) > 1
            and (len(dates) > 1 or len(top[index + 1]) == len(row))
        ):
            return index
    return None


def _blocks(cells: Cells, top: int, dates: list[int]) -> list[Block]:
    """A block for each header: a row with the first one's labels, and dates for its values."""
    size, labels = len(cells.lines), range(min(dates))
    same = np.arange(size) > top
    for at in labels:
        column = cells.column(at, np.arange(size))
        keys = np.array([key(text) for text in column.texts], object)[column.codes]
        same &= keys == keys[top]
    first = cells.column(dates[0], np.arange(size))
    is_apart = np.diff(cells.lines, prepend=0) > 1
    has_values = cells.codes[:, dates].any(axis=1)
    restarts = (first.codes == first.codes[top]) & (is_apart | ~np.roll(has_values, 1))
    found = np.flatnonzero(((same & bool(labels)) | restarts) & (np.arange(size) > top))
    headers = [top, *(row for row in found.tolist() if dates_in(cells.row(row)))]
    blocks: list[Block] = []
    for header, end in zip(headers, [*headers[1:], size], strict=True):
        start = header
        while start and (header == top or not has_values[start - 1]):
            start -= 1
        title, above = heading(cells, range(start, header), header)
        continues = header > top and start == header and not is_apart[header]
        continues = continues and cells.row(header) == cells.row(blocks[-1].header)
        rows, line = np.arange(header + 1, end), int(cells.lines[header])
        # Titles and footnotes have a cell or two, and the rows of series have all.
        rows = rows[has_values[rows] | (cells.widths[rows] > max(dates))]
        blocks.append(Block(title, line, header, rows, above, [], [], [], continues))
    return blocks


def _series(grid: Grid, dates: list[int]) -> np.ndarray:
    """The rows of series, without headings, units, totals and footnotes."""
    cells, rows = grid.cells, grid.rows
    codes = cells.codes[:, dates][rows]
    counts = (np.delete(cells.codes, dates, axis=1)[rows] != EMPTY).sum(axis=1)
    kept = (codes == STORED).any(axis=1)
    for index in np.flatnonzero(~kept):
        texts = cells.pool[codes[index]]
        is_value = any(looks_like_number(t) or (t and is_missing(t)) or t[:1] == ":" for t in texts)
        is_empty = not filled(texts) and counts[index] == counts.max() > 1
        kept[index] = is_empty or is_value
    if len(rows) > 1:
        kept[0] &= not (NOTE.fullmatch(cell(cells.row(rows[0]), 0)) or counts[0] == 0 < counts[1])
    if not kept.any():
        raise ValueError("No row below the dates has numbers.")
    last = np.flatnonzero(kept)[-1]
    names = [text for text in cells.row(rows[last])[: min(dates)] if text]
    if kept.sum() > 1 and len(names) == 1 and SUMMARY.fullmatch(names[0]):
        report(f"The last row, {names[0]!r}, was left out.")
        kept[last] = False
    inner = rows[:last][~kept[:last] & (counts[:last] > 0)]
    if len(inner):
        headings = listed(repr(next(filter(None, cells.row(row)))) for row in inner)
        report(f"The rows {headings} have no values, and were left out.")
    return rows[kept]
