"""A history as an autoregression sees it, and the forecasts that it would have made along it."""

from __future__ import annotations

import dataclasses

import numpy as np

from cpjax.models.model import Model
from cpjax.models.sample import Sample
from cpjax.models.series import Series


@dataclasses.dataclass(frozen=True, eq=False)
class Past:
    """The rows of a history, in each of the forms that a forecast needs.

    Attributes:
        values: As they were given, `(T, p...)`, with NaN in gaps.
        filled: Transformed, in model units and with gaps filled. They lack the `lost` first rows.
        columns: The regressors at the rows of `filled`.
        anchors: `Transform.anchors` at every row. They are NaN where no level is known yet.
    """

    values: np.ndarray
    filled: np.ndarray
    columns: np.ndarray
    anchors: np.ndarray

    @classmethod
    def of(cls, sample: Sample, given: Series, filled: np.ndarray, columns: np.ndarray) -> Past:
        """The past of a series `given`, which the transform and the filling made into `filled`."""
        values = anchors = given.values.reshape(-1, *sample.response_shape)
        if sample.transform.lost:
            levels = sample.transform.curved(given, "history").reshape(values.shape)
            levels = np.where(sample.exists, levels, 0)
            anchors = sample.transform.anchors(levels, sample.y.scaling.undo(filled))
        return cls(values, filled, columns, anchors)

    @classmethod
    def of_training(cls, model: Model) -> Past:
        """The past of the training rows."""
        return cls.of(model.sample, model.sample.given, model.filled, model.sample.columns())

    def forecasts(self, model: Model, origins: np.ndarray, steps: int) -> np.ndarray:
        """From the rows before each of `origins`, the next rows of `Y`, `(steps, origins, p...)`.

        No origin may come before `sample.first_row`. Rows beyond the last mean nothing.
        """
        sample, lost = model.sample, model.sample.transform.lost
        ahead = np.minimum(origins - lost + np.arange(steps)[:, None], len(self.columns) - 1)
        recent = self.filled[origins - lost + np.arange(-sample.lags, 0)[:, None]]
        path = model.operator.continued(recent, model.drift(self.columns[ahead]))
        return self._in_units(sample, origins, path)

    def fitted(self, model: Model, rows: int) -> np.ndarray:
        """The one-step `forecasts` of the last rows, at less cost."""
        sample, first = model.sample, len(self.filled) - rows
        path = model.operator.predictions(self.filled[first - sample.lags :])
        path = model.restrained(path + model.drift(self.columns[first:]), self.columns[first:])
        return self._in_units(sample, len(self.values) + np.arange(-rows, 0), path[None])[0]

    def _in_units(self, sample: Sample, origins: np.ndarray, path: np.ndarray) -> np.ndarray:
        anchor = self.anchors[origins + np.arange(-sample.transform.lost, 0)[:, None]]
        return in_units(sample, sample.transform.continued(anchor, sample.y.scaling.undo(path)))


def in_units(sample: Sample, levels: np.ndarray) -> np.ndarray:
    """Levels without their logarithm or power, and NaN for a series that never exists."""
    with np.errstate(over="ignore"):
        return np.where(sample.exists, sample.transform.uncurve(levels), np.nan)


def last_seen(values: np.ndarray) -> np.ndarray:
    """At each row, the latest value up to it that is not NaN, if there is one."""
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows), axis=0)
    return np.take_along_axis(values, latest, axis=0)
