"""The time axis: its order, its agreement between data sets, and its continuation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpjax.checks import SpacingWarning, warn
from cpjax.labelled.calendar import DAY, YEAR, EvenCalendar, calendar_of, is_cftime
from cpjax.labelled.labels import Axis, counted
from cpjax.labelled.lazy import pd
from cpjax.labelled.packed import packing_of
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
    if x.index is None or (y.index is not None and _is_default(x.index) and is_dated(y.index)):
        return y
    if y.index is None or (_is_default(y.index) and is_dated(x.index)):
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


def as_counts(time: Axis, training: Axis) -> Axis:
    """`time` as plain numbers, if the training times number the parts of years as 20234 does."""
    indexes = time.index, training.index
    if not all(index is not None and index.dtype.kind in "iuf" for index in indexes):
        return time
    packing = packing_of(training.index)
    if packing is None or "%" in packing.part or _is_default(time.index):
        return time
    return Axis(time.size, time.name, time.index - training.index[0])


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
    times = _comparable(time, like)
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


def positions(time: Axis, training: Axis) -> np.ndarray | None:
    """Each row's period on the training calendar, counted from the first training row.

    None if the rows cannot be placed: they have no times, or times of another kind.
    """
    known = as_times(training.index)
    calendar = None if known is None else calendar_of(known)
    if calendar is not None and time is training:
        return calendar.positions(known)
    if time is training:
        return np.arange(time.size)
    times = _comparable(time, training)
    if times is None or (_is_default(time.index) and not time.index.equals(training.index)):
        return None
    if calendar is not None:
        return _containing(calendar, times, time.index, training.index)
    # Irregular times count rows, so new ones are placed only if they go on from known ones.
    first = known.get_indexer(times[:1])[0] if known is not None and known.is_unique else -1
    return None if first < 0 else first + np.arange(time.size)


def place(
    values: np.ndarray,
    time: Axis,
    training_values: np.ndarray,
    training: Axis,
    name: str = "history",
    following: Callable[[int, int], np.ndarray] = lambda last, rows: last + 1 + np.arange(rows),
) -> np.ndarray:
    """`positions`, where rows that have no times must begin with the training rows.

    Any later ones then get the periods `following` the last of those.
    """
    is_counted = time is not training and _is_default(time.index)
    if not is_counted and (found := positions(time, training)) is not None:
        return found
    shared = min(len(values), len(training_values))
    if not np.array_equal(values[:shared], training_values[:shared], equal_nan=True):
        raise ValueError(
            f"{name} has no times like those of the training data, so its place in the season or "
            "the trend is unknown: give both dates, or begin it with the training rows."
        )
    known = positions(training, training)
    assert known is not None
    return np.append(known[:shared], following(known[-1], len(values) - shared))


def same_times(first: Axis, second: Axis) -> bool:
    """Whether two axes name the same periods, as far as both have times."""
    if first.size != second.size:
        return False
    if any(axis.index is None or _is_default(axis.index) for axis in (first, second)):
        return True
    if first.index.equals(second.index) or "step" in (first.name, second.name):
        return True
    times, known = _comparable(first, second), as_times(second.index)
    if times is None or known is None:
        return False
    calendar = calendar_of(known)
    if calendar is None:
        return bool((times == known).all())
    found = _containing(calendar, times, first.index, second.index)
    wanted = calendar.positions(known)
    return found is not None and wanted is not None and np.array_equal(found, wanted)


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


def _containing(
    calendar: EvenCalendar, times: pd.Index, index: pd.Index, training: pd.Index
) -> np.ndarray | None:
    """The training period of each entry of `index`, which stands for `times`."""
    if isinstance(training, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        return calendar.positions(as_times(index.tz_localize(None).to_period(training.freq)))
    if isinstance(index, pd.PeriodIndex) and not isinstance(training, pd.PeriodIndex):
        return calendar.positions(times, as_times(index.asfreq("s", "end")))
    is_weekly = calendar.unit == "wall" and calendar.step == 7 * DAY and not is_cftime(times)
    if is_weekly and (times.day_of_week == times.day_of_week[0]).all():
        day, usual = times[0].day_name(), calendar.origin[0].day_name()
        if day != usual:
            warn(
                SpacingWarning,
                f"The weeks of Y are dated by {usual}s, and are matched with {day}s in the same "
                "week from Monday to Sunday. If the weeks run otherwise, date both by one day.",
            )
    return calendar.positions(times)


def _even_calendar(times: pd.Index | None) -> EvenCalendar | None:
    calendar = None if times is None else calendar_of(times)
    return calendar if calendar is not None and (calendar.steps(times) == 1).all() else None


def _comparable(time: Axis, training: Axis) -> pd.Index | None:
    """The times of `time`, if they are of the same kind as those of `training`."""
    known = as_times(training.index)
    times = None if known is None else as_times(time.index, like=training.index)
    if known is None or times is None:
        return None
    if is_cftime(times) and is_cftime(known) and times.calendar != known.calendar:
        raise ValueError(
            f"The times are on the calendar {times.calendar!r}, and the training data's on "
            f"{known.calendar!r}: convert them with convert_calendar."
        )
    if _is_default(time.index) and not (known.dtype.kind in "iu" and known[-1] < 2 * len(known)):
        return None  # Row numbers, where the training data had years or the like.
    kinds = {"n" if index.dtype.kind in "iuf" else index.dtype.kind for index in (times, known)}
    return times if len(kinds) == 1 else None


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


def _is_default(index: pd.Index | None) -> bool:
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
