"""The even calendar on which some times lie: how to count periods on it, and to continue it.

Times are a `DatetimeIndex`, a `CFTimeIndex`, a `TimedeltaIndex` or an index of numbers.
"""

from __future__ import annotations

import contextlib
import datetime
from typing import Literal, NamedTuple

import numpy as np

from cpjax.labelled.lazy import pd, xr

DAY, YEAR = 86_400.0, 365.25  # In seconds, and in days.
# Decimal years such as 2006.083, and stamps stored as floats, are only nearly even.
_ROUNDING = 0.02
# Daylight saving moves a daily stamp by an hour, or rarely two.
_CLOCK_CHANGE = 7_200.0
# The middle of a month, its third Friday and its last trading day all stay within a week.
_DAYS_ADRIFT = 7
# Irregular times have a tiny common step, and a calendar that is nearly empty.
_SPARSEST = 20


class EvenCalendar(NamedTuple):
    """Periods of equal length.

    Attributes:
        origin: The time of period 0, as an index of one entry.
        unit: What is counted. `"wall"` is seconds on the local clock, which daylight saving
            stretches, and `"offset"` is a frequency such as working hours.
        step: The units in a period.
        offset: pandas's name for the step, if it has one.
        jitter: How far, in periods, its own times lie from even ones.
    """

    origin: pd.Index
    unit: Literal["month", "weekday", "wall", "second", "number", "offset"]
    step: float
    offset: pd.DateOffset | None = None
    jitter: float = 0.0

    def elapsed(self, times: pd.Index) -> np.ndarray:
        """The periods from the origin to each time. A time between two gives a fraction or NaN."""
        origin = self.origin
        if _zone(times) is not None and _zone(origin) is not None:
            times = times.tz_convert(origin.tz)
        if self.unit != "second" or _zone(times) is None or _zone(origin) is None:
            times, origin = _wall(times), _wall(origin)
        if self.unit == "month":
            return (_months(times) - _months(origin)) / self.step
        if self.unit == "number":
            return np.asarray(times - origin[0], float) / self.step
        if self.unit == "weekday":
            days = [index.to_numpy().astype("datetime64[D]") for index in (origin, times)]
            return np.where(np.is_busday(days[1]), np.busday_count(*days), np.nan)
        if self.unit == "offset":
            both = origin.append(times)
            found = pd.date_range(both.min(), both.max(), freq=self.offset).get_indexer(both)
            return np.where(found < 0, np.nan, found - found[0])[1:]
        return _seconds(times, origin) / self.step

    def steps(self, times: pd.Index) -> np.ndarray:
        """The periods from each time to the next: whole numbers, where they nearly are."""
        steps = np.diff(self.elapsed(times))
        is_daily = self.unit == "wall" and self.step >= DAY
        slack = _CLOCK_CHANGE / self.step if is_daily else _ROUNDING
        slack = 1e-9 if times.dtype.kind in "iu" or self.unit == "month" else slack
        return np.where(np.abs(steps - steps.round()) <= slack, steps.round(), steps)

    def positions(self, times: pd.Index, ends: pd.Index | None = None) -> np.ndarray | None:
        """The period that contains each time, or None if some time falls in none.

        Times with `ends` are spans, and one that holds a period's own stamp is that period.
        """
        count = self.elapsed(times)
        if np.isnan(count).any():
            return None
        offsets = count - count.round()
        slack = 2 * self.jitter + 1e-9
        # Stamps that scatter about the calendar's were meant as those. A steady 23:59 was not.
        if self.unit != "month" and (times.dtype.kind == "f" or offsets.std() > 1e-9):
            slack = max(slack, _ROUNDING if times.dtype.kind not in "iu" else 0)
        found = np.where(np.abs(offsets) <= slack, count.round(), np.floor(count + self._phase))
        if ends is not None:
            held = np.ceil(count - slack)
            found = np.where(held <= self.elapsed(ends), held, found)
        return found.astype(int)

    @property
    def _phase(self) -> float:
        """The share of its period that has passed at the origin. Weeks start on Monday."""
        origin, passed = _wall(self.origin), 0.0
        if self.unit == "month" and 12 % self.step == 0:
            passed = _months(origin)[0]
        elif self.unit == "number" and self.step < 1:
            passed = origin[0] % 1 + _ROUNDING * self.step
        elif self.unit in ("wall", "second") and origin.dtype.kind != "m":
            time = origin[0]
            passed = 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6
            if self.step % (7 * DAY) == 0 and not is_cftime(origin):
                passed += DAY * time.weekday()
        return float(passed % self.step / self.step) + 1e-12

    def run(self, times: pd.Index, row: int, size: int) -> pd.Index:
        """`size` consecutive periods from `times[row]` on, stamped as `times` are."""
        start, ahead = times[row], np.arange(size)
        if self.unit == "number":
            is_whole = times.dtype.kind in "iu" and self.step == int(self.step)
            return pd.Index(start + ahead * (int(self.step) if is_whole else self.step))
        if is_cftime(times):
            if self.unit == "month":
                return xr.CFTimeIndex(_monthly(times, row, ahead * int(self.step)))
            step = datetime.timedelta(seconds=self.step)
            return xr.CFTimeIndex([start + step * k for k in range(size)])
        if isinstance(times, pd.TimedeltaIndex):
            return pd.timedelta_range(start, periods=size, freq=pd.Timedelta(seconds=self.step))
        offset = self.offset or pd.Timedelta(seconds=self.step)
        if self.unit == "second":
            return pd.date_range(start, periods=size, freq=offset, unit=times.unit)
        start = self._usual_clock(start)
        if self.unit == "month" and not (self.offset and self.offset.is_on_offset(start)):
            dates = pd.DatetimeIndex(_monthly(_wall(times), row, ahead * int(self.step)))
        else:
            dates = pd.date_range(start, periods=size, freq=offset)
        if times.tz is not None:
            summer = np.ones(size, bool)
            is_plain = not dates.tz_localize(times.tz, ambiguous="NaT", nonexistent="NaT").hasnans
            dates = dates.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")
            if is_plain:  # A skipped or repeated hour breaks the frequency.
                with contextlib.suppress(ValueError):
                    dates = pd.DatetimeIndex(dates, freq=self.offset)
        return dates.as_unit(times.unit)

    def _usual_clock(self, time: pd.Timestamp) -> pd.Timestamp:
        """`time` on the local clock, and as it would be if daylight saving had not moved it."""
        wall, origin = time.tz_localize(None), _wall(self.origin)[0]
        usual = wall.normalize() + (origin - origin.normalize())
        is_skipped = usual.tz_localize(time.tz, ambiguous=True, nonexistent="NaT") is pd.NaT
        return usual if is_skipped and 0 < (wall - usual).total_seconds() <= _CLOCK_CHANGE else wall


