"""Seasons and a trend, as columns that depend on a row's period alone."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.checks import check_size, flag, integer, non_negative
from cpjax.labelled.clock import Clock

SeasonLike = float | Sequence[float] | Mapping[float, int] | None

# A whole period up to this long gets a mean for each phase. A longer one would spend too many
# parameters on that, and gets a smooth curve of a few harmonics.
_LONGEST_FREE_PERIOD, _SMOOTH_HARMONICS = 24, 3


class Season(NamedTuple):
    """The waves that repeat 1 to `harmonics` times in `period` rows."""

    period: float
    harmonics: int


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The deterministic terms beside the intercept.

    Attributes:
        seasons: Shortest first.
        trend: The periods over which the trend's column rises by 1, or 0 for no trend.
    """

    seasons: tuple[Season, ...] = ()
    trend: int = 0

    def __bool__(self) -> bool:
        return bool(self.seasons or self.trend)

    @property
    def owners(self) -> list[str]:
        """The name of the term that each column belongs to."""
        return ["trend"] * bool(self.trend) + [name_of(season) for season, _, _ in self._waves()]

    def columns(self, periods: np.ndarray, clock: Clock | None = None) -> np.ndarray:
        """The trend's and then the seasons' columns at these periods, counted from 0."""
        columns = [periods / self.trend] if self.trend else []
        counts = {period: (clock or Clock()).count(periods, period) for period, _ in self.seasons}
        for (period, _), harmonic, wave in self._waves():
            columns.append(wave(2 * np.pi * (counts[period] * harmonic % period) / period))
        return np.reshape(columns, (len(columns), len(periods))).T

    def _waves(self) -> Iterator[tuple[Season, int, np.ufunc]]:
        """Each wave once: a week of hours leaves the waves of a day to the day."""
        seen = set()
        for season in self.seasons:
            for harmonic in range(1, season.harmonics + 1):
                if (frequency := round(harmonic / season.period, 12)) not in seen:
                    seen.add(frequency)
                    yield season, harmonic, np.cos
                    if 2 * harmonic != season.period:  # That sine is 0 at every row.
                        yield season, harmonic, np.sin


def name_of(season: Season) -> str:
    """The name of a season's term."""
    return f"season_{season.period:g}"


def check_calendar(season: SeasonLike, trend: bool, periods: int) -> Calendar:
    """The calendar of a sample that spans this many periods."""
    if season is None:
        seasons = []
    elif isinstance(season, Mapping):
        seasons = [_season(period, count, periods) for period, count in season.items()]
    else:
        seasons = [_season(period, None, periods) for period in np.ravel(season).tolist()]
    seasons.sort()
    check_size(periods=periods, seasonal_waves=sum(2 * each.harmonics for each in seasons))
    for longer, (period, harmonics) in enumerate(seasons):
        for shorter in seasons[:longer]:
            times = period / shorter.period
            if math.isclose(times, round(times)) and round(times) * shorter.harmonics <= harmonics:
                raise ValueError(
                    f"season has the periods {shorter.period:g} and {period:g}, and the second "
                    "repeats all of the first: drop one."
                )
    return Calendar(tuple(seasons), periods if flag(trend, "trend") else 0)


def _season(period: float, harmonics: int | None, periods: int) -> Season:
    if isinstance(period, bool | str) or (period := non_negative(period, "season")) < 2:
        raise ValueError(
            f"season has the period {period!r}: pass the rows in one cycle, 2 or more, such as 12 "
            "for months."
        )
    if period >= periods:
        raise ValueError(
            f"season has the period {period:g}, and the sample spans only {periods}: pass a "
            "shorter season, or more than one cycle of data."
        )
    most = int(period // 2)
    if harmonics is None:
        is_free = period.is_integer() and period <= _LONGEST_FREE_PERIOD
        return Season(period, most if is_free else min(most, _SMOOTH_HARMONICS))
    if integer(harmonics, f"season[{period:g}]") > most:
        raise ValueError(
            f"season[{period:g}] is {harmonics}, but that period has {most} harmonics: pass {most} "
            "or fewer."
        )
    return Season(period, int(harmonics))
