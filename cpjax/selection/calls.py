"""A backtest's calls of the user's fitter and models, and the checks of what they return."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cpjax.labelled import times
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis
from cpjax.models.forms import Data, LikeY
from cpjax.models.sample import Sample
from cpjax.models.series import Series, span

_CURES = {
    "forecast_quantiles": "leave out levels, or return a result of fit_tar, auto_tar or average",
    "nowcast": "leave out levels, or return a result of fit, auto_fit or average",
    "history": "pass refit=True",
    "exog": "leave out exog",
}


def rows_of(series: Series, rows: slice) -> LikeY:
    """A copy of some rows, in the form in which the data came."""
    return series.labels.wrap(series.values[rows].copy(), series.labels.time[rows])


def exog_at(exog: Series | None, rows: slice) -> dict[str, LikeY]:
    """The keyword argument for these rows of `exog`, if there is any."""
    return {} if exog is None else {"exog": rows_of(exog, rows)}


def fit_rows(fitter: Callable[..., object], sample: Sample, rows: slice) -> object:
    """The fitter's model of these rows. It gets `exog` by name, or else last, if it takes it."""
    if not callable(fitter):
        raise ValueError(
            f"fitter is a {type(fitter).__name__}: pass a function that fits the rows it is "
            "given. To keep the first coefficients throughout, add refit=False."
        )
    data = [rows_of(part, rows) for part in ([sample.y] if sample.lags else [sample.x, sample.y])]
    exog = exog_at(sample.exog, rows)
    if not exog or _accepts(fitter, *data, **exog):
        return fitter(*data, **exog)
    return fitter(*data) if _accepts(fitter, *data) else fitter(*data, exog["exog"])


def ask(model: object, method: str, *arguments: object, **options: object) -> Any:
    """`model.method(...)`, or an error that says what the model lacks."""
    kind = type(model).__name__
    if not hasattr(model, method):
        cure = _CURES.get(method, "return a fitted model, such as a selection's fit")
        raise ValueError(f"fitter returned a {kind}, which has no {method}: {cure}.")
    call = getattr(model, method)
    if options and not _accepts(call, *arguments, **options):
        for name, value in options.items():
            if not _accepts(call, *arguments, **{name: value}):
                raise ValueError(
                    f"fitter returned a {kind}, whose {method} takes no {name}: {_CURES[name]}."
                )
    return call(*arguments, **options)


def read_prediction(made: Data, y: Series, rows: slice, what: str) -> np.ndarray:
    """The values of a prediction for these rows of `y`, whose times it must bear if it has any."""
    name, count = f"The {what} for row {rows.stop - 1}", rows.stop - rows.start
    values, labels = read_like(made, y.labels, name, allow_missing=y.has_gaps)
    if len(values) != count:
        raise ValueError(f"The fitter's model gave {len(values)} rows: it must give {count}.")
    if _misdated(labels.time, y.labels.time, rows):
        raise ValueError(
            f"{name} is dated {span(labels.time)}, but would be scored on "
            f"{span(y.labels.time[rows])}: the fitter must use the rows it is given, up to the "
            "last. For gaps or skipped periods, pass missing='model' here and to the fit. To "
            "take the rows as consecutive periods, as with trading days, drop their dates."
        )
    return values


def check_cutoff(model: object, time: Axis, end: int) -> None:
    """Refuse an autoregression of ours whose data do not end at the row before `end`.

    Its forecasts may not show it: after unevenly spaced rows they are labelled by step.
    """
    sample = getattr(getattr(model, "fits", [model])[0], "sample", None)
    if not isinstance(sample, Sample):
        return
    last = sample.given.labels.time[-1:]
    if _misdated(last, time, slice(end - 1, end)):
        raise ValueError(
            f"The fitter's model has data up to the time {last.index[0]}, but was given rows up "
            f"to {time.index[end - 1]}, so its forecasts are for other dates than they would be "
            "scored on: fit the rows given, up to the last. For gaps, fit with missing='model'."
        )


def _misdated(made: Axis, time: Axis, rows: slice) -> bool:
    """Whether `made` names other times than these rows have. Steps and row numbers name none."""
    if made.name == "step" or _counts(time, 0) or _counts(made, 0) or _counts(made, 1):
        return False
    found, known = times.positions(made, time), times.positions(time, time)
    if found is not None and known is not None:
        return not np.array_equal(found, known[rows])
    are_dates = times.is_dated(made.index) and times.is_dated(time.index)
    return are_dates and not times.same_times(made, time[rows])


def _counts(axis: Axis, first: int) -> bool:
    return axis.index is None or axis.index.equals(pd.RangeIndex(first, first + axis.size))


def _accepts(function: Callable[..., object], *arguments: object, **options: object) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError:
        return False
    return True
