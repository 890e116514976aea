"""The even calendar on which a set of dates lies."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.messages import check_choice, listed, report, shown
from cpjax.labelled.calendar import stray_rows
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


def without_drift(dates: pd.Index) -> pd.Index:
    """Stamps that miss an even step by a little, as when they were filled down, put on it."""
    if not isinstance(dates, pd.DatetimeIndex) or len(rising := dates.unique().sort_values()) < 3:
        return dates
    gaps = rising[1:] - rising[:-1]
    usual = gaps.sort_values()[len(gaps) // 2]
    step = usual.round("min" if usual > pd.Timedelta(seconds=59) else "s")
    is_drifting = 0 < abs(usual - step).total_seconds() < 0.01
    if not step or not (is_drifting or (gaps % usual).max()):
        return dates
    slack = min(step / 10, pd.Timedelta(minutes=1))
    for origin in (rising[0].round("min"), rising[0].round("s")):
        even = origin + pd.Index(np.round((dates - origin) / step).astype(np.int64)) * step
        if (drift := abs(even - dates).max()) <= slack:
            if drift >= pd.Timedelta(seconds=1):
                report(
                    f"The times were moved by up to {drift.total_seconds():.3g} seconds, which "
                    "makes their steps even. To keep them, pass gaps='ignore'."
                )
            return even.as_unit(dates.unit)
    return dates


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


def time_axis(
    dates: pd.Index, gaps: str, line_of: Callable[[object], int] | None = None
) -> pd.Index:
    """The sorted time axis of some `snapped` dates, under the policy for gaps."""
    check_choice("gaps", gaps, ["raise", "fill", "ignore"])
    present, even = dates.unique().sort_values(), calendar(dates)
    if even is not None and len(even) == len(present):
        return even
    doubt = ""
    if stray := stray_rows(present.to_numpy().astype(np.int64)):
        first, others = present[stray][0], present.difference(present[stray])
        doubt = (
            f"{f'Line {line_of(first)}' if line_of else 'A row'} has {shown(first)}, far from the "
            f"{len(others):,} dates from {shown(others[0])} to {shown(others[-1])}. If it is "
            "mistyped, correct it. "
        )
    if gaps == "ignore" or (gaps == "fill" and even is not None):
        axis = present if gaps == "ignore" else even
        assert axis is not None
        if doubt:
            report(f"{doubt}With gaps={gaps!r} the result has {len(axis):,} periods.")
        return axis
    if even is None:
        raise ValueError(
            f"{doubt}The dates ({listed(present)}) are not evenly spaced. Correct them, or pass "
            "gaps='ignore' to take the rows as consecutive."
        )
    absent = even.difference(present)
    if getattr(even, "freqstr", "") == "W-MON" and (absent.isocalendar().week == 53).all():
        doubt += "Weeks are read as ISO weeks, whose week 53 other calendars may not have. "
    raise ValueError(
        f"{doubt}The dates have a gap: there is no row for {listed(absent)}. Pass gaps='fill' to "
        "add those periods as missing values, or gaps='ignore' to take the rows as consecutive, "
        "as for trading days."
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
