"""Training data, and the passage between a user's objects and a model's plain arrays.

Any model, ours or a baseline, gets checks, labels, dates and scaling from a `Sample`:

    sample = Sample.regression(X, Y, standardize=True)
    coef = estimate(*sample.design())
    rows, time = sample.predictors(new_X)
    prediction = sample.responses(apply(coef, rows), time)

"Model units" are standard units if the sample is standardised, and the data's otherwise.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from cpjax.checks import SpacingWarning, flag, integer, warn
from cpjax.labelled import times
from cpjax.labelled.inputs import read, read_like
from cpjax.labelled.labels import Axis, Labels, counted
from cpjax.labelled.scaling import UNSCALED, Scaling
from cpjax.models.algebra import lag_mode


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """One data set: its numbers as given, their labels, and the scaling to model units."""

    values: np.ndarray
    labels: Labels
    scaling: Scaling = UNSCALED

    def scaled(self, standardize: bool) -> Series:
        """The same data with a scaling learned from them, or with none."""
        scaling = Scaling.learn(self.values) if standardize else UNSCALED
        return Series(self.values, self.labels, scaling)

    def head(self, rows: int) -> Series:
        """The first rows, with any scaling learned from them alone."""
        first = Series(self.values[:rows], self.labels.at(self.labels.time[:rows]))
        return first.scaled(self.scaling.learned)


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The data of a regression of `y` on `x`, or of an autoregression, whose `x` is its `y`.

    Attributes:
        x: The predictors.
        y: The responses.
        lags: The order of an autoregression, and 0 for a regression.
    """

    x: Series
    y: Series
    lags: int = 0

    @classmethod
    def regression(cls, X: Any, Y: Any, *, standardize: bool = False) -> Sample:
        """Check and keep the data of a regression."""
        standardize = flag(standardize, "standardize")
        (x, x_labels), (y, y_labels) = read(X, "X"), read(Y, "Y")
        time = times.common_time(x_labels.time, y_labels.time)
        if time.size < 2:
            raise ValueError("X and Y have one row: pass two or more, with time first.")
        both = Series(x, x_labels), Series(y, y_labels.at(time))
        return cls(both[0].scaled(standardize), both[1].scaled(standardize))

    @classmethod
    def autoregression(cls, Y: Any, lags: int, *, standardize: bool = False) -> Sample:
        """Check and keep the data of an autoregression."""
        lags = integer(lags, "lags")
        y = Series(*read(Y, "Y")).scaled(flag(standardize, "standardize"))
        if len(y.values) < lags + 2:
            raise ValueError(
                f"lags is {lags}, which needs {lags + 2} rows or more, and Y has {len(y.values)}: "
                "pass fewer lags or a longer series, with time first."
            )
        times.check_order(y.labels.time, "Y")
        if times.is_uneven(y.labels.time):
            warn(
                SpacingWarning,
                "Y's times are unevenly spaced. Its rows are taken as consecutive periods, and "
                "forecasts are labelled by step. If periods are missing, fill them in.",
            )
        return cls(y, y, lags)

    @property
    def time(self) -> Axis:
        """The times of the rows of `design`."""
        return self.y.labels.time[self.lags :]

    @property
    def standardized(self) -> bool:
        """Whether model units differ from the data's."""
        return self.y.scaling.learned

    @property
    def response_shape(self) -> tuple[int, ...]:
        """A response's shape in the model. An autoregression of one series has a mode of size 1."""
        return self.y.labels.shape or ((1,) if self.lags else ())

    @property
    def predictor_shape(self) -> tuple[int, ...]:
        """A predictor's shape in the model, with the lag mode last if there is one."""
        return (self.x.labels.shape or (1,)) + ((self.lags,) if self.lags > 1 else ())

    @property
    def modes(self) -> tuple[Axis, ...]:
        """The coefficient's modes, under distinct names."""
        response = _named(self.y.labels.modes, self.response_shape, "response", "")
        prefix = "lagged_" if self.lags else ""
        predictor = _named(self.x.labels.modes, self.x.labels.shape or (1,), "predictor", prefix)
        if self.lags > 1:
            predictor.append(Axis(self.lags, "lag"))
        uses = Counter(["component", *(mode.name for mode in response + predictor)])
        return tuple(
            mode if uses[mode.name] == 1 else mode.renamed(f"{side}_{mode.name}")
            for side, modes in (("response", response), ("predictor", predictor))
            for mode in modes
        )

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The names of `modes`."""
        return tuple(str(mode.name) for mode in self.modes)

    @property
    def axes(self) -> list[Axis]:
        """`modes` as results show them, with lags counted from 1."""
        axes = list(self.modes)
        if self.lags > 1:
            axes[-1] = counted(str(axes[-1].name), axes[-1].size, first=1)
        return axes

    def head(self, rows: int) -> Sample:
        """The sample as it stood after `rows` rows of `Y`: nothing later reaches its scaling."""
        y = self.y.head(rows)
        return Sample(y if self.lags else self.x.head(rows), y, self.lags)

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictors and responses to fit, in model units. Do not write to them."""
        Y = self.y.scaling.apply(self.y.values).reshape(-1, *self.response_shape)
        if self.lags:
            return lag_mode(Y, self.lags)[:-1], Y[self.lags :]
        return self.x.scaling.apply(self.x.values).reshape(-1, *self.predictor_shape), Y

    def predictors(self, X: Any) -> tuple[np.ndarray, Axis]:
        """New predictors, checked, aligned by label and in model units; and their times."""
        known, scaling = self.x.labels, self.x.scaling
        if self.lags > 1:
            modes = (*known.modes, counted("lag", self.lags, first=1))
            known = dataclasses.replace(known, modes=modes)
            scaling = Scaling(*(np.asarray(part)[..., None] for part in scaling))
        values, labels = read_like(X, known, "X")
        return scaling.apply(values).reshape(-1, *self.predictor_shape), labels.time

    def responses(self, values: np.ndarray, time: Axis) -> Any:
        """Rows of responses in model units, put in the units and the form of `Y`."""
        values = values.reshape(-1, *self.y.labels.shape)
        return self.y.labels.wrap(self.y.scaling.undo(values), time)

    def deviations(self, values: np.ndarray, time: Axis) -> Any:
        """`responses` for residuals, standard errors and the like, to which no mean is added."""
        values = values.reshape(-1, *self.y.labels.shape)
        return self.y.labels.wrap(values * self.y.scaling.scale, time)

    def origin(self, steps: int, history: Any = None) -> tuple[np.ndarray, Axis]:
        """The last `lags` rows of `history` or `Y` in model units, and the next `steps` times."""
        steps = integer(steps, "steps")
        values, labels = self.y.values, self.y.labels
        if history is not None:
            values, labels = read_like(history, labels, "history")
            times.check_order(labels.time, "history")
            if len(values) < self.lags:
                raise ValueError(
                    f"history has {len(values)} rows: pass at least the last {self.lags}."
                )
        recent = self.y.scaling.apply(values[-self.lags :]).reshape(-1, *self.response_shape)
        return recent, times.future(labels.time, steps, like=self.y.labels.time)

    def forecast(
        self, predict: Callable[[np.ndarray], np.ndarray], steps: int, history: Any = None
    ) -> Any:
        """Labelled forecasts, by iterating `predict`, which maps rows of `design`'s X to its Y."""
        path, time = self.origin(steps, history)
        path = np.concatenate([path, np.empty((time.size, *path.shape[1:]))])
        for step in range(time.size):
            path[step + self.lags] = predict(lag_mode(path[step : step + self.lags], self.lags))[0]
        return self.responses(path[self.lags :], time)


def _named(modes: tuple[Axis, ...], shape: tuple[int, ...], side: str, prefix: str) -> list[Axis]:
    modes = modes or tuple(Axis(size) for size in shape)
    defaults = [side] if len(modes) == 1 else [f"{side}_{i + 1}" for i in range(len(modes))]
    return [
        mode.renamed(default if mode.name is None else prefix + mode.name)
        for mode, default in zip(modes, defaults, strict=True)
    ]
