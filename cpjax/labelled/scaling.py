"""Each series' mean and scale."""

from typing import Any, NamedTuple

import numpy as np


class Scaling(NamedTuple):
    """`(values - mean) / scale`, with both shaped like one row."""

    mean: Any
    scale: Any

    @classmethod
    def learn(cls, values: np.ndarray) -> "Scaling":
        """The mean and standard deviation over the first axis. A constant series has scale 1."""
        mean, deviation = values.mean(axis=0), values.std(axis=0)
        # Rounding gives a constant series a tiny deviation, which must not be blown up to 1.
        varies = np.ptp(values, axis=0) > 8 * np.finfo(float).eps * np.abs(mean)
        return cls(np.where(varies, mean, values[0]), np.where(varies, deviation, 1.0))

    @property
    def learned(self) -> bool:
        """Whether this came from data, and is not `UNSCALED` or a copy of it."""
        return isinstance(self.scale, np.ndarray)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From the data's units to standard ones."""
        return (values - self.mean) / self.scale if self.learned else values

    def undo(self, values: np.ndarray) -> np.ndarray:
        """From standard units to the data's."""
        return values * self.scale + self.mean if self.learned else values


UNSCALED = Scaling(0.0, 1.0)
