"""Cutting a text into cells. pandas takes the even middle of a long file, and `csv` the rest."""

import csv
import io
import itertools
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from cpjax.data.cells import Cells, Column, stack
from cpjax.data.decoding import cleaned
from cpjax.data.numbers import USUAL_MISSING, bare_numbers, decimal_mark, is_missing, is_number
from cpjax.labelled.spelling import looks_like_date

# Titles, headers and footnotes lie within this many lines of a file's ends.
_MARGIN = 200
# How much longer than those at the top a later label may be, before all is read again.
_SPARE = 8
# pandas is slow on rows of more cells than this, and their texts would crowd the memory.
_WIDE = 2000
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
    if (
        separator == ","
        and decimal != ","
        and 0 <= max(labels, default=-1) < _MARGIN
        and _is_wide(text)
    ):
        return stack([_wide_row(*row, labels) for row in rows_of(text, separator)])
    start, end = 0, len(text) - 1
    for _ in range(_MARGIN):
        start, end = text.find(b"\n", start) + 1, text.rfind(b"\n", 0, max(end, 0))
    if text.count(b"\n", 0, start) == _MARGIN and start < end and 0 not in text:
        try:
            head = _by_line(text[:start], separator)
            middle, size = _in_bulk(text[start : end + 1], head, decimal, labels)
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


def _is_wide(text: bytes) -> bool:
    """Whether the middle line has very many cells, and does not quote its numbers."""
    middle = len(text) // 2
    line = text[text.rfind(b"\n", 0, middle) + 1 : text.find(b"\n", middle)]
    return line.count(b",") > _WIDE and b'"' not in line[len(line) // 2 :]


def _wide_row(line: int, row: list[str], labels: Collection[int]) -> Cells:
    """One row, with the cells after its labels as numbers if it is a row of data."""
    cut = max(labels) + 1
    is_data = any(map(looks_like_date, row[:cut])) and len(row) > cut
    values = bare_numbers(row[cut:], ".") if is_data else None
    if values is None:
        return Cells.of_texts(row, [len(row)], [line], ",")
    texts = {at: Column(np.zeros(1, int), [row[at]]) for at in range(cut)}
    return Cells.of_columns(texts, np.append(np.full(cut, np.nan), values)[None], line, ",")


def _in_bulk(
    text: bytes, head: Cells, decimal: str | None, labels: Collection[int]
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

    def read(kinds: dict[int, str]) -> pd.DataFrame:
        floats = [at for at, kind in kinds.items() if kind == "float64"]
        return pd.read_csv(
            io.BytesIO(text),
            sep=separator,
            header=None,
            dtype=kinds,
            na_values=dict.fromkeys(floats, USUAL_MISSING),
            keep_default_na=False,
            decimal=mark or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
            **_EXACT,
        )

    # Bytes of a fixed width spare Python a million strings.
    longest = [max(map(len, head.pool[head.codes[recent, at]])) for at in range(width)]
    kinds = {at: f"S{8 * ((size + _SPARE) // 8 + 1)}" for at, size in enumerate(longest)}
    kinds |= dict.fromkeys(numeric, "float64" if mark and mark != separator else "object")
    try:
        frame = read(kinds)
        numbers, texts = _columns(frame, kinds)
    except ValueError:  # Flags, thousands separators or a long label, further down.
        kinds = dict.fromkeys(range(width), "object")
        frame = read(kinds)
        numbers, texts = _columns(frame, kinds)

    if frame.shape[1] != width or any("\n" in "".join(cells) for _, cells in texts.values()):
        raise ValueError("The lines are of another width, or a cell spans several.")
    # pandas pads a short line in silence, but the count of separators gives it away.
    last = texts.get(width - 1)
    if np.isnan(numbers[:, -1]).any() if last is None else "" in last.texts:
        quoted = (
            np.take([c.count(separator) for c in t.texts], t.codes).sum() for t in texts.values()
        )
        if text.count(separator.encode()) - sum(quoted) != len(frame) * (width - 1):
            raise ValueError("Some lines are short.")
    texts = {at: Column(codes, cleaned(cells)) for at, (codes, cells) in texts.items()}
    return Cells.of_columns(texts, numbers, _MARGIN + 1, separator), len(frame)


def _columns(frame: pd.DataFrame, kinds: dict[int, str]) -> tuple[np.ndarray, dict[int, Column]]:
    """The numbers, and the columns of text."""
    numbers, texts = np.full(frame.shape, np.nan, order="F"), {}
    for at, series in frame.items():
        values = np.ascontiguousarray(series.to_numpy(), kinds.get(at))
        if values.dtype == float:
            numbers[:, at] = values
        elif values.dtype == object:
            codes, unique = pd.factorize(values)
            texts[at] = Column(codes, unique.tolist())
        else:
            texts[at] = _factorized(values)
    return numbers, texts


def _factorized(values: np.ndarray) -> Column:
    """Bytes as a column. They are compared eight at a time, as integers."""
    if values.view(np.uint8)[values.itemsize - 1 :: values.itemsize].any():
        raise ValueError("A cell may have been cut short.")
    words = values.view(np.uint64).reshape(len(values), -1).T
    first, *others = [word for word in words if (word != word[0]).any()] or words[:1]
    codes = pd.factorize(first)[0]
    for word in others:
        part, unique = pd.factorize(word)
        codes = pd.factorize(codes * len(unique) + part)[0]
    rows = np.empty(codes.max() + 1, int)
    rows[codes] = np.arange(len(codes))
    return Column(codes, list(map(bytes.decode, values[rows].tolist())))


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)
