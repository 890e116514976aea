"""One data set, and the checks of what comes with it row by row."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cpjax.labelled import times
from cpjax.labelled.inputs import read
from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.scaling import UNSCALED, Scaling
from cpjax.models.forms import Data

# A row with less than this share of the mean weight has none, as far as means and scales go.
_NEGLIGIBLE = 1e-3
# A value is extreme beyond this many times the eighth decile of the deviations from the median
# that are not 0. For a Gaussian series that is 6.4 standard deviations.
_EXTREME = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """A data set's numbers, with NaN in gaps, their labels, and the scaling to model units.

    Attributes:
        weights: Those of the rows, if the fit has any.
        robust: Whether the fit guards against wild rows.
    """

    values: np.ndarray
    labels: Labels
    scaling: Scaling = UNSCALED
    weights: np.ndarray | None = None
    robust: bool = False

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return bool(np.isnan(self.values).any())

    @functools.cached_property
    def exists(self) -> np.ndarray:
        """Whether each series has any value."""
        return ~np.asarray(np.isnan(self.values).all(axis=0))

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """What sets means and scales: all but rows of no weight and, if robust, extreme values."""
        values = self.values
        if self.weights is not None:
            weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
            usual = _mean(np.where(np.isnan(values), np.nan, weights))
            values = np.where(weights > _NEGLIGIBLE * usual, values, np.nan)
        if self.robust:
            size = np.abs(values - _quantile(values, 0.5))
            reach = _EXTREME * _quantile(np.where(size > 0, size, np.nan), 0.8)
            values = np.where(size > reach, np.nan, values)
        return values

    @functools.cached_property
    def level(self) -> np.ndarray:
        """Each series' mean in model units, and 0 for one that never exists."""
        return _mean(self.scaling.apply(self.typical))

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Rows like these in model units, with each series' mean in its gaps."""
        values = self.scaling.apply(values)
        gaps = np.isnan(values) | ~self.exists
        return np.where(gaps, self.level, values) if gaps.any() else values

    def counting(self, weights: np.ndarray | None, robust: bool) -> Series:
        """The same data for a fit with these weights and this guard."""
        return dataclasses.replace(self, weights=weights, robust=robust)

    def scaled(self, standardize: bool) -> Series:
        """The same data with a scaling learned from their `typical` values, or with none."""
        scaling = Scaling.learn(self.typical) if standardize else UNSCALED
        return dataclasses.replace(self, scaling=scaling)

    def head(self, rows: int) -> Series:
        """The first rows, with any scaling learned from them alone."""
        first = Series(self.values[:rows], self.labels.at(self.labels.time[:rows]))
        weights = None if self.weights is None else self.weights[:rows]
        return first.counting(weights, self.robust).scaled(self.scaling.learned)


def read_beside(data: Data, name: str, given: Axis, used: Axis, *, allow_missing: bool) -> Series:
    """Data with a row for each of `Y`'s, put at the times `used`.

    Those are the times `given` with any skipped periods put back, where the result is NaN.
    """
    values, labels = read(data, name, allow_missing=allow_missing)
    if len(values) not in (given.size, used.size):
        raise ValueError(
            f"{name} has {len(values)} rows and Y has {given.size}: pass one row for each of Y's, "
            "with time first. Later rows of exog go to forecast."
        )
    wanted = used if len(values) == used.size else given
    if not times.same_times(labels.time, wanted):
        raise ValueError(
            f"{name} has other times ({span(labels.time)}) than Y ({span(wanted)}): select the "
            "same times in both. To use earlier values, shift them to the times that they predict."
        )
    if len(values) < used.size:
        spread = np.full((used.size, *values.shape[1:]), np.nan)
        spread[times.positions(given, given)] = values
        values = spread
    return Series(values, labels.at(used))


def check_weights(weights: Series) -> np.ndarray:
    """`row_weights` as one number of 0 or more per row."""
    if weights.values.ndim != 1:
        raise ValueError(f"row_weights has shape {weights.values.shape}: pass one number per row.")
    values = np.nan_to_num(weights.values)
    if values.min() < 0:
        place = weights.labels.place([int(values.argmin())])
        raise ValueError(f"row_weights{place} is {values.min()}: pass weights of 0 or more.")
    return values


def span(time: Axis) -> str:
    """The first and the last time, for a message."""
    if time.index is None:
        return f"{time.size} rows"
    return "{} to {}".format(*time.index[[0, -1]].astype(str))


def _mean(values: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    return np.asarray(values.sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1))


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Each series' lower quantile without NaN. NumPy's takes the series one at a time."""
    ranks = (share * np.maximum(np.sum(~np.isnan(values), axis=0, keepdims=True) - 1, 0)).astype(
        int
    )
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), ranks, axis=0)[0])
