"""From a file's bytes to rows of text cells."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western text has lone accents and signs. Other code pages, read as cp1252, give long runs of
# them or rare symbols, and UTF-8 with a stray byte gives pairs that start with \xc2 or \xc3.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\xc2\xc3][\xa0-\xbf]|[A-Za-z][\xa3\xb3][A-Za-z]"
    r"|[^\x00-\x7f\xc0-\xff\xa0\xa3\xa7\xa9\xaa\xae\xb0-\xb3\xb5\xba"
    r"\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u2030\u20ac]"
)
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive, or R data",
    b"PAR1\x15": "a Parquet file",
    b"<stata_dta>": "a Stata file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    (b"<!DOCTYPE html", b"<!doctype html", b"<html"): "a web page, perhaps a failed download",
}
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\ufeff"))

Rows = list[tuple[int, list[str]]]


class StoredNumber(str):
    """A cell that a workbook stores as a number, so that no decimal mark applies to it."""


class Reading(NamedTuple):
    """One way to cut a file into cells: a sheet of a workbook, or a separator of a text.

    Attributes:
        rows: The line number and the cells of each row that is not empty.
        separator: Empty for a workbook.
        sheet: Empty for a text.
        unclosed: The line of a row whose quotation mark never closes, or 0.
    """

    rows: Rows
    separator: str = ""
    sheet: str = ""
    unclosed: int = 0


def readings(path: Path, encoding: str | None, sheet: str | None) -> Iterator[Reading]:
    """Every reading of the file that could hold a table. Its content decides, not its suffix."""
    raw = path.read_bytes()
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(f"This is {kind}: save its table as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        yield from _sheets(raw, sheet)
        return
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but this is a text file: leave sheet out.")
    text = decode(raw, encoding)
    for separator in ",;\t| ":
        if separator in text:
            yield _split(text, separator)


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, by the given encoding, a byte-order mark, UTF-8, or cp1252 if it looks Western."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:200]
    if marked is None and start.count(0) > len(start) / 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    name = encoding or marked or "utf-8"
    try:
        return raw.decode(name)
    except LookupError:
        raise ValueError(f"encoding={name!r} is unknown: use a name such as 'cp1251'.") from None
    except UnicodeDecodeError as error:
        western = raw.decode("cp1252", errors="replace")
        if not (encoding or marked or _NOT_WESTERN.search(western)):
            return western
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not {name} text. Pass the file's code page as encoding=, such as "
            "'cp1252', 'cp1251', 'gbk', 'big5' or 'cp932', or save the file as UTF-8."
        ) from None


def _clean(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())


def _split(text: str, separator: str) -> Reading:
    # An open quotation mark swallows all that follows it, and so these empty lines too.
    lines = io.StringIO(text + "\n\n\n", newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error:
        raise ValueError(
            f"A cell has not ended by line {reader.line_num}: close the quotation mark above it."
        ) from None
    unclosed = (rows[-2][0] + 1 if len(rows) > 1 else 1) if rows[-1][1] else 0
    return Reading([row for row in rows if any(row[1])], separator, unclosed=unclosed)


def _sheets(raw: bytes, sheet: str | None) -> Iterator[Reading]:
    import openpyxl  # Slow to import, and text files have no use for it.

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError(
            "This is a zip archive or a damaged workbook: unpack it, or save it again as .xlsx."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"sheet={sheet!r} is not in the workbook: choose from {book.sheetnames}.")
    for page in book.worksheets:
        if sheet in (None, page.title):
            page.reset_dimensions()  # Some programs store a wrong extent.
            rows = [[_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
            width = max(map(len, rows), default=0)
            padded = enumerate((row + [""] * (width - len(row)) for row in rows), start=1)
            yield Reading([(line, row) for line, row in padded if any(row)], sheet=page.title)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return StoredNumber(repr(cell).removesuffix(".0"))
    return "" if cell is None else _clean(str(cell))
