"""Tables with the dates across the header and a row for each series."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from cpjax.data.breaks import NOTE, SUMMARY
from cpjax.data.cells import EMPTY, STORED, Cells, Column, cell, filled, key, unmerged
from cpjax.data.grid import Grid, dates_in, grid_of, one_sheet
from cpjax.data.messages import listed, report
from cpjax.data.numbers import is_missing, looks_like_number
from cpjax.data.parts import NAMED_PART
from cpjax.data.sources import Sheet
from cpjax.data.stacked import Block, choose, heading


def read_across(sheets: Iterable[Sheet], table: int | str | None) -> tuple[Grid, dict[int, str]]:
    """The table, and the date of each column that has one."""
    sheet, top = one_sheet(
        sheets,
        lambda sheet: _header(sheet.top),
        lambda _: "No row has dates across it: leave dates_across out, and name time=.",
    )
    dates = dates_in(_with_parts(*sheet.top[top : top + 2]) or sheet.top[top])
    cells = sheet.load(set(range(len(sheet.top[top]))) - set(dates))
    block = choose(_blocks(cells, top, list(dates)), table)
    grid = grid_of(cells, block._replace(below=block.rows[:1].tolist()))
    if grid.below and (header := _with_parts(grid.header, grid.below[0])):
        grid = grid._replace(header=header, rows=grid.rows[1:])
    else:
        grid = grid_of(cells, block)
    dates = dates_in(grid.header)
    for at, name in enumerate(grid.header):
        is_among = min(dates) < at and at not in dates
        if is_among and len(grid.rows) and any(map(looks_like_number, grid.column(at).texts)):
            report(f"The column {name or at + 1!r} was left out, since its header is no date.")
    return grid._replace(rows=_series(grid, list(dates))), dates


def unpacked(modes: dict[str, Column]) -> dict[str, Column]:
    """Eurostat's one column of labels, called such as "unit,geo\\time", as a mode for each part."""
    name, column = next(iter(modes.items()), ("", None))
    names = name.partition("\\")[0].split(",")
    if column is None or len(modes) > 1 or "\\" not in name:
        return modes
    parts = [text.split(",") for text in column.texts]
    if any(len(labels) != len(names) for labels in parts):
        return modes
    return {mode: Column.of(column.codes, [p[at] for p in parts]) for at, mode in enumerate(names)}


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
    """The first row of dates that is full, or has one for most values below: a note has fewer."""
    most = max((sum(map(looks_like_number, row)) for row in top[:30]), default=0)
    fullest = max(map(filled, top[:30]), default=0)
    for index, (row, below) in enumerate(itertools.pairwise(top)):
        row = _with_parts(row, below) or row
        count = len(dates_in(row))
        is_wide = count > 1 or (count and len(below) == len(row) > 1)
        if is_wide and (2 * count > most or filled(row) >= fullest):
            return index
    return None


def _with_parts(years: list[str], parts: list[str]) -> list[str] | None:
    """A row of years, which may be merged, joined to the quarters or months under it."""
    found = [at for at, text in enumerate(parts) if NAMED_PART.fullmatch(text)]
    if len(found) < 2 or not re.fullmatch(r"\d{4}", cell(years, found[0])):
        return None
    row = years + [""] * (len(parts) - len(years))
    spread = unmerged(row)
    joined = {at: f"{spread[at]} {parts[at]}" for at in found}
    return [joined.get(at, text or cell(parts, at)) for at, text in enumerate(row)]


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
    has_values = np.count_nonzero(cells.codes[:, dates], axis=1) > 0
    restarts = (first.codes == first.codes[top]) & (is_apart | ~np.roll(has_values, 1))
    found = np.flatnonzero(((same & bool(labels)) | restarts) & (np.arange(size) > top))
    headers = [top, *(row for row in found.tolist() if _is_header(cells, row))]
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


def _is_header(cells: Cells, index: int) -> bool:
    row, below = cells.row(index), cells.row(min(index + 1, len(cells.lines) - 1))
    return bool(dates_in(_with_parts(row, below) or row))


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
