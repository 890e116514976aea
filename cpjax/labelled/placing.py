"""New times among the training times: the period in which each falls."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cpjax.checks import SpacingWarning, warn
from cpjax.labelled.calendar import DAY, EvenCalendar, calendar_of, is_cftime
from cpjax.labelled.labels import Axis
from cpjax.labelled.lazy import pd
from cpjax.labelled.packed import packing_of
from cpjax.labelled.stamps import as_times


def as_counts(time: Axis, training: Axis) -> Axis:
    """`time` as plain numbers, if the training times number the parts of years as 20234 does."""
    indexes = time.index, training.index
    if not all(index is not None and index.dtype.kind in "iuf" for index in indexes):
        return time
    packing = packing_of(training.index)
    if packing is None or "%" in packing.part or is_default(time.index):
        return time
    return Axis(time.size, time.name, time.index - training.index[0])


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
    times = comparable(time, training)
    if times is None or (is_default(time.index) and not time.index.equals(training.index)):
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
    is_counted = time is not training and is_default(time.index)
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
    if any(axis.index is None or is_default(axis.index) for axis in (first, second)):
        return True
    if first.index.equals(second.index) or "step" in (first.name, second.name):
        return True
    times, known = comparable(first, second), as_times(second.index)
    if times is None or known is None:
        return False
    calendar = calendar_of(known)
    if calendar is None:
        return bool((times == known).all())
    found = _containing(calendar, times, first.index, second.index)
    wanted = calendar.positions(known)
    return found is not None and wanted is not None and np.array_equal(found, wanted)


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


def comparable(time: Axis, training: Axis) -> pd.Index | None:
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
    if is_default(time.index) and not (known.dtype.kind in "iu" and known[-1] < 2 * len(known)):
        return None  # Row numbers, where the training data had years or the like.
    kinds = {"n" if index.dtype.kind in "iuf" else index.dtype.kind for index in (times, known)}
    return times if len(kinds) == 1 else None


def is_default(index: pd.Index | None) -> bool:
    """Whether `index` only numbers the rows from 0."""
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