def calendar_of(times: pd.Index) -> EvenCalendar | None:
    """The calendar of rising times, which may skip some of its periods; or None."""
    if len(times) < 2 or not (times.is_monotonic_increasing and times.is_unique):
        return None
    best, fewest = None, float(_SPARSEST * len(times))
    for calendar in _candidates(times):
        steps = calendar.steps(times)
        if (steps == steps.round()).all() and steps.min() >= 1 and steps.sum() < fewest:
            best, fewest = calendar, steps.sum()
    if best is None:
        return None
    count = best.elapsed(times)
    return best._replace(jitter=float(np.abs(count - count.round()).max()))


def stray_rows(times: np.ndarray) -> slice | None:
    """Of some rising numbers, those that a long gap cuts off from most, as a mistyped year would.

    The gap is far longer than any that recurs and than the rows beyond it, or than all the rows.
    """
    if len(times) < 6:
        return None
    gaps = np.diff(times) / np.median(np.diff(times))
    row = int(gaps.argmax()) + 1
    fewer, longest = min(row, len(times) - row), gaps[row - 1]
    ordinary = min(max(2 * np.sort(gaps)[-3], 5 * fewer), 2 * len(times))
    if longest <= max(5, len(times) / 10, ordinary):
        return None
    return slice(row) if row == fewer else slice(row, None)


def is_cftime(index: object) -> bool:
    """Whether `index` holds the dates of a climate model's calendar."""
    return type(index).__name__ == "CFTimeIndex"


