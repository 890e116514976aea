"""Standardising that learns from training rows only."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from cpjax.labelled.inputs import read, read_like
from cpjax.labelled.scaling import Scaling

__all__ = ["Standardizer"]


class Standardizer:
    """`(data - mean) / scale` for each series, with both learned from the training rows.

    `standardize=True` does this inside a fit. Use this class to work in standard units yourself,
    such as to compare errors between series.

    Args:
        training: An array, DataArray, DataFrame or Series with time first. NaN is left out.

    Attributes:
        mean: Each series' mean, shaped like one row.
        scale: Each series' standard deviation (with divisor `T`), or 1 if it is constant.
    """

    def __init__(self, training: object) -> None:
        values, self._labels = read(training, "training", allow_missing=True)
        self.mean, scale = Scaling.learn(values)
        self.scale = np.where(scale > 0, scale, 1.0)

    def transform(self, data: Any) -> Any:
        """`data` in standard units, aligned by label to the training data. NaN stays NaN."""
        return self._map(Scaling(self.mean, self.scale).apply, data)

    def inverse_transform(self, data: Any) -> Any:
        """Standardised `data`, such as a forecast, in the training data's units."""
        return self._map(Scaling(self.mean, self.scale).undo, data)

    def _map(self, function: Callable[[np.ndarray], np.ndarray], data: Any) -> Any:
        values, labels = read_like(data, self._labels, "data", allow_missing=True)
        if "numpy" not in (labels.container, self._labels.container):
            labels = dataclasses.replace(self._labels, time=labels.time, name=labels.name)
        return labels.wrap(function(values))
