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


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """A data set's numbers, with NaN in gaps, their labels, and the scaling to model units."""

    values: np.ndarray
    labels: Labels
    scaling: Scaling = UNSCALED

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return bool(np.isnan(self.values).any())

    @functools.cached_property
    def exists(self) -> np.ndarray:
        """Whether each series has any value."""
        return ~np.asarray(np.isnan(self.values).all(axis=0))

    @functools.cached_property
    def level(self) -> np.ndarray:
        """Each series' mean in model units, and 0 for one that never exists."""
        values = self.scaling.apply(self.values)
        seen = ~np.isnan(values)
        return np.asarray(values.sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1))

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Rows like these in model units, with each series' mean in its gaps."""
        values = self.scaling.apply(values)
        gaps = np.isnan(values) | ~self.exists
        return np.where(gaps, self.level, values) if gaps.any() else values

    def scaled(self, standardize: bool) -> Series:
        """The same data with a scaling learned from them, or with none."""
        scaling = Scaling.learn(self.values) if standardize else UNSCALED
        return Series(self.values, self.labels, scaling)

    def head(self, rows: int) -> Series:
        """The first rows, with any scaling learned from them alone."""
        first = Series(self.values[:rows], self.labels.at(self.labels.time[:rows]))
        return first.scaled(self.scaling.learned)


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
