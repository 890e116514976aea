"""A regression's errors on rows that it has not seen, with the same cells hidden as in a new row.

They hold all that a nowcast can get wrong: the noise, the error of the coefficients, and that of
the fill. Residuals would not do, since a model of many components fits much of its own noise.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cpjax.core import Status
from cpjax.labelled.scaling import Scaling
from cpjax.models.arrays import flatten, ratio
from cpjax.models.diagnostics import not_finite
from cpjax.models.estimation import estimate
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.series import Series
from cpjax.models.unreleased import filled
from cpjax.runtime.threads import in_threads

_FOLDS = 5
_FEWEST_ROWS, _FEWEST_ERRORS = 10, 5
_RATE = 1 - 0.5 ** (1 / 10)  # The recent errors have a half-life of ten rows.
# These fits only have to predict, which takes fewer digits than an estimate.
_TOL = 1e-4


def held_out_errors(models: Sequence[Model], weights: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """The errors `(T, p...)` of the models' weighted mean in the units of `Y`, or else NaN.

    Each block of consecutive rows is predicted without its `hidden` cells, by fits to the others.
    """
    x, y = models[0].sample.x, models[0].sample.y
    errors, fills = np.zeros(y.values.shape), dict[bytes, Series]()
    for model, weight in zip(models, weights, strict=True):
        sample, predicted = model.sample, np.full(y.values.shape, np.nan)
        for held, refit in remembered(model, "holdout", None, functools.partial(_refits, model)):
            if (key := held.tobytes()) not in fills:
                new = Series(np.where(hidden, np.nan, x.values[held]), x.labels)
                fills[key] = filled(Series(x.values[~held], x.labels), new)
            rows = refit.predict(sample.predictors(fills[key])[0], sample.columns()[held])
            predicted[held] = sample.y.scaling.undo(rows.reshape(-1, *y.labels.shape))
        errors += weight * (y.values - predicted)
    return errors


def error_quantiles(errors: np.ndarray, Y: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Quantiles `(levels, p...)` of the error that follows `errors`, which are those of `Y`.

    Each series has its own scale, and all share one symmetric shape: that of the errors, each
    divided by the scale as it stood before it.
    """
    from scipy.special import stdtrit

    scales = _scales(np.abs(errors), Scaling.learn(Y).scale)
    scores = ratio(np.abs(errors), scales[:-1])[~np.isnan(errors) & (scales[:-1] > 0)]
    scores, offsets = scores if len(scores) else np.zeros(1), np.subtract(levels, 0.5)
    sizes = np.quantile(scores, 2 * np.abs(offsets), method="weibull")
    # Beyond the largest score, the tail goes on as Student's t does.
    count = len(scores)
    further = np.abs(stdtrit(count, levels)) / stdtrit(count, 1 - 0.5 / (count + 1))
    return np.multiply.outer(np.sign(offsets) * sizes * np.maximum(further, 1), scales[-1])


def _scales(sizes: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Before each row and after the last: the mean of the recent and the long-run mean `sizes`."""
    seen = ~np.isnan(sizes)
    total, count = np.nansum(sizes, axis=0), seen.sum(axis=0)
    # A series with few errors makes up the number with the others' usual share of their deviation.
    usual = ratio(ratio(total, deviations).sum(), np.sum(count * (deviations > 0)))
    total = total + np.maximum(_FEWEST_ERRORS - count, 0) * usual * deviations
    count = np.maximum(count, _FEWEST_ERRORS)
    scales, recent, weight = [], np.zeros(total.shape), np.zeros(total.shape)
    for row, is_seen in zip(np.nan_to_num(sizes), seen, strict=True):
        others = (total - row) / (count - is_seen)
        scales.append(others + (recent - weight * others) / 2)
        recent, weight = (
            old + _RATE * is_seen * (new - old) for old, new in [(recent, row), (weight, 1)]
        )
    return np.stack([*scales, total / count + (recent - weight * total / count) / 2])


def _refits(model: Model) -> list[tuple[np.ndarray, Model]]:
    """Each block of rows, and the model's fit without it, from a start that has not seen it."""
    sample = model.sample
    weights = np.ones(sample.time.size) if sample.weights is None else sample.weights
    used = np.flatnonzero((weights > 0) & flatten(sample.observed).any(axis=1))
    if len(used) < _FEWEST_ROWS:
        raise ValueError(
            f"The fit has {len(used)} rows, and the intervals of a nowcast need {_FEWEST_ROWS} or "
            "more, since they are learned from held-out rows: fit a longer sample."
        )
    options = dataclasses.replace(model.options, tol=max(model.options.tol, _TOL))

    def without(block: np.ndarray) -> tuple[np.ndarray, Model]:
        held = np.isin(np.arange(len(weights)), block)
        refit = estimate(dataclasses.replace(sample, weights=weights * ~held), options)
        if refit.status == Status.NOT_FINITE:
            raise ValueError(not_finite(options))
        return held, refit

    return in_threads(without, np.array_split(used, _FOLDS))
