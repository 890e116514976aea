"""Cutting a text into cells. pandas takes the even middle of a long file, and `csv` the rest."""

import csv
import io
import itertools
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from cpjax.data.cells import Cells, Column, stack
from cpjax.data.decoding import cleaned
from cpjax.data.numbers import USUAL_MISSING, decimal_mark, is_missing, is_number

# Titles, headers and footnotes lie within this many lines of a file's ends.
_MARGIN = 200
# pandas may get a number's last digit wrong unless asked not to, until 3.1 drops the option.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_OLD else {}


def rows_of(text: bytes, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row that is not empty. `text` ends with a newline."""
    # An open quotation mark swallows all that follows it, and so the last line too.
    lines = itertools.chain(map(bytes.decode, io.BytesIO(text)), ["\x03"])
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if row == ["\x03"]:
                return
            if row and row[-1].endswith("\n\x03"):
                raise ValueError(f"Line {last + 1} opens a quotation mark: close it, or remove it.")
            last = reader.line_num
            if any(row := cleaned(row)):
                yield last, row
    except csv.Error:
        raise ValueError(
            f"A cell has not ended by line {reader.line_num}: close the quotation mark above it."
        ) from None


def split(text: bytes, separator: str, decimal: str | None, labels: Collection[int]) -> Cells:
    """All cells. Those in the columns `labels` stay text, however much they look like numbers."""
    start, end = 0, len(text) - 1
    for _ in range(_MARGIN):
        start, end = text.find(b"\n", start) + 1, text.rfind(b"\n", 0, max(end, 0))
    if text.count(b"\n", 0, start) == _MARGIN and start < end and 0 not in text:
        try:
            head = _by_line(text[:start], separator)
            middle, size = _in_bulk(memoryview(text)[start : end + 1], head, decimal, labels)
            tail = _by_line(text[end + 1 :], separator)
            return stack([head, middle, tail._replace(lines=tail.lines + _MARGIN + size)])
        except ValueError:
            pass  # The middle is ragged or damaged, and only `csv` can say where.
    return _by_line(text, separator)


def _by_line(text: bytes, separator: str) -> Cells:
    flat: list[str] = []
    widths, lines = [], []
    for line, row in rows_of(text, separator):
        flat += row
        widths.append(len(row))
        lines.append(line)
    return Cells.of_texts(flat, widths, lines, separator)


def _in_bulk(
    text: memoryview, head: Cells, decimal: str | None, labels: Collection[int]
) -> tuple[Cells, int]:
    """The cells and the number of lines, if all are as wide as the last of `head`."""
    if not len(head.lines):
        raise ValueError("No row shows how wide the lines are.")
    width, separator = int(head.widths[-1]), head.separator
    recent = np.arange(len(head.lines))[-_MARGIN // 10 :]
    samples = {at: head.pool[head.codes[recent, at]] for at in range(width) if at not in labels}
    numeric = [at for at, cells in samples.items() if all(map(_is_value, set(cells)))]
    mark = decimal or decimal_mark(cell for at in numeric for cell in samples[at])
    mark = mark or ("." if separator == "," else None)
    # Categories are quickest for labels that repeat much, which times of day do not.
    last = head.row(-1)
    kinds = {at: object if ":" in last[at] else "category" for at in range(width)}
    # A first row of words stops pandas from taking a label such as 007 for a number.
    words = separator.join("NA" if at in numeric else "text" for at in range(width))
    data = b"\n".join([words.encode(), text])

    def read(kind: type) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            dtype=kinds | dict.fromkeys(numeric, kind),
            na_values=dict.fromkeys(numeric if kind is float else (), USUAL_MISSING),
            keep_default_na=False,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )[1:]

    try:
        frame = read(float if mark and mark != separator else object)
    except ValueError:  # Flags, or thousands separators, further down.
        frame = read(object)
    numbers, texts, quoted = np.full(frame.shape, np.nan, order="F"), {}, 0
    for at, series in frame.items():
        if series.dtype == float:
            numbers[:, at] = series
            continue
        if series.dtype == object:
            codes, unique = pd.factorize(series.to_numpy())
        else:
            codes, unique = series.cat.codes.to_numpy(), series.cat.categories
        cells = unique.tolist()
        if "\n" in (joined := "".join(cells)):
            raise ValueError("A cell spans lines, whose numbers would be lost.")
        if separator in joined:
            quoted += np.array([cell.count(separator) for cell in cells])[codes].sum()
        texts[at] = Column(codes, cleaned(cells))
    # pandas pads a short line in silence, but the count of separators gives it away.
    separators = data.count(separator.encode())
    if frame.shape[1] != width or separators - quoted != (len(frame) + 1) * (width - 1):
        raise ValueError("The lines are uneven.")
    return Cells.of_columns(texts, numbers, _MARGIN + 1, separator), len(frame)


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)
