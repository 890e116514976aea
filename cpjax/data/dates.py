"""A column of dates, and the message for one that is ambiguous or wrong."""

import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from cpjax.data.cells import Column, key
from cpjax.data.frequency import is_regular, months_apart
from cpjax.data.messages import shown
from cpjax.labelled.spelling import readings

Bound: TypeAlias = str | int | datetime.date | pd.Period | None

_ORDER = {"year": 0, "day": 2, "hour": 3, "time": 3, "minute": 4}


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
    if not fits:
        nearest = min(parsed, key=lambda dates: dates.isna().sum())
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
    return fits[0]


def joined(names: Sequence[str], parts: Sequence[Column]) -> Column:
    """Several columns as one of dates. A bare number after the year is what its name says."""
    named = zip(map(key, names), parts, strict=True)
    (_, whole), *rest = sorted(named, key=lambda pair: _ORDER.get(pair[0], 1))
    has_minutes = "minute" in map(key, names)
    for name, part in rest:
        form = {"q": " Q{}", "w": " W{}", "m": " {}", "d": " {}"}.get(name[:1])
        form = {"hour": " {}" if has_minutes else " {}:00", "minute": ":{:0>2}"}.get(name, form)
        if form is None and all(map(str.isdigit, part.texts)):
            raise ValueError(
                f"The column {name!r} does not say which part of a date it numbers: call it "
                "'quarter', 'month', 'week', 'day', 'hour' or 'minute'."
            )
        tails = [form.format(t) if form and t.isdigit() else f" {t}" for t in part.texts]
        codes, pairs = pd.factorize(whole.codes * len(tails) + part.codes)
        texts = [whole.texts[pair // len(tails)] + tails[pair % len(tails)] for pair in pairs]
        whole = Column.of(codes, texts)
    return whole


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
