"""Turning time into modes: a frequency folded, and lags."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.checks import SpacingWarning, check_size, warn
from cpjax.data.frequency import snapped, time_axis, time_of
from cpjax.data.messages import check_choice, listed
from cpjax.labelled.labels import Axis
from cpjax.labelled.times import is_uneven

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_UNITS = {"Q": "quarter", "3M": "quarter", "M": "month", "D": "day", "B": "day", "h": "hour"}


def fold(
    data: xr.DataArray, period: str, *, name: str | None = None, incomplete: str = "raise"
) -> xr.DataArray:
    """Fold a frequency into a last mode: monthly `(3T, q)` becomes quarterly `(T, q, 3)`.

    The result can be a predictor or a response.

    Args:
        data: Time is the first dimension, with evenly spaced dates.
        period: `"year"`, `"quarter"`, `"month"`, `"week"` or `"day"`. Each must hold the same
            number of rows, as a year does months, and a month does not days.
        name: The new mode's name. By default `"month"`, `"quarter"`, `"day"` or `"hour"`.
        incomplete: For a first or last period that lacks rows: `"raise"`, `"drop"`, or `"keep"`
            to pad it with NaN.

    Returns:
        An array dated by the first day of each period. The new mode is labelled 1, 2, ...
    """
    check_choice("period", period, list(_PERIODS))
    check_choice("incomplete", incomplete, ["raise", "drop", "keep"])
    dates = _even_time(data)
    if not isinstance(dates, pd.DatetimeIndex) or dates.freq is None:
        raise ValueError("fold needs two dates or more on the first dimension of data.")
    step, unit = dates.freq, _PERIODS[period]
    first, last = dates[0].to_period(unit), dates[-1].to_period(unit)
    before = pd.date_range(dates[0], first.start_time, freq=-step)[1:]
    before = before[before >= first.start_time]  # pandas 2 overshoots with period ends.
    periods = pd.date_range(dates[0] - len(before) * step, last.end_time, freq=step).to_period(unit)
    counts = periods.value_counts()
    size = int(counts.max())
    if size < 2 or counts.min() < size:
        raise ValueError(
            f"A {period} holds {listed(sorted(set(counts)))} rows of frequency {dates.freqstr}: "
            "choose a period that always holds the same number, and more than one."
        )
    whole = periods.unique()
    held = dates.to_period(unit).value_counts().reindex(whole)
    if incomplete == "raise" and (held < size).any():
        short = listed(f"{when} has {count}" for when, count in held[held < size].items())
        raise ValueError(
            f"A {period} has {size} rows, but {short}. Pass incomplete='drop' to leave it out, "
            "or incomplete='keep' to pad it with missing values."
        )
    padded = np.full((len(periods), *data.shape[1:]), np.nan)
    padded[len(before) : len(before) + len(data)] = data.to_numpy()
    values = np.moveaxis(padded.reshape(len(whole), size, *data.shape[1:]), 1, -1)
    rows = np.flatnonzero((held == size) | (incomplete == "keep"))
    if not len(rows):
        raise ValueError(f"data covers no whole {period}, so incomplete='drop' leaves nothing.")
    starts = snapped(whole.to_timestamp()[rows])
    name = name or next((_UNITS[key] for key in _UNITS if dates.freqstr.startswith(key)), "step")
    return _with_mode(data, values[rows], time_axis(starts, "raise"), name, range(1, size + 1))


def add_lags(data: xr.DataArray, lags: int | Sequence[int], *, name: str = "lag") -> xr.DataArray:
    """Stack lags as a last mode, so that `result[t, ..., i]` is `data[t - lags[i]]`.

    Args:
        data: Time is the first dimension, in order. Gaps give a `SpacingWarning`.
        lags: The lags, where 0 is the period itself. One number `L` means 1 to `L`.
        name: The new mode's name.

    Returns:
        An array without the first `max(lags)` periods, which have no such past.
        `Y.sel(time=X.time)` cuts a response to match.
    """
    time = time_of(data)
    is_count = isinstance(lags, int | np.integer)
    chosen = np.arange(1, np.clip(lags, 0, len(data)) + 1) if is_count else np.asarray(lags)
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not valid or chosen.min() < 0 or chosen.max() >= len(data) or len({*chosen}) < len(chosen):
        raise ValueError(
            f"lags={lags!r} is impossible: pass a positive number, or distinct whole numbers "
            f"from 0 to {len(data) - 1}."
        )
    if is_uneven(Axis(len(time), index=time)):
        warn(
            SpacingWarning,
            "data's times are unevenly spaced, so a lag is the row before, whatever its date. If "
            "periods are missing, fill them in.",
        )
    first = chosen.max()
    check_size(lags=len(chosen), values=data[first:].size)
    values = np.stack([data.to_numpy()[first - lag : len(data) - lag] for lag in chosen], axis=-1)
    return _with_mode(data, values, time[first:], name, chosen.tolist())


def _even_time(data: xr.DataArray) -> pd.Index:
    time = time_of(data)
    time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
    if not isinstance(time, pd.DatetimeIndex):
        return time
    even = time_axis(snapped(time.tz_localize(None)), "fill")
    if len(even) > len(time):
        raise ValueError(
            f"data has no row for {listed(even.difference(snapped(time.tz_localize(None))))}: "
            "add those periods, for example by reading the file with gaps='fill'."
        )
    return even


def _with_mode(
    data: xr.DataArray, values: np.ndarray, time: pd.Index, name: str, labels: Sequence[int]
) -> xr.DataArray:
    if name in data.dims or name in data.coords:
        raise ValueError(f"data already has a {name!r}: pass another name=.")
    kept = {key: coord for key, coord in data.coords.items() if data.dims[0] not in coord.dims}
    coords = {data.dims[0]: time, **kept, name: list(labels)}
    return xr.DataArray(values, coords, (*data.dims, name), name=data.name, attrs=data.attrs)
