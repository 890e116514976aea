"""What the automatic search may try on a sample: transforms, calendars, lags and penalties."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from cpjax.labelled import times
from cpjax.models.sample import Sample
from cpjax.models.seasons import Calendar, Season, SeasonLike
from cpjax.models.transform import Transform

_ORDERS = (1, 2, 4, 8, 13)
_HARMONICS = (1, 2, 3, 6, 12)
# The rows that a lag needs for each period of its length, and that a calendar needs per column.
_ROWS_PER_LAG, _ROWS_PER_SEASONAL_LAG, _ROWS_PER_COLUMN = 6, 3.5, 2
# A longer cycle that is not a whole number of rows, such as a year of days, gets no lag.
_LONGEST_ROUNDED_LAG = 60
# An undated panel's cycle must be at least this long, and its autocorrelation this clear.
_SHORTEST_CYCLE, _CLEAR_CORRELATION = 3, 0.1
_SAMPLED_SERIES = 256
# Beyond this size, a mode's matrix has more entries than a ridge can make use of.
_LONGEST_MODE = 256
_MOST_DIRECT_ENTRIES = 2**20
_RANK_LIMITS = (6, 32)
_LEVEL_RATE = 0.1
# The rows that any difference needs, and that a seasonal one needs for each period of its length.
_ROWS_FOR_CHANGES, _ROWS_PER_SEASONAL_DIFFERENCE = 12, 4


def transforms(data: Sample, periods: Sequence[float]) -> list[Transform]:
    """Each curve that suits the signs of the values, with each way to follow a changing level."""
    least, rows = np.nanmin(data.y.values), len(data.y.values)
    curves = [Transform()]
    if least >= 0:
        # A fourth root does much as a logarithm would, and allows zeros.
        curves += [
            Transform(power=0.5),
            Transform(log=True) if least > 0 else Transform(power=0.25),
        ]
    lags = [1] + [int(p) for p in periods if p == int(p) <= rows / _ROWS_PER_SEASONAL_DIFFERENCE]
    found = list(curves)
    for curve in curves:
        found += [dataclasses.replace(curve, differences=(lag,)) for lag in lags]
        found.append(dataclasses.replace(curve, moving_level=_LEVEL_RATE))
    return [each for each in found if suits(each, data)]


def suits(transform: Transform, data: Sample) -> bool:
    """Whether every series can be transformed so, and be brought back."""
    if transform.log and np.nanmin(data.y.values) <= 0:
        return False
    if not transform.lost:
        return True
    seen, lost = ~np.isnan(data.y.values), transform.lost
    has_changes = (
        seen.sum(axis=0) > 1 if transform.moving_level else (seen[lost:] & seen[:-lost]).any(axis=0)
    )
    has_phases = np.all([seen[phase::lost].any(axis=0) for phase in range(lost)], axis=0)
    return len(seen) >= _ROWS_FOR_CHANGES and bool(
        np.all((has_changes & has_phases) | ~data.y.exists)
    )


def seasons_of(data: Sample, season: SeasonLike | bool) -> list[list[Season]]:
    """For each period, given or else natural to the dates, its curves from smooth to free."""
    if season is False:
        return []
    if season is not None and season is not True:
        fullest = data.with_calendar(season).calendar.seasons
    else:
        periods = times.seasons(data.y.labels.time)
        fullest = tuple(Season(float(p), min(int(p // 2), _HARMONICS[-1])) for p in periods)
    return [
        [Season(period, count) for count in (*(h for h in _HARMONICS if h < most), most)]
        for period, most in fullest
    ]


def extended(calendar: Calendar, curves: Sequence[Season], data: Sample) -> list[Calendar]:
    """`calendar` with each of the curves for which there are enough rows."""
    wider = [dataclasses.replace(calendar, seasons=(*calendar.seasons, c)) for c in curves]
    room = len(data.y.values) / _ROWS_PER_COLUMN - len(data.column_owners)
    return [each for each in wider if len(each.owners) <= room]


def lag_lists(data: Sample, periods: Sequence[float]) -> list[tuple[int, ...]]:
    """Lists of own lags: the first few, and those with the lags around each period too."""
    rows = len(data.y.values)
    lists = [tuple(range(1, n + 1)) for n in _ORDERS if n == 1 or n * _ROWS_PER_LAG <= rows]
    few, many = {1, 2, 3}, set[int]()
    for period in periods or _cycle(data):
        lag = round(period)
        if (lag == period or lag <= _LONGEST_ROUNDED_LAG) and (
            lag + 1
        ) * _ROWS_PER_SEASONAL_LAG <= rows:
            few |= {lag, lag + 1}
            longer = {*range(1, min(lag + 1, _ORDERS[-1]) + 1), 2 * lag, 2 * lag + 1, 3 * lag}
            many |= few | {each for each in longer if each * _ROWS_PER_LAG <= rows}
            lists += [(1, lag, lag + 1), tuple(sorted(few)), tuple(sorted(many))]
    return list(dict.fromkeys(lists))


def ranks(data: Sample) -> list[int]:
    """A low rank and a high one, which grows with the number of series."""
    shape = data.response_shape + data.predictor_shape
    most = min(math.prod(shape) // max(shape), len(data.y.values) // 2)
    series = min(data.y.values[0].size, data.x.values[0].size)
    high = min(int(np.clip(math.sqrt(series) * (1 if data.lags else 2), *_RANK_LIMITS)), most)
    return sorted({max(high // 3, 1), max(high, 1)})


def has_mode_terms(data: Sample) -> bool:
    """Whether an autoregression's series have neighbours, and not too many."""
    return bool(data.lags) and 1 < max(data.response_shape) <= _LONGEST_MODE


def has_direct_term(data: Sample) -> bool:
    """Whether a regression's dense coefficient is small enough to hold for each candidate."""
    return data.y.values[0].size * data.x.values[0].size <= _MOST_DIRECT_ENTRIES


def falling(shares: tuple[float, float], unit: float, per_decade: float) -> list[float]:
    """A path of penalties between two shares of `unit`, in round numbers."""
    first, last = (share * unit for share in shares)
    count = 1 + round(per_decade * math.log10(first / last))
    return [float(f"{value:.2g}") for value in np.geomspace(first, last, count)]


def _cycle(data: Sample) -> list[int]:
    """The lag at which the series' changes repeat most, if they clearly do."""
    values = data.y.values.reshape(len(data.y.values), -1)
    sampled = slice(None, None, math.ceil(values.shape[1] / _SAMPLED_SERIES))
    changes = np.nan_to_num(np.diff(data.series().reshape(values.shape)[:, sampled], axis=0))
    power = np.abs(np.fft.rfft(changes - changes.mean(axis=0), 2 * len(changes), axis=0)) ** 2
    products = np.fft.irfft(power.sum(axis=1))[: int(len(values) / _ROWS_PER_SEASONAL_LAG)]
    if len(products) <= _SHORTEST_CYCLE:
        return []
    # Only a peak counts, since a smooth series is like itself at every short lag.
    peaks = np.where(products > np.roll(products, 1), products, 0)[_SHORTEST_CYCLE:]
    if peaks.max() <= _CLEAR_CORRELATION * products[0]:
        return []
    return [_SHORTEST_CYCLE + int(peaks.argmax())]
