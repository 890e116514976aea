"""The time axis: its order, its agreement between data sets, and its continuation."""

from __future__ import annotations

import numpy as np

from cpjax.checks import SpacingWarning, warn
from cpjax.labelled.calendar import DAY, YEAR, EvenCalendar, calendar_of, is_cftime
from cpjax.labelled.labels import Axis, counted
from cpjax.labelled.lazy import pd
from cpjax.labelled.placing import as_counts, comparable, is_default, place, positions, same_times
from cpjax.labelled.stamps import as_times, in_form_of, is_dated, is_text, time_index, years_in_text

__all__ = [
    "as_counts",
    "check_order",
    "common_time",
    "future",
    "is_dated",
    "is_uneven",
    "place",
    "positions",
    "same_times",
    "seasons",
]

_CFTIME_YEARS = {"noleap": 365, "all_leap": 366, "360_day": 360}


def common_time(x: Axis, y: Axis) -> Axis:
    """The times of a regression's rows. `X` and `Y` must agree wherever both have them."""
    if x.size != y.size:
        raise ValueError(
            f"X has {x.size} rows and Y has {y.size}: pass the same periods in both, along the "
            "first axis."
            + (
                " Y.sel(time=X.time) cuts a DataArray to match."
                if x.name == y.name == "time"
                else ""
            )
        )
    if x.index is None or (y.index is not None and is_default(x.index) and is_dated(y.index)):
        return y
    if y.index is None or (is_default(y.index) and is_dated(x.index)):
        return Axis(y.size, y.name or x.name, x.index)
    if not x.index.equals(y.index):
        for row, (in_x, in_y) in enumerate(zip(x.index, y.index, strict=True)):
            if in_x != in_y:
                raise ValueError(
                    f"X and Y have different times: row {row} is {in_x!r} in X and {in_y!r} in Y. "
                    "Select the same times in both. To predict from earlier values, shift X so "
                    "that each row bears the time that it predicts."
                )
    return y


def check_order(time: Axis, name: str) -> None:
    """Refuse times that do not rise. Text is taken as it comes, unless it spells dates."""
    dated = [index for index in time.extras.values() if is_dated(time_index(index))]
    if time.index is None and len(dated) == 1:  # A DataArray whose dates are not its index.
        time = Axis(time.size, time.name, dated[0])
    if time.index is None:
        return
    if (times := as_times(time.index)) is not None:
        rising = np.asarray(times[1:] > times[:-1])
    else:
        rising = np.diff(years_in_text(time.index)) >= 0
    if not rising.all():
        row = int(rising.argmin()) + 1
        raise ValueError(
            f"{name}'s times do not rise: row {row} is {time.index[row]}, after "
            f"{time.index[row - 1]}. Sort the rows by time, and keep one row per period."
        )


def is_uneven(time: Axis) -> bool:
    """Whether three or more dates or numbers are unevenly spaced."""
    times = as_times(time.index)
    return times is not None and len(times) > 2 and _even_calendar(times) is None


def future(time: Axis, steps: int, like: Axis) -> Axis:
    """The `steps` periods after `time`; or, if those cannot be known, `step` from 1.

    They follow the calendar of the training times `like`. A `time` of another frequency is
    refused, and one with a gap gives a warning.
    """
    if time.index is None:
        return Axis(steps, time.name)
    times = comparable(time, like)
    calendar = None if times is None else _even_calendar(as_times(like.index))
    form = None if calendar is None else like.index
    if calendar is not None and times is not None:
        _check_spacing(time.index, times, calendar)
    elif (times := as_times(time.index)) is not None:
        calendar = _even_calendar(times) if len(times) > 2 else None
        if calendar is None and isinstance(time.index, pd.RangeIndex):
            calendar = EvenCalendar(times[:1], "number", time.index.step)
    if calendar is None or times is None or is_text(time.index):
        return counted("step", steps, first=1)
    try:
        ahead = calendar.run(times, -1, steps + 1)[1:]
    except (OverflowError, ValueError) as error:
        raise ValueError(
            f"steps is {steps:,}, which runs past the last possible date ({error}): pass fewer."
        ) from None
    return Axis(steps, time.name, in_form_of(time.index, ahead, form))


def seasons(time: Axis) -> tuple[float, ...]:
    """The rows in a day, a week and a year: those above 1, which the times span twice."""
    times = as_times(time.index)
    calendar = None if times is None else calendar_of(times)
    if times is None or calendar is None:
        return ()
    cycles: list[float] = []
    if calendar.unit == "month":
        cycles = [12]
    elif calendar.unit == "weekday":
        cycles = [5, YEAR * 5 / 7]
    elif calendar.unit == "number" and times.dtype.kind == "f" and 1000 < times[0] < 3000:
        cycles = [round(1 / calendar.step) * calendar.step]  # Decimal years.
    elif is_cftime(times):
        cycles = [DAY, DAY * _CFTIME_YEARS.get(times.calendar, YEAR)]
    elif calendar.unit in ("wall", "second") and is_dated(times):
        cycles = [DAY, 7 * DAY, YEAR * DAY]
    span = calendar.elapsed(times[-1:])[0] + 1
    periods = [round(cycle / calendar.step, 6) for cycle in cycles]
    return tuple(int(p) if p == int(p) else p for p in periods if 2 <= p <= span / 2 + 1e-6)


def _even_calendar(times: pd.Index | None) -> EvenCalendar | None:
    calendar = None if times is None else calendar_of(times)
    return calendar if calendar is not None and (calendar.steps(times) == 1).all() else None


def _check_spacing(index: pd.Index, times: pd.Index, calendar: EvenCalendar) -> None:
    """Refuse to continue, say, quarters with a model of months, and warn of a gap."""
    steps = calendar.steps(times)
    if len(steps) and (steps == 1).all():
        return
    is_other = len(steps) > 1 and steps.min() > 1 and _even_calendar(times) is not None
    if getattr(index, "freq", None) is not None and not is_cftime(index):
        # One or two rows cannot show their spacing, but may declare it.
        declared = calendar.steps(as_times(index[:1].append(index[:1].shift(1))))[0]
        is_other |= declared > 1 or (declared < 0.1 and not len(steps))
    if is_other or not (steps >= 1).all():
        span = f"{index[0]}, {index[1]}, ..." if len(index) > 1 else f"{index[0]}"
        raise ValueError(
            f"history's times ({span}) are of another frequency than the training data's: pass "
            "data of the frequency that the model was fitted to."
        )
    if len(steps):
        row = int(np.flatnonzero(steps != 1)[-1])
        warn(
            SpacingWarning,
            f"history skips from {index[row]} to {index[row + 1]}, which is {steps[row]:.3g} "
            "periods of the training data. Its rows are taken as consecutive periods: fill in "
            "the missing ones, or pass data of the frequency that the model was fitted to.",
        )
