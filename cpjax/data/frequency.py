"""The even calendar on which a set of dates lies."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.messages import check_choice, listed
from cpjax.labelled.times import is_dated

# Irregular time stamps have a tiny common step, whose calendar would not fit in memory.
_SPARSEST = 1000


def months_apart(dates: pd.Index) -> int:
    """The common step in months, or 0 if the dates are not monthly or slower."""
    dates = dates.unique().sort_values()
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return 0
    steps = np.diff(dates.year * 12 + dates.month)
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    four_weekly = len(days) > 1 and (days == 28).all()
    return 0 if steps.min() == 0 or days.min() < 24 or four_weekly else int(np.gcd.reduce(steps))


def snapped(dates: pd.Index) -> pd.Index:
    """Monthly or slower dates, such as the 15th or the last trading day, on a month's edge."""
    if not months_apart(dates):
        return dates
    starts = dates.to_period("M").to_timestamp()
    return starts + pd.offsets.MonthEnd() if (dates.day > 24).all() else starts


def calendar(dates: pd.Index) -> pd.Index | None:
    """Every period from the first to the last of some `snapped` dates; None if there is no step."""
    dates = dates.unique().sort_values()
    if len(dates) < 2:
        return dates
    step: Any = np.gcd.reduce(np.diff(dates.to_numpy().astype(np.int64)))
    if not isinstance(dates, pd.DatetimeIndex):
        even = pd.RangeIndex(dates[0], dates[-1] + 1, step)
        return even if len(even) <= _SPARSEST * len(dates) else None
    if months := months_apart(dates):
        return pd.date_range(dates[0], dates[-1], freq=_month_offset(dates[0], months))
    step = pd.Timedelta(step, unit=dates.unit)
    span = dates[-1] - dates[0]
    if span / step > _SPARSEST * len(dates):
        return None
    day = pd.Timedelta(days=1)
    if step == day and dates.day_of_week.max() < 5 and span >= (7 - dates[0].day_of_week) * day:
        step = "B"
    elif step == 7 * day:
        step = pd.offsets.Week(weekday=dates[0].day_of_week)
    elif step % day == pd.Timedelta(0):
        step = pd.offsets.Day(step.days)
    return pd.date_range(dates[0], dates[-1], freq=step)


def is_regular(dates: pd.Index) -> bool:
    """Whether the dates are evenly spaced, with no gap."""
    even = calendar(snapped(dates))
    return even is not None and len(even) == dates.nunique()


def time_axis(dates: pd.Index, gaps: str) -> pd.Index:
    """The sorted time axis of some `snapped` dates, under the policy for gaps."""
    check_choice("gaps", gaps, ["raise", "fill", "ignore"])
    present, even = dates.unique().sort_values(), calendar(dates)
    if even is not None and (len(even) == len(present) or gaps == "fill"):
        return even
    if gaps == "ignore":
        return present
    if even is None:
        raise ValueError(
            f"The dates ({listed(present)}) are not evenly spaced. Correct them, or pass "
            "gaps='ignore' to take the rows as consecutive."
        )
    raise ValueError(
        f"The dates have a gap: there is no row for {listed(even.difference(present))}. Pass "
        "gaps='fill' to add those periods as missing values, or gaps='ignore' to take the rows "
        "as consecutive, as for trading days."
    )


def time_of(data: xr.DataArray, *, rising: bool = True) -> pd.Index:
    """The times of an array, which must be its first dimension."""
    if not isinstance(data, xr.DataArray):
        raise ValueError(f"data is a {type(data).__name__}: pass xarray.DataArray(data).")
    first, time = data.dims[0], data.get_index(data.dims[0])
    timed = [dim for dim in data.dims if dim == "time" or is_dated(data.indexes.get(dim))]
    if timed and first not in timed:
        raise ValueError(
            f"The first dimension of data, {first!r}, must be time: pass "
            f"data.transpose({timed[0]!r}, ...)."
        )
    if rising and not (time.is_monotonic_increasing and time.is_unique):
        raise ValueError(
            f"The first dimension of data, {first!r}, must be time, in rising order and "
            "without repeats: transpose or sort it."
        )
    return time


def _month_offset(first: pd.Timestamp, months: int) -> pd.DateOffset:
    offsets, start = pd.offsets, first.day == 1
    if months % 12 == 0:
        return (offsets.YearBegin if start else offsets.YearEnd)(months // 12, month=first.month)
    # Never "QS": pandas then takes "1967Q2" as a fiscal quarter, and selects the wrong year.
    if months == 3 and not start and first.month % 3 == 0:
        return offsets.QuarterEnd(startingMonth=12)
    return (offsets.MonthBegin if start else offsets.MonthEnd)(months)