def _candidates(times: pd.Index) -> list[EvenCalendar]:
    """Calendars to try. Of those that fit with the fewest gaps, the first is taken."""
    origin = times[:1]
    if times.dtype.kind in "iuf":
        return [EvenCalendar(origin, "number", _typical(np.diff(times.to_numpy(float))))]
    elapsed = _typical(np.diff(_seconds(times, origin)))
    elapsed = round(elapsed) if elapsed > 1 / _ROUNDING else round(elapsed, 9)
    if isinstance(times, pd.TimedeltaIndex):
        return [EvenCalendar(origin, "second", elapsed)]
    offset = None if is_cftime(times) else times.freq or _named_step(times)
    if isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day):
        return [EvenCalendar(origin, "second", elapsed, offset)]
    found, days = [], round(elapsed / DAY)
    in_days = isinstance(offset, pd.offsets.Day | pd.offsets.Week)
    if (months := _month_step(times)) and not in_days:
        found.append(EvenCalendar(origin, "month", months, offset))
    if days and abs(elapsed - days * DAY) < _ROUNDING * DAY:
        if offset is None or in_days:
            found.append(EvenCalendar(origin, "wall", days * DAY, offset))
        if days == 1 and not is_cftime(times) and offset in (None, pd.offsets.BusinessDay()):
            found.append(EvenCalendar(origin, "weekday", 1, pd.offsets.BusinessDay()))
    if offset:
        return [*found, EvenCalendar(origin, "offset", 1, offset)]
    return [*found, EvenCalendar(origin, "second", elapsed), EvenCalendar(origin, "wall", elapsed)]


def _typical(gaps: np.ndarray) -> float:
    """The length of a gap of one period."""
    shortest = gaps[gaps < 1.5 * gaps.min()]
    is_whole = (shortest == shortest.round()).all()
    return float(np.sort(shortest)[len(shortest) // 2] if is_whole else shortest.mean())


def _month_step(times: pd.Index) -> int:
    steps = np.diff(_months(times))
    is_steady = np.ptp(np.asarray(times.day)) <= _DAYS_ADRIFT
    return int(np.gcd.reduce(steps)) if is_steady and steps.min() > 0 else 0


def _named_step(times: pd.DatetimeIndex) -> pd.DateOffset | None:
    if len(times) < 3:
        return None
    months = np.diff(_months(times))
    if np.ptp(months) == 0 and np.ptp(times.day) == 0 and 1 < times.day[0] <= 28 and months[0] > 0:
        return pd.DateOffset(months=int(months[0]))
    offset = pd.DatetimeIndex(times, freq="infer").freq
    # In an index of frequency "QS", pandas takes "2025Q1" as a fiscal quarter, in another year.
    is_quarterly = offset and offset.freqstr.startswith("QS")
    return pd.offsets.MonthBegin(3) if is_quarterly else offset


def _monthly(times: pd.Index, row: int, ahead: np.ndarray) -> list[datetime.datetime]:
    """Times some months after `times[row]`: at each month's middle or end, or on its usual day."""

    def month(time: datetime.datetime, later: int) -> tuple[datetime.datetime, datetime.timedelta]:
        midnight = time.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        counts = (divmod(12 * time.year + time.month - 1 + later + k, 12) for k in (0, 1))
        start, end = (midnight.replace(year=year, month=index + 1) for year, index in counts)
        return start, end - start

    recent = [(time, *month(time, 0)) for time in times[-12:]]
    months = [month(times[row], int(later)) for later in ahead]
    if all(time == start + length / 2 for time, start, length in recent):
        return [start + length / 2 for start, length in months]
    at_end = all(time.day == length.days for time, _, length in recent)
    day = 31 if at_end else int(np.median([time.day for time, _, _ in recent]))
    clock = min(time - start.replace(day=time.day) for time, start, _ in recent)
    return [start.replace(day=min(day, length.days)) + clock for start, length in months]


def _months(times: pd.Index) -> np.ndarray:
    return 12 * np.asarray(times.year, int) + np.asarray(times.month, int) - 1


def _seconds(times: pd.Index, origin: pd.Index) -> np.ndarray:
    if is_cftime(times):
        return np.array([(time - origin[0]).total_seconds() for time in times])
    return np.asarray((times - origin[0]) / pd.Timedelta(seconds=1))


def _zone(times: pd.Index) -> datetime.tzinfo | None:
    return getattr(times, "tz", None)


def _wall(times: pd.Index) -> pd.Index:
    return times if _zone(times) is None else times.tz_localize(None)
