"""From bytes to clean text."""

import codecs
import re
import unicodedata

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
    (b"RDX2\n", b"RDX3\n", b"X\n\x00\x00\x00"): "R data",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "a netCDF or HDF file, which xarray opens",
    b"PAR1\x15": "a Parquet file",
    b"<stata_dta>": "a Stata file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    (b"<!DOCTYPE html", b"<!doctype html", b"<html"): "a web page, perhaps a failed download",
}
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\ufeff"))


def as_utf8(content: str | bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, which pandas reads without a copy, with a newline after each line."""
    if isinstance(content, bytes):
        _refuse_other_formats(content)
        if encoding or not content.isascii() or 0 in content[:200]:
            content = _decode(content, encoding)
    if isinstance(content, str):
        content = content.removeprefix("\ufeff").encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def _refuse_other_formats(raw: bytes) -> None:
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise ValueError(
                f"This is {kind}: save its table as .xlsx or CSV, or pass it as a DataFrame."
            )


def _decode(raw: bytes, encoding: str | None) -> str:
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


def cleaned(cells: list[str]) -> list[str]:
    """Without padding and invisible marks, and with accents composed."""
    joined = "~".join(["", *cells, ""])
    if not (joined.isascii() and joined.isprintable()):
        cells = [unicodedata.normalize("NFC", cell.translate(_INVISIBLE)) for cell in cells]
    elif not any(padding in joined for padding in ("  ", " ~", "~ ")):
        return cells
    return [" ".join(cell.split()) for cell in cells]
