"""A column of dates, and the message for one that is ambiguous or wrong."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from cpjax.data.cells import Column
from cpjax.data.frequency import is_regular, months_apart
from cpjax.data.messages import report, shown
from cpjax.data.parts import frequencies, mixture
from cpjax.labelled.spelling import IN_UTC, changes_offset, readings

Bound: TypeAlias = str | int | datetime.date | pd.Period | None


def parse_dates(
    cells: Column,
    lines: np.ndarray,
    *,
    dayfirst: bool | None,
    date_format: str | None,
    monthly: bool = False,
) -> pd.Index:
    """The date of each of `cells.texts`, or its integer if the cells count periods.

    Of several forms that fit, the one that gives evenly spaced dates wins. `monthly` says that
    the dates are known to be whole months apart.
    """
    codes, unique = cells

    def place(index: int) -> str:
        return f"Line {lines[int(np.argmax(codes == index))]} has {unique[index]!r}"

    parsed = readings(unique, dayfirst, date_format)
    fits = [dates for dates in parsed if not dates.hasnans]
    is_plain = fits and not re.search("[QWqw]", "".join(unique))
    kinds = set() if date_format or is_plain else set(frequencies(unique))
    # A quarter and its first month would be read as one date.
    if (not fits or "quarter" in kinds) and len(kinds) > 1 and (cause := mixture(cells, lines)):
        raise ValueError(cause)
    if not fits:
        nearest = min(parsed, key=lambda dates: dates.isna().sum())
        if kinds == {"week"}:
            raise ValueError(
                f"{place(int(nearest.isna().argmax()))}, a week that its year has neither in the "
                "ISO calendar nor, with the other rows, in that of surveillance (MMWR). Correct "
                "it, merge it with its neighbour, or date each week by its first day."
            )
        raise ValueError(
            f"{place(int(nearest.isna().argmax()))} for a date, which "
            + (
                f"does not fit date_format={date_format!r}. "
                if date_format
                else "is not in a known form that fits the whole column. "
            )
            + "Correct it, or pass date_format=, such as '%d.%m.%Y', or 'excel' for day numbers."
        )
    if monthly:
        fits = [dates for dates in fits if months_apart(dates)] or fits
    if len(fits) > 1:
        fits = [dates for dates in fits if is_regular(dates)] or fits
    for other in fits[1:]:
        if not other.equals(fits[0]):
            index = int(np.argmax(other != fits[0]))
            raise ValueError(
                f"{place(index)}, which could be {shown(fits[0][index])} or {shown(other[index])}. "
                "Say whether the day or the month comes first with dayfirst=True or "
                "dayfirst=False, or pass date_format=."
            )
    if kinds == {"week"} and fits[0][0].day_name() == "Sunday":
        report(
            "A year has a week 53 that the ISO calendar lacks, so the weeks were read as those of "
            "surveillance (MMWR), and are dated by their first day, a Sunday."
        )
    if changes_offset(unique):
        report(f"The times have offsets. {IN_UTC}")
    return fits[0]


def between(dates: pd.Index, start: Bound, end: Bound) -> np.ndarray:
    """Which dates lie from the beginning of `start` to the close of `end`."""
    kept = np.ones(len(dates), bool)
    if start is not None:
        kept &= dates >= _ends("start", start, dates)[0]
    if end is not None:
        kept &= dates <= _ends("end", end, dates)[1]
    if not kept.any():
        raise ValueError(
            f"No period lies between start={start!r} and end={end!r}: the file runs from "
            f"{shown(dates.min())} to {shown(dates.max())}."
        )
    return kept


def _ends(argument: str, when: Bound, dates: pd.Index) -> tuple[object, object]:
    text = str(when)
    if not isinstance(dates, pd.DatetimeIndex):
        if not text.isdigit():
            raise ValueError(f"{argument}={when!r}, but the file numbers its periods: pass one.")
        return int(text), int(text)
    try:
        packed = re.sub(r"^(\d{4})M?(\d\d)$", r"\1-\2", text)
        period = when if isinstance(when, pd.Period) else pd.Period(packed)
        return period.start_time, period.end_time
    except (ValueError, AttributeError):
        raise ValueError(
            f"{argument}={when!r} is not a period: write it as 1967, '1967-04' or '1967Q2'."
        ) from None
