"""What keeps forecasts sane when a history leaves the range of the training rows."""

import dataclasses

import numpy as np

from cpjax.checks import OutlierWarning, warn
from cpjax.models.arrays import flatten, ratio
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.past import Past, last_seen
from cpjax.models.reading import series_name
from cpjax.models.sample import Sample
from cpjax.models.series import Series

# Distances from the middle of a series' training range, in halves of that range: up to the first
# it acts on the other series in full, and beyond the second a fit without guards warns.
_NEAR, _FAR = 3.0, 20.0
# A forecast through logs or powers may pass the highest value by the range of the values, and by
# this many more ranges over as many steps as there are rows.
_GROWTH = 4.0


def guarded_path(model: Model, recent: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`model.path`, in which what lies far out acts through the series' own lags alone."""
    if model.operator.is_separate or not (excess := _excess(model, recent, _NEAR)).any():
        return model.path(recent, columns)
    path = model.path(recent - excess, columns)
    return path + model.operator.own_part.continued(excess, np.zeros_like(path))


def warn_if_far_out(model: Model, recent: np.ndarray) -> None:
    """Say so if a series far outside its training range is about to move the others."""
    if not model.operator.is_separate and (far := _excess(model, recent, _FAR).any(axis=0)).any():
        warn(
            OutlierWarning,
            f"history's series {series_name(model.sample.y, far)} is far outside its training "
            "range, and moves the forecasts of the other series. Check it, refit with the new "
            "rows, or use auto_tar, whose result limits that effect.",
        )


def positive(sample: Sample, history: Series) -> Series:
    """`history` with half its series' least training value wherever it has no logarithm."""
    if not (sample.transform.log and (bad := history.values <= 0).any()):
        return history
    return Series(
        np.where(bad, np.fmin.reduce(sample.given.values) / 2, history.values), history.labels
    )


def anchored(sample: Sample, past: Past) -> Past:
    """`past` with the series' latest value, or else its last in training, for an unknown level."""
    if not (sample.transform.lost and (unknown := np.isnan(past.anchors) & sample.exists).any()):
        return past
    latest = last_seen(past.values)
    trained = last_seen(sample.given.values)[-1].reshape(sample.response_shape)
    spare = sample.transform.curve(np.where(np.isnan(latest), trained, latest))
    return dataclasses.replace(past, anchors=np.where(unknown, spare, past.anchors))


def floor(sample: Sample, history: np.ndarray) -> np.ndarray:
    """The least forecast of each series: 0 for counts and amounts, and otherwise `-inf`.

    Those have never been negative, and are whole numbers or lie in a panel with no negative value.
    """

    def in_training() -> np.ndarray:
        values = np.nan_to_num(sample.given.values).reshape(-1, *sample.response_shape)
        return (values.min(axis=0) >= 0) & ((values.min() >= 0) | (values % 1 == 0).all(axis=0))

    holds = remembered(sample, "floor", None, in_training) & ~(np.fmin.reduce(history) < 0)
    return np.where(holds, 0, -np.inf)


def capped(sample: Sample, history: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    """`forecasts`, with steps first, short of the heights that undoing a logarithm can reach."""
    if not sample.transform.is_curved:
        return forecasts
    low, high = remembered(sample.given, "range", None, lambda: _range(sample.given.values))
    high = np.fmax(high, np.fmax.reduce(history))
    reach = 1 + _GROWTH * np.arange(len(forecasts)) / len(sample.given.values)
    return np.minimum(
        forecasts, high + reach.reshape(-1, *[1] * (forecasts.ndim - 1)) * (high - low)
    )


def _excess(model: Model, recent: np.ndarray, limit: float) -> np.ndarray:
    """The part of each value beyond `limit`. A move that most series share widens the limit."""
    sample = model.sample
    low, high = remembered(model, "range", None, lambda: _range(sample.series()))
    half = np.where(sample.varies, (high - low) / 2, 0)
    distances = ratio(recent - (low + high) / 2, half)
    if np.abs(distances).max() <= limit:
        return np.zeros_like(recent)
    usual = np.quantile(
        np.abs(flatten(distances)[:, sample.varies.ravel()]), 0.5, 1, method="lower"
    )
    bound = limit * np.maximum(usual, 1).reshape(-1, *[1] * half.ndim)
    return (distances - np.clip(distances, -bound, bound)) * half


def _range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(values), np.fmax.reduce(values)
