"""Each series' mean and scale."""

from typing import Any, NamedTuple

import numpy as np


class Scaling(NamedTuple):
    """`(values - mean) / scale`, with both shaped like one row.

    A constant series has scale 0. It is 0 in standard units, and whatever a model says of it comes
    back as its constant. A series that was never seen has the mean NaN too.
    """

    mean: Any
    scale: Any

    @classmethod
    def learn(cls, values: np.ndarray) -> "Scaling":
        """The mean and standard deviation over the first axis, without NaN."""
        seen = ~np.isnan(values)
        count = np.maximum(seen.sum(axis=0), 1)
        mean = values.sum(axis=0, where=seen) / count
        deviation = np.sqrt(np.square(values - mean).sum(axis=0, where=seen) / count)
        constant = is_constant(values)
        level = np.fmax.reduce(values, axis=0)
        return cls(np.where(constant, level, mean), np.where(constant, 0.0, deviation))

    @property
    def learned(self) -> bool:
        """Whether this came from data, and is not `UNSCALED` or a copy of it."""
        return isinstance(self.scale, np.ndarray)

    @property
    def inverse(self) -> np.ndarray:
        """`1 / scale`, and 0 for a constant series."""
        return 1 / self._divisor

    @property
    def _divisor(self) -> np.ndarray:
        return np.where(self.scale > 0, self.scale, np.inf)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From the data's units to standard ones."""
        return (values - self.mean) / self._divisor if self.learned else values

    def undo(self, values: np.ndarray) -> np.ndarray:
        """From standard units to the data's."""
        return values * self.scale + self.mean if self.learned else values


UNSCALED = Scaling(0.0, 1.0)


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether each series never varies, beyond rounding, in the rows where it is not NaN."""
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    return ~np.asarray(high - low > 8 * np.finfo(float).eps * np.abs(high))
