"""Paths, open files, archives, workbooks and data frames, all as sheets of cells."""

import datetime
import functools
import gzip
import io
import numbers
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cpjax.data.cells import Cells, Column, key, stack
from cpjax.data.decoding import as_utf8, cleaned
from cpjax.data.messages import check_choice
from cpjax.data.splitting import rows_of, split
from cpjax.data.workbooks import pages
from cpjax.labelled.containers import as_pandas

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame

# The header is sought in this many rows, or fewer if they hold this many cells.
_TOP_ROWS, _TOP_CELLS = 200, 20_000
_WIDE_ROWS = 5  # Enough for a header of several rows, and the first data.
_DAMAGED = "This is a damaged workbook or zip archive: unpack it, or save it again as .xlsx."


class Sheet(NamedTuple):
    """One way to cut a source into cells: a sheet of a workbook, or a separator of a text.

    Attributes:
        name: The sheet or the archive's file, if there are such.
        separator: Empty unless this is a text.
        top: The first rows that are not empty.
        load: Gives all cells, keeping the given columns as text.
    """

    name: str
    separator: str
    top: list[list[str]]
    load: Callable[[Collection[int]], Cells]


def name_of(source: Source) -> str:
    """What to call a source in a message."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return Path(name).name if isinstance(name, str | os.PathLike) else type(source).__name__


def sheets(
    source: Source, encoding: str | None, sheet: str | None, decimal: str | None, time: str
) -> Iterator[Sheet]:
    """Every reading of the source that could hold a table. Its content decides, not its suffix.

    `time` becomes the name of a data frame's index, if that has none.
    """
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    if isinstance(source, str | os.PathLike):
        content: str | bytes = Path(source).read_bytes()
    elif callable(getattr(source, "read", None)):
        content = _read(source)
    elif isinstance(frame := as_pandas(source, "path", find_time=False), pd.DataFrame | pd.Series):
        yield _whole("", _frame(pd.DataFrame(frame), time))
        return
    else:
        raise ValueError("This holds no table: pass a path, an open file or a DataFrame.")
    if isinstance(content, bytes) and content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error):
            raise ValueError("This is a damaged gzip archive: fetch it again.") from None
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        yield from _archive(content, encoding, sheet, decimal)
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but this is a text file: leave sheet out.")
    else:
        yield from _text("", as_utf8(content, encoding), decimal)


def _read(file: IO[str] | IO[bytes]) -> str | bytes:
    try:
        return file.read()
    except UnicodeDecodeError as error:
        raise ValueError(f"This is not {error.encoding} text: open the file with 'rb'.") from None


def _text(name: str, text: bytes, decimal: str | None) -> Iterator[Sheet]:
    failure = None
    for separator in (mark for mark in ",;\t| " if ord(mark) in text):
        top: list[list[str]] = []
        cells = 0
        try:
            for _, row in rows_of(text, separator):
                top.append(row)
                cells += len(row)
                if len(top) >= _TOP_ROWS or (
                    cells > _TOP_CELLS and cells >= _WIDE_ROWS * len(row) > _TOP_CELLS / _TOP_ROWS
                ):
                    break
        except ValueError as error:  # Perhaps only because this is the wrong separator.
            failure = failure or (None if top else error)
        yield Sheet(name, separator, top, functools.partial(split, text, separator, decimal))
    if failure and not top:
        raise failure


def _archive(
    raw: bytes, encoding: str | None, sheet: str | None, decimal: str | None
) -> Iterator[Sheet]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            yield from _workbook(raw, sheet)
            return
        names = [name for name in names if name.lower().endswith((".csv", ".tsv", ".txt"))]
        if not names:
            raise ValueError("This zip archive has no CSV file: unpack it, or save it as .xlsx.")
        if sheet is not None:
            check_choice("sheet", sheet, names)
        for name in names if sheet is None else [sheet]:
            yield from _text(name, as_utf8(archive.read(name), encoding), decimal)
    except (zipfile.BadZipFile, KeyError, OSError, zlib.error, RuntimeError):
        raise ValueError(_DAMAGED) from None


def _workbook(raw: bytes, sheet: str | None) -> Iterator[Sheet]:
    for page in pages(raw, sheet):
        cells = _objects(page.rows)._replace(from_1904=page.from_1904)
        yield _whole(page.title, cells, page.check_formulas)


def _whole(
    name: str, cells: Cells, check: Callable[[Collection[int]], None] = lambda _: None
) -> Sheet:
    def load(labels: Collection[int]) -> Cells:
        check(labels)
        return cells

    rows = max(min(_TOP_ROWS, _TOP_CELLS // cells.codes.shape[1]), 8)
    return Sheet(name, "", [cells.row(i) for i in range(len(cells.lines))[:rows]], load)


def _frame(frame: pd.DataFrame, time: str) -> Cells:
    """The cells of a data frame as if it were saved, with lines that count its header."""
    index, columns = frame.index, frame.columns
    header = [columns.get_level_values(i).tolist() for i in range(columns.nlevels)]
    kinds = [dtype.kind for dtype in frame.dtypes]
    is_unnamed = index.nlevels == 1 and index.name is None
    is_spare = is_unnamed and key(time) in (key(str(name)) for name in header[0])
    names = [] if is_spare else [time] if is_unnamed else list(index.names)
    if is_unnamed and isinstance(index, pd.RangeIndex) and time:
        names = []
    rows = [
        [name, *[None] * (len(names) - 1), *row]
        for name, row in zip(columns.names, header, strict=True)
    ]
    if columns.nlevels > 1 and names:
        rows.append(names)
    else:
        rows = [[*names, *header[0]], *header[1:]]

    values = np.full((len(frame), len(names) + len(kinds)), np.nan, order="F")
    real = np.flatnonzero([kind in "iuf" for kind in kinds])
    values[:, len(names) + real] = frame.iloc[:, real].to_numpy(float, na_value=np.nan)
    others = {at: index.get_level_values(at) for at in range(len(names))}
    others |= {len(names) + i: frame.iloc[:, i] for i, k in enumerate(kinds) if k not in "iuf"}
    texts = {}
    for at, column in others.items():
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        words, stored = _typed(list(unique))
        texts[at], values[:, at] = Column(codes, words), stored[codes]
    return stack([_objects(rows), Cells.of_columns(texts, values, len(rows) + 1)])


def _objects(rows: Sequence[Sequence[object]]) -> Cells:
    width = max(map(len, rows), default=0) or 1
    texts, stored = _typed([item for row in rows for item in (*row, *[None] * (width - len(row)))])
    cells = Cells.of_texts(texts, [width] * len(rows), range(1, len(rows) + 1))
    values = stored.reshape(len(rows), width)
    codes = cells.codes - ~np.isnan(values)
    kept = codes.any(axis=1)
    return Cells(cells.pool, codes[kept], values[kept], cells.widths[kept], cells.lines[kept])


def _typed(items: Sequence[object]) -> tuple[list[str], np.ndarray]:
    """Each item's text, or else its number: no decimal mark applies to one that is stored."""
    texts, stored = [""] * len(items), np.full(len(items), np.nan)
    for at, item in enumerate(items):
        if isinstance(item, str):
            texts[at] = item
        elif item is None or item is pd.NA or item is pd.NaT:
            continue
        elif isinstance(item, numbers.Real) and not isinstance(item, bool):
            stored[at] = float(item)
        elif isinstance(item, datetime.date | pd.Period):
            texts[at] = (item.start_time if isinstance(item, pd.Period) else item).isoformat()
        else:
            texts[at] = str(item)
    return cleaned(texts), stored
