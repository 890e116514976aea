"""Rolling-origin evaluation of any model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from tqdm import tqdm

from cpjax.checks import integer
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.times import check_order
from cpjax.models.forms import Data, LikeY
from cpjax.models.sample import Sample, Series

Groups: TypeAlias = Any
"""Each label's group: a dict or a Series by label, or a sequence in the mode's order."""


class Evaluation:
    """Out-of-sample predictions and their errors, as `evaluate` and `evaluate_tar` return them.

    Attributes:
        predictions: One row per test period, in the form of `Y`.
        errors: `Y` less the predictions.
        error: The mean over test periods of the Euclidean norm of the error.
    """

    def __init__(self, actual: np.ndarray, predicted: np.ndarray, labels: Labels) -> None:
        self._labels, self._squares = labels, (actual - predicted) ** 2
        self.predictions: LikeY = labels.wrap(predicted)
        self.errors: LikeY = labels.wrap(actual - predicted)
        self.error: float = _mean_norm(self._squares)

    def by_group(self, groups: str | Groups, *, mode: str | int | None = None) -> pd.Series:
        """`error` over each group's series alone.

        Args:
            groups: The name of a mode of `Y`, whose labels are then the groups; or the name of a
                coordinate along a mode; or each label's group, as a dict or a Series by label, or
                as a sequence in the mode's order.
            mode: The mode that a dict, Series or sequence groups, by name or by position from 0.
                It is needed only if `Y` has several.

        Returns:
            The errors by group, in order of first appearance.
        """
        modes = self._labels.modes
        if isinstance(groups, str):
            position, members = _named_groups(modes, groups)
        else:
            position = _position(modes, mode)
            members = _given_groups(modes[position], groups)
        codes, names = pd.factorize(pd.Index(members, tupleize_cols=False), use_na_sentinel=False)
        errors = [
            _mean_norm(self._squares.compress(codes == code, axis=1 + position))
            for code in range(len(names))
        ]
        return pd.Series(errors, names.rename(groups if isinstance(groups, str) else "group"))

    def __repr__(self) -> str:
        return f"Evaluation(test_rows={len(self._squares)}, error={self.error:.6g})"


def evaluate(
    fitter: Callable[..., object],
    X: Data,
    Y: Data,
    *,
    test_rows: int,
    window: int | None = None,
    progress: bool = True,
    missing: str = "raise",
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

    Returns:
        The predictions and their errors.
    """
    sample = Sample.regression(X, Y, missing=missing)
    check_order(sample.time, "Y")

    def predict(training: slice, row: int) -> LikeY:
        model = fitter(_rows(sample.x, training), _rows(sample.y, training))
        return _method(model, "predict")(_rows(sample.x, slice(row, row + 1)))

    return _roll(predict, sample.y, test_rows, window, 1, progress)


def evaluate_tar(
    fitter: Callable[..., object],
    Y: Data,
    *,
    test_rows: int,
    steps: int = 1,
    window: int | None = None,
    progress: bool = True,
    missing: str = "raise",
) -> Evaluation:
    """Forecast each of the last rows of `Y` from a model whose data end `steps` rows before it.

    Args:
        fitter: A function of the training `Y` that returns a model with `forecast`, such as
            `lambda Y: cpjax.fit_tar(Y, rank=3)`.
        Y: The series, in time order. The fitter gets its rows in the same form.
        test_rows: How many of the last rows to forecast.
        steps: The horizon.
        window: The most rows in a training set. By default it holds all earlier rows.
        progress: Whether to show a progress bar.
        missing: With `"model"` the data may have gaps, and an error that is NaN does not count.

    Returns:
        The forecasts and their errors.
    """
    series, steps = Sample.autoregression(Y, lags=1, missing=missing).y, integer(steps, "steps")

    def forecast(training: slice, _: int) -> LikeY:
        return _method(fitter(_rows(series, training)), "forecast")(steps)

    return _roll(forecast, series, test_rows, window, steps, progress)


def _roll(
    predict: Callable[[slice, int], LikeY],
    y: Series,
    test_rows: int,
    window: int | None,
    steps: int,
    progress: bool,
) -> Evaluation:
    total = len(y.values)
    first = total - integer(test_rows, "test_rows")
    if first - steps < 1:
        raise ValueError(
            f"test_rows is {test_rows}, which leaves fewer than 2 of Y's {total} rows to train "
            "on: pass fewer."
        )
    window = total if window is None else integer(window, "window", 2)
    predicted = []
    for row in tqdm(range(first, total), "Evaluating", unit="fit", disable=not progress):
        end = row + 1 - steps
        made = predict(slice(max(end - window, 0), end), row)
        values, _ = read_like(
            made, y.labels, f"The prediction for row {row}", allow_missing=y.has_gaps
        )
        if len(values) != steps:
            raise ValueError(f"The fitter's model gave {len(values)} rows: it must give {steps}.")
        predicted.append(values[-1])
    return Evaluation(y.values[first:], np.stack(predicted), y.labels.at(y.labels.time[first:]))


def _rows(series: Series, rows: slice) -> LikeY:
    return series.labels.wrap(series.values[rows].copy(), series.labels.time[rows])


def _method(model: object, name: str) -> Callable[..., LikeY]:
    if not hasattr(model, name):
        raise ValueError(
            f"fitter returned a {type(model).__name__}, which has no {name}: return a fitted "
            "model, such as a selection's fit."
        )
    return getattr(model, name)


def _mean_norm(squares: np.ndarray) -> float:
    rows = squares.reshape(len(squares), -1)
    norms = np.sqrt(np.nansum(rows[~np.isnan(rows).all(axis=1)], axis=1))
    return float(norms.mean()) if len(norms) else np.nan


def _labels_of(mode: Axis) -> pd.Index:
    return pd.RangeIndex(mode.size) if mode.index is None else mode.index


def _named_groups(modes: tuple[Axis, ...], name: str) -> tuple[int, Sequence[Hashable]]:
    choices = {
        key: (position, members)
        for position, mode in enumerate(modes)
        for key, members in [(mode.name, _labels_of(mode)), *mode.extras.items()]
        if key is not None
    }
    if name not in choices:
        raise ValueError(f"groups is {name!r}: pass one of {list(choices)}, or each label's group.")
    return choices[name]


def _position(modes: tuple[Axis, ...], mode: str | int | None) -> int:
    names = [axis.name for axis in modes]
    if mode is None and len(modes) == 1:
        return 0
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if isinstance(mode, int) and 0 <= mode < len(modes):
        return mode
    raise ValueError(f"mode is {mode!r}, and Y has the modes {names}: pass one, or its position.")


def _given_groups(mode: Axis, groups: Groups) -> Sequence[Hashable]:
    if hasattr(groups, "to_series"):
        groups = list(groups) if isinstance(groups, pd.Index) else groups.to_series()
    if isinstance(groups, Mapping | pd.Series):
        if missing := [label for label in _labels_of(mode) if label not in groups]:
            raise ValueError(f"groups lacks the labels {missing[:5]}: give every label a group.")
        return [groups[label] for label in _labels_of(mode)]
    if np.shape(groups) != (mode.size,):
        raise ValueError(f"groups has shape {np.shape(groups)}: pass {mode.size}, one per label.")
    return list(groups)
