"""Telling the rows of data from titles, headers, units, notes and totals."""

import dataclasses
import re

import numpy as np

from cpjax.data.cells import Cells, cell, filled, key
from cpjax.data.numbers import is_missing, is_number, looks_like_number
from cpjax.labelled.spelling import look_like_dates

SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_TIME = re.compile(r"date|time|period|year|quarter|month|week|day")
NOTE = re.compile(
    r"[(\[]?(units?( of measure\w*)?|measure|scale|multiplier|currency|frequency|base( year)?"
    r"|einheit|unit\xe9s?|unidad|transform|tcodes?|factors|collection month|no\. obs|data type"
    r"|series (start|end|type))[)\]]? ?:?",
    re.IGNORECASE,
)


@dataclasses.dataclass
class Break:
    """A run of rows that are no data, from `start` up to `end`.

    Attributes:
        texts: Its titles and footnotes.
        header: Its header, if it has one.
        below: The rows after that header.
    """

    start: int
    end: int
    texts: list[int] = dataclasses.field(default_factory=list)
    header: int | None = None
    below: list[int] = dataclasses.field(default_factory=list)


def breaks_of(cells: Cells, top: int, time: int) -> tuple[list[Break], np.ndarray, list[int]]:
    """The breaks, whether each row is data, and the rows that call themselves units or the like.

    `top` is the first header. Only rows without a date in the column `time` are looked at.
    """
    dates = cells.column(time, np.arange(len(cells.lines)))
    is_data = look_like_dates(dates.texts)[dates.codes]
    is_data[: top + 1] = False
    breaks, notes = [Break(0, top + 1, list(range(top)), top)], []
    header = _Header(cells, top, time, is_data)
    for index in np.flatnonzero(~is_data)[top + 1 :].tolist():
        row, is_joined = cells.row(index), breaks[-1].end == index
        gap, date = breaks[-1] if is_joined else Break(index, index), cell(row, time)
        if is_note := any(NOTE.fullmatch(text) for text in (row[0], date)):
            notes.append(index)
        is_aside = is_note or any(SUMMARY.fullmatch(text) for text in (row[0], date))
        if gap.header is not None:
            if is_aside or not any(map(is_number, row)) or (header.is_partial and not date):
                gap.below.append(index)
            else:
                is_data[index] = True
        elif is_aside:
            pass
        elif header.is_at(index):
            gap.header = index
        elif not any(map(looks_like_number, row)) or header.is_titled_by(index):
            gap.texts.append(index)
        else:
            is_data[index] = True  # Its date is in a form of its own, or wrong.
        if not is_data[index]:
            gap.end = index + 1
            if not is_joined:
                breaks.append(gap)
    return breaks, is_data, notes


class _Header:
    """The first header, which shows what a later one would look like."""

    def __init__(self, cells: Cells, top: int, time: int, is_data: np.ndarray) -> None:
        self._cells, self._time, self._is_data = cells, time, is_data
        row = [key(name) for name in cells.row(top)]
        self._date, self._names = row[time], [name for name in row if name]
        self._known = set(self._names)
        # One that repeats or merges its names needs a second row, even one of numbers.
        is_merged = "" in row[1 : row.index(self._names[-1])]
        self.is_partial = is_merged or len(self._known) < len(self._names)

    def is_at(self, index: int) -> bool:
        """Whether a row without a date is a header."""
        cells, is_data = self._cells, self._is_data
        row = [key(text) for text in cells.row(index)]
        date = cell(row, self._time)
        words = [text for at, text in enumerate(row) if at != self._time and not is_missing(text)]
        if not words:
            return False
        if [text for text in row if text] == self._names or (date and date == self._date):
            return True
        if index + 1 == len(is_data):
            return False
        is_apart = cells.lines[index] > cells.lines[index - 1] + 1
        if any(map(is_number, words)):
            is_titled = not is_data[index - 1] or (is_apart and self._known.issuperset(words))
            return date == self._date and is_titled and is_data[index + 1]
        if len(words) < filled(cells.row(index + 1)) - 1:
            return False  # A remark, since it does not span the row below.
        is_dated = date == self._date or _TIME.fullmatch(date) or (is_apart and not date)
        return bool(is_dated or self._known.intersection(words))

    def is_titled_by(self, index: int) -> bool:
        """Whether a row with a number, such as "Returns, 1927", is the title of a header."""
        is_word = cell(self._cells.row(index), self._time)[:1].isalpha()
        following = index + 1 < len(self._is_data) and not self._is_data[index + 1]
        return is_word and following and self.is_at(index + 1)
