"""From the data arguments of a fit to the checked parts of a sample."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from cpjax.checks import SpacingWarning, choice, flag, integer, warn
from cpjax.labelled import times
from cpjax.labelled.inputs import read, with_every_period
from cpjax.labelled.labels import Axis
from cpjax.models.forms import Data
from cpjax.models.seasons import SeasonLike
from cpjax.models.series import Series, check_weights, read_beside
from cpjax.models.transform import Transform, check_transform


class SampleOptions(TypedDict, total=False):
    """The options that shape the data. `cpjax.fit` and `cpjax.fit_tar` say what each means."""

    standardize: bool
    missing: str
    outliers: str
    season: SeasonLike
    trend: bool
    exog: Data | None
    row_weights: Data | None
    log: bool
    difference: int | Sequence[int]
    power: float
    moving_level: float


class Parts(NamedTuple):
    """The fields of a `Sample` that depend on neither its lags nor its calendar."""

    x: Series
    y: Series
    exog: Series | None
    weights: np.ndarray | None
    allows_gaps: bool
    transform: Transform
    levels: Series | None


def regression(X: Data, Y: Data, options: SampleOptions) -> Parts:
    """The parts of a regression's sample."""
    gaps = _allows_gaps(options)
    x, y = _read(X, "X", gaps), _read(Y, "Y", gaps)
    time = times.common_time(x.labels.time, y.labels.time)
    if time.size < 2:
        raise ValueError("X and Y have one row: pass two or more, with time first.")
    y, (exog, weights) = Series(y.values, y.labels.at(time)), _beside(options, time, time, 0)
    x, y = _scaled(x, weights, options), _scaled(y, weights, options)
    return Parts(x, y, exog, weights, gaps, Transform(), None)


def autoregression(Y: Data, options: SampleOptions) -> Parts:
    """The parts of an autoregression's sample."""
    gaps = _allows_gaps(options)
    transform = check_transform(
        options.get("log", False),
        options.get("difference", 0),
        options.get("power", 1.0),
        options.get("moving_level", 0.0),
    )
    levels = given = _read(Y, "Y", gaps)
    times.check_order(given.labels.time, "Y")
    if gaps:
        levels = Series(*with_every_period(given.values, given.labels))
    if times.is_uneven(levels.labels.time):
        warn(
            SpacingWarning,
            "Y's times are unevenly spaced. Its rows are taken as consecutive periods, and "
            "forecasts are labelled by step."
            + ("" if gaps else " If periods are missing, fill them in, or pass missing='model'."),
        )
    if transform.lost >= len(levels.values):
        raise ValueError(
            f"difference takes {transform.lost} rows, and Y has {len(levels.values)}: pass shorter "
            "differences or a longer series."
        )
    y = transform.apply(levels, "Y")
    if gaps and (emptied := levels.exists & ~y.exists).any():
        raise ValueError(
            f"Y's series {series_name(y, emptied)} has too few values to take a difference: drop "
            "it, or make all of it NaN."
        )
    exog, weights = _beside(options, given.labels.time, levels.labels.time, transform.lost)
    y = _scaled(y, weights, options)
    return Parts(y, y, exog, weights, gaps, transform, levels if transform else None)


def check_lags(lags: int | Sequence[int], rows: int, lost: int) -> Sequence[int]:
    """The lags in rising order, for a series of `rows` rows of which differences take `lost`."""
    chosen: Sequence[int]
    if isinstance(lags, int) or not (isinstance(lags, range) or np.ndim(lags) == 1):
        chosen = range(1, integer(lags, "lags") + 1)
    else:
        chosen = sorted(integer(lag, "An entry of lags") for lag in lags)
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"lags is {lags!r}: pass one lag or more, each of them once.")
    if rows < (needed := chosen[-1] + lost + 2):
        raise ValueError(
            f"lags is {lags}, which needs {needed} rows or more, and Y has {rows}: pass fewer "
            "lags or a longer series, with time first."
        )
    return chosen


def series_name(data: Series, chosen: np.ndarray) -> str:
    """The labels, or else the position, of the first series that is `chosen`."""
    position = np.argwhere(chosen.reshape(data.labels.shape))[0].tolist()
    pairs = zip(data.labels.modes, position, strict=True)
    return f"[{', '.join(str(i if m.index is None else m.index[i]) for m, i in pairs)}]"


def _allows_gaps(options: SampleOptions) -> bool:
    return choice(options.get("missing", "raise"), "missing", ("raise", "model")) == "model"


def _scaled(series: Series, weights: np.ndarray | None, options: SampleOptions) -> Series:
    outliers = choice(options.get("outliers", "keep"), "outliers", ("keep", "downweight"))
    standardize = flag(options.get("standardize", False), "standardize")
    return series.counting(weights, outliers == "downweight").scaled(standardize)


def _read(data: Data, name: str, gaps: bool) -> Series:
    series = Series(*read(data, name, allow_missing=gaps))
    if gaps and not series.exists.any():
        raise ValueError(f"{name} is NaN throughout: pass data with some values.")
    return series


def _beside(
    options: SampleOptions, given: Axis, used: Axis, lost: int
) -> tuple[Series | None, np.ndarray | None]:
    """The exogenous series and the row weights, less the `lost` first rows."""
    exog, weights = None, None
    if (data := options.get("row_weights")) is not None:
        whole = read_beside(data, "row_weights", given, used, allow_missing=False)
        weights = check_weights(whole)[lost:]
    if (data := options.get("exog")) is not None:
        whole = read_beside(data, "exog", given, used, allow_missing=_allows_gaps(options))
        exog = _scaled(Series(whole.values[lost:], whole.labels.at(used[lost:])), weights, options)
    return exog, weights
