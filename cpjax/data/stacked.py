"""Telling one table from the next."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.data.breaks import breaks_of
from cpjax.data.cells import Cells, cell, key
from cpjax.data.messages import listed

_NUMBERED = re.compile(r"\b(table|panel|exhibit|part|sheet) ?\d")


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


def blocks_of(cells: Cells, top: int, labels: Sequence[int]) -> list[Block]:
    """The blocks from the header `top` on. `labels` are the columns of the time and the modes."""
    breaks, is_data, notes = breaks_of(cells, top, labels[0])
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
            both = gap.below, starts[-1].below
            is_new |= all(both) and list(map(names, both[0])) != list(map(names, both[1]))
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
        if not block.continues:
            groups.append([])
        groups[-1].append(block)
    return [
        first._replace(
            rows=np.concatenate([first.rows, *(block.rows for block in rest)]),
            repeats=[block.line for block in rest],
        )
        for first, *rest in groups
    ]


def _wording(cells: Cells, row: int) -> str:
    """A row's words without its numbers, unless those count tables."""
    text = key(" ".join(cells.row(row)))
    return text if _NUMBERED.search(text) else re.sub(r"[\d\W]+", " ", text).strip()
