"""Dates packed into one number, such as 202401, 20240131, the quarter 20234 or the week 202053."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpjax.labelled.lazy import pd

_YEARS = 1500, 2500
_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}
_MONTHS_IN = {"half": 6, "quarter": 3, "month": 1}
# The first day of a week: Monday in ISO 8601, and Sunday in disease surveillance (MMWR).
MONDAY, SUNDAY = 0, 6


class Packing(NamedTuple):
    """A year and then the number of a `part` of it, so that `scale * number = year * base + part`.

    `part` is one of "half", "quarter", "month", "week" and "day", or else a `strftime` format.
    """

    part: str
    base: int = 1
    scale: int = 1
    weekday: int = MONDAY

    def dates(self, numbers: pd.Index) -> pd.DatetimeIndex | None:
        """The first day of each period, or None if some number spells none."""
        if (whole := _whole(numbers, self.scale)) is None:
            return None
        if "%" in self.part:
            dates = pd.to_datetime(pd.Index(whole).astype(str), format=self.part, errors="coerce")
            return None if dates.hasnans else dates
        years, parts = np.divmod(whole, self.base)
        if not _YEARS[0] <= years.min() <= years.max() <= _YEARS[1]:
            return None
        if self.part == "week":
            days = week_starts(years, parts, self.weekday)
        elif self.part == "day":
            days = (_new_year(years) + parts - 1).astype("datetime64[D]")
        else:
            months = 12 * (years - 1970) + (parts - 1) * _MONTHS_IN[self.part]
            days = months.astype("datetime64[M]")
        dates = pd.DatetimeIndex(days.astype("datetime64[s]"))
        # A fifth quarter, say, would come back as the next year's first.
        is_valid = not dates.hasnans and np.allclose(self.numbers(dates), numbers, rtol=0)
        return dates if is_valid else None

    def numbers(self, dates: pd.DatetimeIndex) -> pd.Index:
        """The inverse of `dates`."""
        if "%" in self.part:
            return dates.strftime(self.part).astype(np.int64)
        if self.part == "week":
            dates = dates + pd.Timedelta(days=3)  # A week belongs to the year of its middle day.
            parts = (dates.day_of_year - 1) // 7 + 1
        elif self.part == "day":
            parts = dates.day_of_year
        else:
            parts = (dates.month - 1) // _MONTHS_IN[self.part] + 1
        whole = dates.year.astype(np.int64) * self.base + parts
        return whole if self.scale == 1 else whole / self.scale


def packing_of(numbers: pd.Index) -> Packing | None:
    """How every one of `numbers` spells a date; None if they just count."""
    if (isinstance(numbers, pd.RangeIndex) and len(numbers) > 31) or numbers.hasnans:
        return None
    if not len(numbers) or not _YEARS[0] <= numbers.min() <= numbers.max() < 1e10:
        return None
    forms = _numbered_parts(numbers)
    if numbers.min() > 1e5 and (digits := len(str(int(numbers.min())))) in _FORMATS:
        first, last = (int(end) // 10 ** (digits - 4) for end in (numbers.min(), numbers.max()))
        forms += [Packing(_FORMATS[digits])] * (_YEARS[0] <= first <= last <= _YEARS[1])
    return next((form for form in forms if form.dates(numbers) is not None), None)


def week_starts(years: np.ndarray, weeks: np.ndarray, weekday: int) -> np.ndarray:
    """The first day of each week, or NaT if its year has none. Week 1 holds the 4th of January."""

    def first(years: np.ndarray) -> np.ndarray:
        fourth = _new_year(years) + 3
        return fourth - (fourth + 3 - weekday) % 7  # Day 0 was a Thursday.

    days = first(years) + 7 * (weeks - 1)
    exists = (weeks >= 1) & (days < first(years + 1))
    return np.where(exists, days.astype("datetime64[D]"), np.datetime64("NaT", "D"))


def _new_year(years: np.ndarray) -> np.ndarray:
    """The days from 1970 to the start of each year."""
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)


def _numbered_parts(numbers: pd.Index) -> list[Packing]:
    """The packings that only a jump at the turn of a year tells from plain numbers."""
    steps = np.diff(np.unique(numbers.to_numpy(float)))
    scale = next((s for s in (1, 10, 100) if _whole(numbers, s) is not None), 0)
    if not scale or not len(steps) or np.ptp(steps) < 1e-6:
        return []
    whole = np.round(numbers.to_numpy(float) * scale).astype(np.int64)
    base = 10 ** (len(str(whole.min())) - 4)
    if base not in (10, 100, 1000) or scale not in (1, base) or not np.ptp(whole // base):
        return []
    parts = np.unique(whole % base)
    if base == 1000:
        return [Packing("day", base)]
    # 202304 is a quarter if 202401 comes next.
    if base == 10 or (parts.tolist() == [1, 2, 3, 4] and 97 in np.diff(np.unique(whole))):
        return [Packing("half" if parts[-1] <= 2 else "quarter", base, scale)]
    if parts[-1] < 20:  # A month 13 is a slip or an annual total, and no sign of weeks.
        return [Packing("month", base, scale)] * (scale > 1)
    is_weekly = np.mean(parts > 12) > 0.2
    return [Packing("week", base, scale, weekday) for weekday in (MONDAY, SUNDAY)] * int(is_weekly)


def _whole(numbers: pd.Index, scale: int) -> np.ndarray | None:
    scaled = numbers.to_numpy(float) * scale
    return (
        scaled.round().astype(np.int64) if (np.abs(scaled - scaled.round()) < 1e-6).all() else None
    )
