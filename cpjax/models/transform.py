"""Logs and differences, and the way back to levels."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cpjax.checks import flag, integer
from cpjax.models.series import Series


@dataclasses.dataclass(frozen=True)
class Transform:
    """The logarithm if `log`, and then one difference at each of the lags `differences`."""

    log: bool = False
    differences: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return self.log or bool(self.differences)

    def __str__(self) -> str:
        steps = ["log"] * self.log + [f"difference at lag {lag}" for lag in self.differences]
        return ", then ".join(steps)

    @property
    def lost(self) -> int:
        """The rows that differencing takes from the start."""
        return sum(self.differences)

    def logged(self, series: Series, name: str) -> np.ndarray:
        """The values of `series` on the scale on which they are differenced."""
        if not self.log:
            return series.values
        if (bad := series.values <= 0).any():
            first = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"{name}{series.labels.place(first)} is {series.values[tuple(first)]}, which has "
                "no logarithm: pass values above 0, such as counts plus 1, or fit with log=False."
            )
        return np.log(series.values)

    def apply(self, series: Series, name: str) -> Series:
        """The series that is modelled."""
        if not self:
            return series
        values = self.logged(series, name)
        for lag in self.differences:
            values = values[lag:] - values[:-lag]
        return Series(values, series.labels.at(series.labels.time[self.lost :]))

    def accumulate(self, changes: np.ndarray) -> np.ndarray:
        """What `changes` along the first axis add to the levels. It is linear."""
        if not self.differences:
            return changes
        return self.continued(np.zeros((self.lost, *changes.shape[1:])), changes)

    def continued(
        self, recent: np.ndarray, changes: np.ndarray, known: np.ndarray | None = None
    ) -> np.ndarray:
        """The levels that follow the last `lost` ones, and equal `known` where that is not NaN."""
        path = np.concatenate([recent, changes])
        for row in range(self.lost, len(path)):
            path[row] -= sum(weight * path[row - lag] for lag, weight in self._polynomial)
            if known is not None:
                given = known[row - self.lost]
                path[row] = np.where(np.isnan(given), path[row], given)
        return path[self.lost :]

    @functools.cached_property
    def _polynomial(self) -> list[tuple[int, float]]:
        """The lags and weights of the product of the `1 - L^lag`, less its leading 1."""
        weights = np.ones(1)
        for lag in self.differences:
            weights = np.pad(weights, (0, lag)) - np.pad(weights, (lag, 0))
        return [(lag, weight) for lag, weight in enumerate(weights) if lag and weight]


def check_transform(log: bool, difference: int | Sequence[int]) -> Transform:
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
    return Transform(flag(log, "log"), tuple(lags))
