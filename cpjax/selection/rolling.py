"""Rolling-origin evaluation of any model."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cpjax.checks import integer
from cpjax.inference.checks import quantile_levels
from cpjax.labelled.inputs import read_like
from cpjax.labelled.times import check_order, same_times
from cpjax.models.forms import Data, LikeY
from cpjax.models.sample import Sample
from cpjax.models.series import Series, span
from cpjax.runtime.progress import ProgressBar
from cpjax.selection.calls import ask, check_cutoff, exog_at, fit_rows, read_prediction, rows_of
from cpjax.selection.evaluation import Evaluation

Predict = Callable[[object, slice, int], list[LikeY]]
"""From a model, its training rows and the first row to predict: the mean, then each quantile."""


def evaluate(
    fitter: Callable[..., object],
    X: Data,
    Y: Data,
    *,
    test_rows: int,
    window: int | None = None,
    progress: bool = True,
    missing: str = "raise",
    exog: Data | None = None,
    refit: bool | int = True,
    levels: Sequence[float] | None = None,
    known: Data | None = None,
) -> Evaluation:
    """Predict each of the last rows of `Y` from a model fitted to the rows before it.

    Args:
        fitter: A function of the training `X` and `Y` that returns a model with `predict`, such
            as `lambda X, Y: cpjax.fit(X, Y, rank=3)`.
        X: The predictors, in time order. The fitter gets its rows in the same form.
        Y: The responses.
        test_rows: How many of the last rows to predict.
        window: The most rows in a training set. By default it holds all earlier rows.
        progress: Whether to show a progress bar.
        missing: With `"model"` the data may have gaps, and an error that is NaN does not count.
        exog: Exogenous series at the rows of `Y`. The fitter and `predict` get theirs as `exog`.
        refit: `True` fits before every row, `False` only before the first, and a number `k`
            before every `k`th. In between, `nowcast` gets the later rows as `history`.
        levels: The quantiles to predict and score, by the model's `nowcast`.
        known: `X` as it was known when each row was predicted, with NaN where it was not yet
            released: for example `X.where(X.month <= 1)`. Training rows still come from `X`.

    Returns:
        The predictions and their errors.

    Raises:
        ValueError: If a prediction bears another date than the row that it is scored on.
    """
    sample = Sample.regression(X, Y, missing=missing, exog=exog)
    check_order(sample.time, "Y")
    chosen = () if levels is None else quantile_levels(levels)
    released = sample.x if known is None else _read_known(known, sample.x)

    def predict(model: object, training: slice, row: int) -> list[LikeY]:
        new, beside = (
            rows_of(released, slice(row, row + 1)),
            exog_at(sample.exog, slice(row, row + 1)),
        )
        if not chosen and (known is None or not hasattr(model, "nowcast")):
            return [ask(model, "predict", new, **beside)]
        parts, since = (sample.x, sample.y, sample.exog), slice(training.stop, row)
        later = {"history": tuple(rows_of(part, since) for part in parts if part)}
        nowcast = ask(model, "nowcast", new, **beside, **(later if row > training.stop else {}))
        return [nowcast.mean, *(nowcast.quantiles(chosen) if chosen else ())]

    return _roll(
        fitter, predict, sample, _targets(sample, test_rows, 1), window, refit, chosen, progress
    )


def evaluate_tar(
    fitter: Callable[..., object],
    Y: Data,
    *,
    test_rows: int,
    steps: int = 1,
    window: int | None = None,
    progress: bool = True,
    missing: str = "raise",
    exog: Data | None = None,
    refit: bool | int = True,
    levels: Sequence[float] | None = None,
) -> Evaluation:
    """Forecast each of the last rows of `Y` from a model whose data end `steps` rows before it.

    The earlier steps of each forecast are scored too, so every horizon has the same cutoffs.

    Args:
        fitter: A function of the training `Y` that returns a model with `forecast`, such as
            `lambda Y: cpjax.fit_tar(Y, rank=3)`.
        Y: The series, in time order. The fitter gets its rows in the same form.
        test_rows: How many of the last rows to forecast, and so the number of cutoffs.
        steps: The horizon.
        window: The most rows in a training set. By default it holds all earlier rows.
        progress: Whether to show a progress bar.
        missing: With `"model"` the data may have gaps, and an error that is NaN does not count.
        exog: Exogenous series at the rows of `Y`. The fitter and `forecast` get theirs as `exog`,
            so their future is taken as known.
        refit: `True` fits at every cutoff, `False` only at the first, and a number `k` at every
            `k`th. In between, the model keeps its coefficients and gets the rows as `history`.
        levels: The quantiles to forecast and score, by the model's `forecast_quantiles`.

    Returns:
        The forecasts and their errors.

    Raises:
        ValueError: If a forecast bears another date than the row that it is scored on.
    """
    sample = Sample.autoregression(Y, lags=1, missing=missing, exog=exog)
    steps, chosen = integer(steps, "steps"), () if levels is None else quantile_levels(levels)

    def forecast(model: object, training: slice, row: int) -> list[LikeY]:
        if row == training.stop:
            check_cutoff(model, sample.y.labels.time, row)
            given = exog_at(sample.exog, slice(row, row + steps))
        else:
            given = exog_at(sample.exog, slice(training.start, row + steps))
            given["history"] = rows_of(sample.y, slice(training.start, row))
        mean = ask(model, "forecast", steps, **given)
        return [mean, *(ask(model, "forecast_quantiles", steps, chosen, **given) if chosen else ())]

    return _roll(
        fitter,
        forecast,
        sample,
        _targets(sample, test_rows, steps),
        window,
        refit,
        chosen,
        progress,
    )


def _targets(sample: Sample, test_rows: int, steps: int) -> list[slice]:
    """The rows that are predicted from each cutoff."""
    total = len(sample.y.values)
    first = total - integer(test_rows, "test_rows") - steps + 1
    if first < 2:
        raise ValueError(
            f"test_rows is {test_rows}, which leaves fewer than 2 of Y's {total} rows to train "
            "on: pass fewer."
        )
    return [slice(row, row + steps) for row in range(first, first + test_rows)]


def _roll(
    fitter: Callable[..., object],
    predict: Predict,
    sample: Sample,
    targets: Sequence[slice],
    window: int | None,
    refit: bool | int,
    levels: Sequence[float],
    progress: bool,
) -> Evaluation:
    y, found = sample.y, []
    window = len(y.values) if window is None else integer(window, "window", 2)
    if isinstance(refit, bool | np.bool_):
        refit = 1 if refit else len(targets)
    every = integer(refit, "refit")
    with ProgressBar("Evaluating", len(targets), "cutoffs", show=progress) as bar:
        for count, rows in enumerate(targets):
            if count % every == 0:
                training = slice(max(rows.start - window, 0), rows.start)
                model = fit_rows(fitter, sample, training)
            mean, *quantiles = predict(model, training, rows.start)
            if len(quantiles) != len(levels):
                raise ValueError(
                    f"The fitter's model gave {len(quantiles)} quantiles: it must give one for "
                    f"each of the {len(levels)} levels, along its first axis."
                )
            values = [read_prediction(mean, y, rows, "prediction")]
            found.append(values + [read_prediction(q, y, rows, "quantile") for q in quantiles])
            bar.advance()
    means, *limits = np.swapaxes(found, 0, 1)
    return Evaluation(y.values, means, y.labels, dict(zip(levels, limits, strict=True)))


def _read_known(known: Data, x: Series) -> Series:
    values, labels = read_like(known, x.labels, "known", allow_missing=True)
    if not same_times(labels.time, x.labels.time):
        raise ValueError(
            f"known has other rows ({span(labels.time)}) than X ({span(x.labels.time)}): pass X "
            "itself, with NaN in the cells that were not yet released."
        )
    return Series(values, x.labels)
