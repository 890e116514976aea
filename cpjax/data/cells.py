"""A sheet of cells, held as arrays so that a million rows cost no Python loop."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

EMPTY, STORED = 0, -1


class Column(NamedTuple):
    """Texts as `texts[codes]`, where no text comes twice."""

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, codes: np.ndarray, texts: Sequence[str] | np.ndarray) -> "Column":
        """The same from texts that may repeat."""
        merged, unique = pd.factorize(np.array(texts, object))
        return cls(codes if len(unique) == len(texts) else merged[codes], unique.tolist())


class Cells(NamedTuple):
    """The rows of a sheet that are not empty. A cell is a text, or a number stored as one.

    Attributes:
        pool: The texts, with "" first.
        codes: Each cell's place in `pool`, or `STORED`.
        numbers: The value of each stored cell, and NaN elsewhere.
        widths: How many cells each row came with.
        lines: Each row's line number.
        separator: Empty unless the sheet was a text.
        from_1904: Whether the sheet's day numbers count from 1904.
    """

    pool: np.ndarray
    codes: np.ndarray
    numbers: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    separator: str = ""
    from_1904: bool = False

    @classmethod
    def of_texts(
        cls, flat: Sequence[str], widths: Sequence[int], lines: Sequence[int], separator: str = ""
    ) -> "Cells":
        """From the texts of all rows, end to end."""
        pool = np.empty(len(flat) + 1, object)
        pool[0], pool[1:] = "", flat
        sizes = np.array(widths, int)
        given = np.arange(sizes.max(initial=1)) < sizes[:, None]
        codes = np.zeros(given.shape, np.int32)
        codes[given] = np.arange(1, len(pool), dtype=np.int32) * pool[1:].astype(bool)
        numbers = np.broadcast_to(np.nan, codes.shape)
        return cls(pool, codes, numbers, sizes, np.array(lines, int), separator)

    @classmethod
    def of_columns(
        cls, texts: dict[int, Column], numbers: np.ndarray, first_line: int, separator: str = ""
    ) -> "Cells":
        """From stored `numbers`, with NaN for no number, and `texts` by column where there is."""
        codes = np.negative(~np.isnan(numbers), dtype=np.int32, order="F")
        pool = [""]
        for position, column in texts.items():
            filled = np.array(column.texts, object).astype(bool)
            places = np.arange(len(pool), len(pool) + len(filled), dtype=np.int32) * filled
            codes[:, position] += places[column.codes]
            pool += column.texts
        lines = first_line + np.arange(len(codes))
        if not (kept := codes.any(axis=1)).all():
            codes, numbers, lines = codes[kept], numbers[kept], lines[kept]
        widths = np.broadcast_to(codes.shape[1], lines.shape)
        return cls(np.array(pool, object), codes, numbers, widths, lines, separator)

    def date_format(self, given: str | None) -> str | None:
        """The argument `date_format`, with `"excel"` as this sheet counts days."""
        return "excel1904" if given == "excel" and self.from_1904 else given

    def row(self, index: int) -> list[str]:
        """One row as texts."""
        codes = self.codes[index, : self.widths[index]]
        texts = self.pool[codes]
        stored = codes == STORED
        texts[stored] = [number_text(x) for x in self.numbers[index, : len(codes)][stored]]
        return texts.tolist()

    def column(self, position: int, rows: np.ndarray) -> Column:
        """Some rows of one column as texts."""
        codes = self.codes[:, position][rows]
        if (stored := codes == STORED).any():
            which, numbers = pd.factorize(self.numbers[:, position][rows][stored])
            codes[stored] = -1 - which
        if stored.any() or len(self.pool) > len(codes):
            codes, places = pd.factorize(codes)
        else:  # A small pool needs no hashing.
            used = np.zeros(len(self.pool), bool)
            used[codes] = True
            codes, places = (np.cumsum(used) - 1)[codes], np.flatnonzero(used)
        texts = self.pool[np.maximum(places, EMPTY)]
        texts[places < 0] = [number_text(numbers[-1 - at]) for at in places[places < 0]]
        return Column.of(codes, texts)


def stack(parts: Sequence[Cells]) -> Cells:
    """The rows of several sheets, one after another."""
    shape = sum(len(part.codes) for part in parts), max(part.codes.shape[1] for part in parts)
    codes, numbers = np.zeros(shape, np.int32, "F"), np.full(shape, np.nan, order="F")
    row = offset = 0
    for part in parts:
        block = slice(row, row + len(part.codes)), slice(part.codes.shape[1])
        codes[block], numbers[block] = part.codes, part.numbers
        np.add(codes[block], offset, out=codes[block], where=part.codes > 0)
        row, offset = row + len(part.codes), offset + len(part.pool)
    pool, widths, lines = (
        np.concatenate([getattr(part, field) for part in parts])
        for field in ("pool", "widths", "lines")
    )
    return Cells(pool, codes, numbers, widths, lines, parts[0].separator)


def number_text(number: float) -> str:
    """A stored number as a label or a date would be typed."""
    return repr(float(number)).removesuffix(".0")


def key(name: str) -> str:
    """A name without its letter case and padding."""
    return " ".join(name.casefold().split())


def filled(row: Iterable[str]) -> int:
    """How many cells are not empty."""
    return sum(map(bool, row))


def cell(row: Sequence[str], position: int) -> str:
    """A cell of a row that may be too short to have it."""
    return row[position] if position < len(row) else ""


def unmerged(row: Sequence[str]) -> list[str]:
    """A row in which each empty cell repeats the one before, as if the two had been merged."""
    found = list(row)
    for at in range(1, len(found)):
        found[at] = found[at] or found[at - 1]
    return found
