"""Logs, powers, differences and a moving level, and the way back to levels."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cpjax.checks import flag, integer, non_negative
from cpjax.models.arrays import flatten
from cpjax.models.series import Series


@dataclasses.dataclass(frozen=True)
class Transform:
    """A logarithm or a power of each value, and then its change from earlier ones.

    Attributes:
        log: Whether to take logarithms.
        differences: The lag of each difference.
        power: The power of each value's size. Its sign is kept.
        moving_level: The rate of the exponential mean of earlier values that is taken from each,
            or 0 for none. At 1 it would be a first difference.
    """

    log: bool = False
    differences: tuple[int, ...] = ()
    power: float = 1.0
    moving_level: float = 0.0

    def __bool__(self) -> bool:
        return self.is_curved or bool(self.lost)

    def __str__(self) -> str:
        steps = ["log"] * self.log + [f"power {self.power:g}"] * (self.power != 1)
        steps += [f"difference at lag {lag}" for lag in self.differences]
        steps += [f"less a moving level at rate {self.moving_level:g}"] * bool(self.moving_level)
        return ", then ".join(steps)

    @property
    def is_curved(self) -> bool:
        """Whether it takes a logarithm or a power."""
        return self.log or self.power != 1

    @property
    def lost(self) -> int:
        """The rows at the start that have no change."""
        return sum(self.differences) + bool(self.moving_level)

    def curve(self, values: np.ndarray) -> np.ndarray:
        """The logarithm or the power."""
        return np.log(values) if self.log else _signed_power(values, self.power)

    def uncurve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `curve`."""
        return np.exp(values) if self.log else _signed_power(values, 1 / self.power)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `curve`."""
        return 1 / values if self.log else self.power * np.abs(values) ** (self.power - 1)

    def curved(self, series: Series, name: str) -> np.ndarray:
        """`curve` at the values of `series`, which are checked."""
        if self.log and (bad := series.values <= 0).any():
            first = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"{name}{series.labels.place(first)} is {series.values[tuple(first)]}, which has "
                "no logarithm: pass values above 0, such as counts plus 1, or fit with log=False."
            )
        return self.curve(series.values)

    def apply(self, series: Series, name: str) -> Series:
        """The series that is modelled."""
        if not self:
            return series
        values = self.curved(series, name)
        if self.moving_level:
            values = values[1:] - self._moving_mean(values)[:-1]
        for lag in self.differences:
            values = values[lag:] - values[:-lag]
        return Series(values, series.labels.at(series.labels.time[self.lost :]))

    def anchors(self, levels: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """For each row of `levels`, what later changes are added to.

        That is the moving level, or else the level itself. A gap is bridged by the `changes`,
        which begin `lost` rows later.
        """
        if self.moving_level:
            return self._moving_mean(levels)
        levels, gaps = levels.copy(), np.isnan(levels)
        for row in (self.lost + np.flatnonzero(flatten(gaps[self.lost :]).any(axis=1))).tolist():
            bridged = changes[row - self.lost] + self._carried(levels, row)
            levels[row] = np.where(gaps[row], bridged, levels[row])
        return levels

    def accumulate(self, changes: np.ndarray) -> np.ndarray:
        """What `changes` along the first axis add to the levels. It is linear."""
        return self.continued(np.zeros((self.lost, *changes.shape[1:])), changes)

    def continued(self, recent: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The levels that follow the last `lost` rows of `anchors`."""
        if self.moving_level:
            return recent + changes + self.moving_level * (np.cumsum(changes, axis=0) - changes)
        if not self.differences:
            return changes
        path = np.concatenate([recent, changes])
        for row in range(self.lost, len(path)):
            path[row] += self._carried(path, row)
        return path[self.lost :]

    def _carried(self, levels: np.ndarray, row: int) -> np.ndarray | int:
        """The level at `row` if its difference were 0."""
        return -sum(weight * levels[row - lag] for lag, weight in self._polynomial)

    def _moving_mean(self, values: np.ndarray) -> np.ndarray:
        """The exponential mean of the values up to each row, and NaN before the first."""
        from scipy.signal import lfilter

        seen = ~np.isnan(values)
        total, weight = (
            lfilter([1.0], [1.0, self.moving_level - 1], part, axis=0)
            for part in (np.where(seen, values, 0), seen.astype(float))
        )
        return total / np.where(weight > np.finfo(float).tiny ** 0.5, weight, np.nan)

    @functools.cached_property
    def _polynomial(self) -> list[tuple[int, float]]:
        """The lags and weights of the product of the `1 - L^lag`, less its leading 1."""
        weights = np.ones(1)
        for lag in self.differences:
            weights = np.pad(weights, (0, lag)) - np.pad(weights, (lag, 0))
        return [(lag, weight) for lag, weight in enumerate(weights) if lag and weight]


def check_transform(
    log: bool, difference: int | Sequence[int], power: float = 1.0, moving_level: float = 0.0
) -> Transform:
    """The transform that the options of `fit_tar` ask for."""
    if np.ndim(difference) == 1:
        lags = [integer(lag, "An entry of difference") for lag in np.asarray(difference).tolist()]
    elif isinstance(difference, bool):
        lags = [1] * difference
    elif (order := integer(difference, "difference", 0)) > 2:
        raise ValueError(
            f"difference is {order}, which would difference {order} times: pass 0, 1 or 2, or "
            f"[{order}] for one difference at that lag."
        )
    else:
        lags = [1] * order
    if not 0 < non_negative(power, "power") <= 1 or (flag(log, "log") and power != 1):
        raise ValueError(
            f"power is {power} and log is {log}: pass a power above 0 and at most 1, such as 0.5 "
            "for square roots, or else log=True."
        )
    if non_negative(moving_level, "moving_level") >= 1 or (moving_level and lags):
        raise ValueError(
            f"moving_level is {moving_level} and difference is {difference}: pass a rate below 1, "
            "such as 0.1, or else a difference."
        )
    return Transform(bool(log), tuple(lags), float(power), float(moving_level))


def _signed_power(values: np.ndarray, power: float) -> np.ndarray:
    return values if power == 1 else np.sign(values) * np.abs(values) ** power
