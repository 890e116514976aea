"""Telling data from the rows around them, and one table from the next."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.data.cells import Cells, cell, filled, key
from cpjax.data.messages import listed
from cpjax.data.numbers import is_missing, is_number, looks_like_number
from cpjax.labelled.spelling import look_like_dates

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_TIME = re.compile(r"date|time|period|year|quarter|month|week|day")
NOTE = re.compile(
    r"[(\[]?(units?( of measure\w*)?|measure|scale|multiplier|currency|frequency|base( year)?"
    r"|einheit|unit\xe9s?|unidad|transform|tcodes?|factors|collection month|no\. obs|data type"
    r"|series (start|end|type))[)\]]? ?:?",
    re.IGNORECASE,
)


class Block(NamedTuple):
    """The rows of a sheet that follow one header or title.

    Attributes:
        title: What stands over it, or "".
        line: The line of its header, or of its title if it has no header.
        header: The row of its header, which may be that of the block before.
        rows: Its data.
        above: The rows right over the header.
        below: The rows between the header and the data.
        notes: The rows that their first cell calls units, codes or the like.
        repeats: The lines at which the header comes again, once blocks are joined.
        continues: Whether it carries on the table before, as in files joined end to end.
    """

    title: str
    line: int
    header: int
    rows: np.ndarray
    above: list[int]
    below: list[int]
    notes: list[int]
    repeats: list[int]
    continues: bool = False


@dataclasses.dataclass
class _Break:
    """A run of rows that are no data."""

    start: int
    end: int
    texts: list[int] = dataclasses.field(default_factory=list)
    header: int | None = None
    below: list[int] = dataclasses.field(default_factory=list)


def blocks_of(cells: Cells, top: int, labels: Sequence[int]) -> list[Block]:
    """The blocks from the header `top` on. `labels` are the columns of the time and the modes."""
    breaks, is_data, notes = _breaks(cells, top, labels[0])
    data, last = np.flatnonzero(is_data), breaks[-1]
    if last.end == len(is_data) and len(breaks) > 1:
        breaks.pop()
    # Files that are joined end to end repeat their titles and footnotes, but for dates and pages.
    outer = breaks[0].texts + (last.texts if last.end == len(is_data) else [])
    familiar = {_wording(cells, row) for row in outer}

    def names(row: int) -> list[str]:
        return [key(name) for name in cells.row(row) if name]

    def keys(row: int) -> list[str]:
        return [cell(cells.row(row), at) for at in labels]

    starts, continuing, header, first = [breaks[0]], [False], top, breaks[0].end
    for gap in breaks[1:]:
        is_apart = bool(gap.texts) or cells.lines[gap.start] > cells.lines[gap.start - 1] + 1
        is_new = is_apart and keys(gap.end) == keys(first)
        if gap.header is not None:
            is_new |= names(gap.header) != names(header)
            is_new |= any(_wording(cells, row) not in familiar for row in gap.texts)
            rows = (gap.below, starts[-1].below)
            is_new |= all(rows) and list(map(names, rows[0])) != list(map(names, rows[1]))
            header = gap.header
        if is_new or gap.header is not None:
            starts.append(gap)
            continuing.append(not is_new)
            first = gap.end if is_new else first

    blocks: list[Block] = []
    ends = [gap.start for gap in starts[1:]] + [len(is_data)]
    for gap, end, continues in zip(starts, ends, continuing, strict=True):
        rows = data[slice(*np.searchsorted(data, [gap.end, end]))]
        own = [row for row in notes if gap.start <= row < end]
        title, over = heading(cells, gap.texts, gap.end if gap.header is None else gap.header)
        if gap.header is None:
            line = int(cells.lines[gap.start])
            blocks.append(blocks[-1]._replace(title=title, line=line, rows=rows, continues=False))
        else:
            line = int(cells.lines[gap.header])
            blocks.append(Block(title, line, gap.header, rows, over, gap.below, own, [], continues))
    return blocks


def heading(cells: Cells, texts: Sequence[int], header: int) -> tuple[str, list[int]]:
    """The last paragraph of the rows `texts`, and its rows if it stands right over `header`."""
    lines = cells.lines[list(texts)]
    breaks = np.flatnonzero(np.diff(lines) > 1)
    rows = list(texts[breaks[-1] + 1 :] if len(breaks) else texts)
    title = " ".join(text for row in rows for text in cells.row(row) if text)
    return title, rows if rows and lines[-1] + 1 == cells.lines[header] else []


def choose(blocks: list[Block], table: int | str | None) -> Block:
    """The only table, or the one that `table` names."""
    tables = _joined(blocks)
    if len(tables) == 1 and table is None:
        return tables[0]
    tables = tables if len(tables) > 1 else blocks
    titles = [key(block.title) for block in tables]
    if isinstance(table, str):
        found = [at for at, title in enumerate(titles) if title == key(table)]
        found = found or [at for at, title in enumerate(titles) if key(table) in title]
        if len(found) == 1:
            return tables[found[0]]
        cause = f"table={table!r} is in {len(found) or 'none'} of the titles."
    elif table is None:
        cause = f"Line {tables[1].line} starts another table."
    elif isinstance(table, int | np.integer) and -len(tables) <= table < len(tables):
        return tables[table]
    else:
        cause = f"table={table!r} is not in the file."
    contents = (
        f"{at}: {block.title[:100] or 'untitled'!r} (line {block.line}, {len(block.rows)} rows)"
        for at, block in enumerate(tables)
    )
    raise ValueError(
        f"{cause} Choose one with table=, by its number or by words of its title: "
        f"{listed(contents, 30)}."
    )


def _joined(blocks: list[Block]) -> list[Block]:
    groups: list[list[Block]] = []
    for block in blocks:
        groups[-1].append(block) if block.continues else groups.append([block])
    return [
        first._replace(
            rows=np.concatenate([first.rows, *(block.rows for block in rest)]),
            repeats=[block.line for block in rest],
        )
        for first, *rest in groups
    ]


def _breaks(cells: Cells, top: int, time: int) -> tuple[list[_Break], np.ndarray, list[int]]:
    """The runs of rows that are no data, whether each row is data, and the rows of notes."""
    size = len(cells.lines)
    dates = cells.column(time, np.arange(size))
    is_data = look_like_dates(dates.texts)[dates.codes]
    is_data[: top + 1] = False
    breaks, notes = [_Break(0, top + 1, list(range(top)), top)], []
    header = [key(name) for name in cells.row(top)]
    known, named = set(header) - {""}, [name for name in header if name]
    # A header that repeats or merges its names needs a second row, even one of numbers.
    is_partial = len(known) < len(named) or "" in header[1 : header.index(named[-1])]

    def is_header(index: int) -> bool:
        row = [key(text) for text in cells.row(index)]
        words = [text for at, text in enumerate(row) if at != time and not is_missing(text)]
        date, is_apart = cell(row, time), cells.lines[index] > cells.lines[index - 1] + 1
        if not words:
            return False
        if [text for text in row if text] == named or (date and date == header[time]):
            return True
        if any(map(is_number, words)):
            return (
                not date
                and not header[time]
                and not is_data[index - 1]
                and is_data[index + 1 : index + 2].all()
            )
        is_full = index + 1 < size and len(words) >= filled(cells.row(index + 1)) - 1
        is_dated = date == header[time] or bool(_TIME.fullmatch(date))
        return bool(known.intersection(words) and is_full) or (
            is_full and (is_dated or (is_apart and len(words) > 1 and not date))
        )

    for index in np.flatnonzero(~is_data)[top + 1 :].tolist():
        row, last = cells.row(index), breaks[-1]
        date, is_joined = cell(row, time), last.end == index
        gap = last if is_joined else _Break(index, index)
        is_note = any(NOTE.fullmatch(text) for text in (row[0], date))
        notes += [index] * is_note
        if gap.header is not None:
            is_data[index] = any(map(is_number, row)) and not (is_note or (is_partial and not date))
            is_data[index] &= not any(_SUMMARY.fullmatch(text) for text in (row[0], date))
            gap.below += [] if is_data[index] else [index]
        elif is_note or any(_SUMMARY.fullmatch(text) for text in (row[0], date)):
            pass
        elif is_header(index):
            gap.header = index
        elif not any(map(looks_like_number, row)) or (
            date[:1].isalpha()
            and index + 1 < size
            and not is_data[index + 1]
            and filled(row) <= len(named)
            and _repeats(cells, index + 1, time, header)
        ):
            gap.texts.append(index)
        else:
            is_data[index] = True  # Its date is in a form of its own, or wrong.
        if not is_data[index]:
            gap.end = index + 1
            breaks += [] if is_joined else [gap]
    return breaks, is_data, notes


def _repeats(cells: Cells, index: int, time: int, header: list[str]) -> bool:
    row = cells.row(index)
    return key(cell(row, time)) == header[time] and not any(map(is_number, row))


def _wording(cells: Cells, row: int) -> str:
    return re.sub(r"[\d\W]+", " ", key(" ".join(cells.row(row)))).strip()
