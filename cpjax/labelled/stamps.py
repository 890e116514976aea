"""The many forms of a time index, as the few that a calendar counts in, and back."""

from __future__ import annotations

import datetime
import re

from cpjax.labelled.calendar import calendar_of, is_cftime
from cpjax.labelled.lazy import pd, xr
from cpjax.labelled.packed import Packing, packing_of
from cpjax.labelled.spelling import looks_like_date, readings


def is_dated(index: object) -> bool:
    """Whether `index` holds dates or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or is_cftime(index)


def is_text(index: pd.Index) -> bool:
    """Whether `index` holds text."""
    return _values(index).inferred_type == "string"


def time_index(index: pd.Index) -> pd.Index:
    """`index`, with the dates and numbers of Python, Arrow and cftime in an index of their kind."""
    if index is None or is_dated(index) or not len(index):
        return index
    if index.dtype.kind == "M":
        index = pd.Index(index.to_list(), object, name=index.name)
    if index.dtype != object or index.inferred_type == "string":
        return index
    if all(type(time).__module__.startswith("cftime") for time in index):
        return xr.CFTimeIndex(index.to_list(), name=index.name)
    index = index.infer_objects()
    if index.inferred_type not in ("date", "datetime"):
        return index
    offsets = {time.utcoffset() for time in index if getattr(time, "tzinfo", None)}
    if not offsets:
        return pd.DatetimeIndex(index)
    if not all(getattr(time, "tzinfo", None) for time in index):
        raise ValueError("Some times have a time zone and others have none: give all of them one.")
    # The offset changes with daylight saving. Days keep to the local clock, and hours to UTC.
    local = pd.DatetimeIndex([time.replace(tzinfo=None) for time in index], name=index.name)
    is_daily = len(set(local.time)) == 1
    return local if is_daily else pd.to_datetime(index, utc=True).tz_convert(datetime.UTC)


def as_times(index: pd.Index | None, like: pd.Index | None = None) -> pd.Index | None:
    """The dates, durations or numbers that `index` stands for; None if it stands for none.

    A few rows may not show their form, which then is that of the training times `like`.
    """
    if index is None:
        return None
    return _as_times(time_index(_values(index)), like)


def in_form_of(index: pd.Index, new: pd.Index, like: pd.Index | None = None) -> pd.Index:
    """`new` times as periods or packed numbers, if `index` is such: the inverse of `as_times`."""
    if isinstance(index, pd.PeriodIndex):
        return new.to_period(index.freq)
    packing = _packing(time_index(_values(index)), like) if is_dated(new) else None
    return new if packing is None else packing.numbers(new)


def years_in_text(index: pd.Index) -> list[int]:
    """The year of each label such as "Spring 2020", if every label has one."""
    found = [re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", str(label)) for label in index]
    return [int(years[0]) for years in found] if all(len(years) == 1 for years in found) else []


def _as_times(index: pd.Index, like: pd.Index | None) -> pd.Index | None:
    if isinstance(index, pd.PeriodIndex):
        try:
            return pd.DatetimeIndex(index.to_timestamp(), freq=None)
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 tries nanoseconds, which start in 1677.
            return pd.DatetimeIndex(index.asfreq("s", "start").asi8.astype("datetime64[s]"))
    if index.dtype.kind in "iuf":
        packing = _packing(index, like)
        dates = None if packing is None else packing.dates(index)
        return index if dates is None else dates
    if is_dated(index) or index.dtype.kind == "m":
        return index
    if not is_text(index):
        return None
    if like is not None and is_text(like):
        both = _from_text([*like, *index], len(like))
        if both is not None:
            return both[len(like) :]
    return _from_text(list(index), 0)


def _values(index: pd.Index) -> pd.Index:
    is_categorical = isinstance(index, pd.CategoricalIndex)
    return index.astype(index.categories.dtype) if is_categorical else index


def _packing(index: pd.Index, like: pd.Index | None) -> Packing | None:
    if index.dtype.kind not in "iuf" or not len(index):
        return None
    return packing_of(like if like is not None and like.dtype.kind in "iuf" else index)


def _from_text(texts: list[str], cut: int) -> pd.Index | None:
    """The likeliest reading: one that is evenly spaced and, among those, one that rises.

    Rows before `cut` are training times, which new ones may repeat.
    """
    texts = [" ".join(str(text).split()) for text in texts]
    if not all(map(looks_like_date, texts)):
        return None

    def merit(times: pd.Index) -> tuple[bool, bool]:
        ordered = (times[:cut] if cut else times).unique().sort_values()
        calendar = calendar_of(ordered)
        is_even = calendar is not None and bool((calendar.steps(ordered) == 1).all())
        return is_even, times[cut:].is_monotonic_increasing

    fits = [times for times in readings(texts) if not times.hasnans]
    return max(fits, key=merit) if len(fits) > 1 else fits[0] if fits else None
