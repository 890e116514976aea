"""The time axis: its order, its agreement between data sets, and its continuation."""

from __future__ import annotations

import itertools
import re
import warnings
from typing import Any

import numpy as np

from cpjax.labelled.labels import Axis, counted
from cpjax.labelled.lazy import pd


def is_dated(index: Any) -> bool:
    """Whether `index` holds dates or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def time_index(index: Any) -> Any:
    """`index`, with Python's dates and numbers turned into pandas's."""
    if index is not None and index.dtype == object and index.inferred_type != "string":
        index = index.infer_objects()
    if index is not None and index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    return index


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
    if time.index is None:
        return
    if _is_ordered_kind(time.index):
        rising = np.asarray(time.index[1:] > time.index[:-1])
    else:
        keys = _text_keys(time.index)
        rising = np.array([later >= earlier for earlier, later in itertools.pairwise(keys)], bool)
    if not rising.all():
        row = int(rising.argmin()) + 1
        raise ValueError(
            f"{name}'s times do not rise: row {row} is {time.index[row]}, after "
            f"{time.index[row - 1]}. Sort the rows by time, and keep one row per period."
        )


def is_uneven(time: Axis) -> bool:
    """Whether three or more dates or numbers are unevenly spaced."""
    index = time.index
    return index is not None and len(index) > 2 and _is_ordered_kind(index) and _step(index) is None


def future(time: Axis, steps: int, like: Axis) -> Axis:
    """The `steps` periods after `time`; or, if those cannot be known, `step` from 1.

    A short `time` cannot show its spacing, so that of the training times `like` comes first.
    """
    if time.index is None:
        return Axis(steps, time.name)
    _check_same_spacing(time.index, like.index)
    comparable = like.index is not None and like.index.dtype.kind == time.index.dtype.kind
    spaced = like.index if comparable and time.size < 8 else time.index
    step = _step(spaced) if _is_ordered_kind(spaced) else None
    if step is None:
        return counted("step", steps, first=1)
    last = time.index[-1]
    if isinstance(time.index, pd.DatetimeIndex):
        first = last + pd.tseries.frequencies.to_offset(step)
        index = pd.date_range(first, periods=steps, freq=step, unit=time.index.unit)
    else:
        index = pd.Index([last + step * ahead for ahead in range(1, steps + 1)])
    return Axis(steps, time.name, index)


def _step(index: Any) -> Any:
    """What separates each time from the next, or None if that varies."""
    if isinstance(index, pd.DatetimeIndex):
        return index.freq or _date_step(index)
    if isinstance(index, pd.PeriodIndex):
        gaps = np.diff(index.asi8) / index.freq.n if len(index) > 1 else np.ones(1)
        return int(gaps[0]) if (gaps == int(gaps[0])).all() else None
    if len(index) < 2:
        return None
    gaps = np.diff(index.to_numpy())
    if index.dtype.kind == "f":
        # Decimal years such as 2006.083 are rounded, so their gaps are only nearly equal.
        return gaps.mean() if np.allclose(gaps, gaps.mean(), rtol=0.02, atol=0) else None
    even = (gaps == gaps[0]).all()
    return (gaps[0].item() if index.dtype.kind in "iu" else gaps[0]) if even else None


def _date_step(index: pd.DatetimeIndex) -> Any:
    if len(index) < 3:
        return None
    months = np.diff(index.year * 12 + index.month)
    if np.ptp(months) == 0 and np.ptp(index.day) == 0 and 1 < index.day[0] <= 28 and months[0] > 0:
        return pd.DateOffset(months=int(months[0]))
    with warnings.catch_warnings():
        # pandas is changing the result from a name to an offset, and either will do.
        warnings.filterwarnings("ignore", ".*infer_freq")
        step = pd.infer_freq(index)
    # In an index of frequency "QS", pandas takes "2025Q1" as a fiscal quarter, in another year.
    is_quarterly = step and pd.tseries.frequencies.to_offset(step).freqstr.startswith("QS")
    return "3MS" if is_quarterly else step


def _text_keys(index: Any) -> list[tuple[int, ...]]:
    """What is sure about the order of dates written as text: all if the year leads, or the year."""
    texts = [str(label) for label in index]
    if all(re.fullmatch(r"[12]\d{3}(\W?[QMW]?\d\d?){0,2}", text, re.I) for text in texts):
        return [tuple(map(int, re.findall(r"\d+", text))) for text in texts]
    years = [re.fullmatch(r"(?:\w+\W+){1,2}((?:19|20)\d\d)", text) for text in texts]
    return [(int(year[1]),) for year in years if year] if all(years) else []


def _check_same_spacing(history: Any, training: Any) -> None:
    """Refuse to continue, say, quarters with a model of months."""
    if not all(is_dated(index) and len(index) > 2 for index in (history, training)):
        return
    new, old = _days_apart(history), _days_apart(training)
    if max(new, old) > 1.5 * min(new, old) and None not in (_step(history), _step(training)):
        raise ValueError(
            f"history's rows are {new:.3g} days apart, and the training data's {old:.3g}: pass "
            "data of the frequency that the model was fitted to."
        )


def _days_apart(index: Any) -> float:
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    return (dates[1:] - dates[:-1]).min() / pd.Timedelta(days=1)


def _is_ordered_kind(index: Any) -> bool:
    return is_dated(index) or index.dtype.kind in "iufm"


def _is_default(index: Any) -> bool:
    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
