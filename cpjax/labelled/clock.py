"""What seasons must know of a calendar: when it is closed, and when its clocks change."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from cpjax.checks import SpacingWarning, warn
from cpjax.labelled.calendar import DAY, YEAR, EvenCalendar, calendar_of
from cpjax.labelled.labels import Axis
from cpjax.labelled.lazy import pd
from cpjax.labelled.spelling import IN_UTC, changes_offset
from cpjax.labelled.stamps import as_times, is_dated, is_text

# A part of the cycle that never has a row is closed, if gaps at random would leave one this seldom.
_BY_CHANCE = 0.01
# Lengths of a year, such as 365 and 365.25 days, that differ by less than this share are the same.
_SAME = 0.005
_SECONDS = {"day": DAY, "week": 7 * DAY, "year": YEAR * DAY}
# The length of a period in the calendars that skip weekends: business days, and business hours.
_UNIT_SECONDS = {"weekday": DAY, "offset": 3600.0}


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """The calendar of a sample, and its periods that have data. By default it only counts."""

    calendar: EvenCalendar | None = None
    periods: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    lost_zone: bool = False  # Whether local times were turned into UTC.

    @classmethod
    def of(cls, time: Axis, periods: np.ndarray) -> Clock:
        """The clock of these times, of which `periods` have data."""
        times = as_times(time.index)
        if not (is_dated(times) and len(periods)):
            return cls()
        return cls(calendar_of(times), periods, is_text(time.index) and changes_offset(time.index))

    def count(self, periods: np.ndarray, season: float) -> np.ndarray:
        """`periods` as a season of this length counts them.

        A season of as many rows as a day, a week or a year has open counts the open periods alone.
        That and a daily or weekly season follow the local clock.
        """
        if self._counts_open(season):
            cycles, phases = np.divmod(self._slots(periods), len(self._is_open))
            before = np.cumsum(self._is_open) - self._is_open
            return np.asarray(cycles * self._is_open.sum() + before[phases])
        day = self._cycles.get("day", math.nan)
        is_daily = _is_multiple(season, day) or _is_multiple(day, season)
        return self._local(periods) if is_daily else periods

    def length(self, season: float) -> float:
        """The periods that a season spans, with the closed ones."""
        return season / self._is_open.mean() if self._counts_open(season) else season

    def open_after(self, period: int, steps: int) -> np.ndarray:
        """The next `steps` periods that are open."""
        cycles = steps // self._is_open.sum() + 2
        ahead = period + 1 + np.arange(cycles * len(self._is_open))
        return np.asarray(ahead[self._is_open[self._slots(ahead) % len(self._is_open)]][:steps])

    def check(self, season: float, is_filled: bool) -> None:
        """Warn of a season that misleads. Data that `is_filled` have a row for every period."""
        if self.lost_zone and _is_multiple(season, self._cycles.get("day", math.nan)):
            warn(SpacingWarning, f"Y's times are text. {IN_UTC}")
        if not self._counts_open(season):
            self._check_drift(season)
        elif is_filled:
            warn(
                SpacingWarning,
                f"season={season:g} counts the open periods, and the closed ones are in the model "
                "as missing rows. Ignore the forecasts for those.",
            )

    def _check_drift(self, season: float) -> None:
        """Warn of a length that counts a cycle's periods otherwise than the calendar does."""
        cycles, unit = self._cycles, self.calendar and self.calendar.unit
        if not cycles or any(math.isclose(season, each, rel_tol=_SAME) for each in cycles.values()):
            return
        share = len(self.periods) / (np.ptp(self.periods) + 1)
        for name, cycle in cycles.items():
            with_closed = _SECONDS[name] / _UNIT_SECONDS.get(str(unit), math.nan)
            is_meant = np.isclose(season, [with_closed, cycle * share], rtol=2 * _SAME, atol=0)
            if (
                cycle > 1
                and is_meant.any()
                and abs(season / cycle - max(round(season / cycle), 1)) > _SAME
            ):
                warn(
                    SpacingWarning,
                    f"A season follows the dates, on which a {name} has {cycle:.5g} periods, "
                    f"holidays included. So season={season:g} drifts against the {name}: if that "
                    f"is its cycle, pass season={cycle:.5g}.",
                )

    @functools.cached_property
    def _cycles(self) -> dict[str, float]:
        """The periods in a day, a week and a year, as far as they are fixed."""
        if (calendar := self.calendar) is None:
            return {}
        working = {"day": 1.0, "week": 5.0, "year": YEAR * 5 / 7}
        if calendar.unit == "offset" and type(calendar.offset) is pd.offsets.BusinessHour:
            hours = len(pd.date_range("2024-01-01", "2024-01-08", freq=calendar.offset)) / 5
            return {name: days * hours for name, days in working.items()}
        units = {"month": {"year": 12.0}, "weekday": working, "wall": _SECONDS, "second": _SECONDS}
        return {name: size / calendar.step for name, size in units.get(calendar.unit, {}).items()}

    @functools.cached_property
    def _is_open(self) -> np.ndarray:
        """Whether each period of a cycle is open. The cycle is one period if none is closed."""
        slots = self._slots(self.periods)
        for cycle in sorted(self._cycles.values(), reverse=True):
            if not (cycle.is_integer() and 2 <= cycle <= (np.ptp(slots) + cycle) / 2):
                continue
            is_open = np.bincount(slots % int(cycle), minlength=int(cycle)) > 0
            due = np.count_nonzero(is_open[np.arange(slots[0], slots[-1] + 1) % int(cycle)])
            absent = max(1 - len(slots) / due, 0)
            if not is_open.all() and cycle * absent ** (due // is_open.sum()) < _BY_CHANCE:
                return is_open
        return np.ones(1, bool)

    def _counts_open(self, season: float) -> bool:
        is_open, cycles = self._is_open, self._cycles
        if is_open.all():
            return False
        # Days that are open alike make a cycle of their own.
        starts = np.count_nonzero(is_open & ~np.roll(is_open, 1))
        runs = np.diff(np.flatnonzero(np.append(True, np.diff(np.tile(is_open, 3)))))[1:-1]
        shortest = is_open.sum() / starts
        shortest = shortest if np.count_nonzero(runs == shortest) >= 2 * starts else is_open.sum()
        if season in (shortest, is_open.sum()):
            return True
        if any(_is_multiple(season, cycle) for cycle in cycles.values() if cycle > 1):
            return False
        in_year = math.isclose(season, cycles["year"] * is_open.mean(), rel_tol=_SAME)
        return in_year or _is_multiple(season, shortest)

    def _slots(self, periods: np.ndarray) -> np.ndarray:
        return np.round(self._local(periods)).astype(int)

    def _local(self, periods: np.ndarray) -> np.ndarray:
        """`periods`, moved as far as the local clock has been since the origin."""
        calendar = self.calendar
        if calendar is None or calendar.unit != "second":
            return periods
        if getattr(origin := calendar.origin[0], "tz", None) is None:
            return periods
        elapsed = pd.to_timedelta(periods * calendar.step, unit="s")
        moved = (origin + elapsed).tz_localize(None) - origin.tz_localize(None) - elapsed
        return periods + np.asarray(moved.total_seconds()) / calendar.step


def _is_multiple(length: float, of: float) -> bool:
    return length / of > 0.5 and math.isclose(length / of, round(length / of))
