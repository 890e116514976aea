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
import functools
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from cpjax.labelled import times
from cpjax.labelled.clock import Clock
from cpjax.labelled.inputs import read_like, with_every_period
from cpjax.labelled.labels import Axis, counted
from cpjax.labelled.lazy import pd
from cpjax.labelled.scaling import is_constant
from cpjax.models import reading
from cpjax.models.algebra import lag_mode
from cpjax.models.extrapolation import Extrapolation
from cpjax.models.forms import Data, LikeY
from cpjax.models.naming import coefficient_modes
from cpjax.models.reading import SampleOptions
from cpjax.models.seasons import Calendar, SeasonLike, check_calendar
from cpjax.models.series import Series
from cpjax.models.transform import Transform


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The data of a regression of `y` on `x`, or of an autoregression, whose `x` is its `y`.

    Attributes:
        x: The predictors.
        y: The responses, after any transform.
        lags: The longest lag of an autoregression, and 0 for a regression.
        skipped: The shorter lags that are left out.
        calendar: The seasons and the trend.
        exog: The exogenous series, at the rows of `y`.
        weights: The user's weight for each row of `y`.
        allows_gaps: Whether NaN is taken as missing, here and in new data.
        transform: The logs and differences that made `y`.
        levels: What they made it from, if there are any.
        reads_clock: Whether seasons know of closed periods, of local time and of numbers such as
            20234. They do not in a model that was stored without this field.
    """

    x: Series
    y: Series
    lags: int = 0
    skipped: tuple[int, ...] = ()
    calendar: Calendar = dataclasses.field(default_factory=Calendar)
    exog: Series | None = None
    weights: np.ndarray | None = None
    allows_gaps: bool = False
    transform: Transform = dataclasses.field(default_factory=Transform)
    levels: Series | None = None
    reads_clock: bool = True

    @classmethod
    def regression(cls, X: Data, Y: Data, **options: Unpack[SampleOptions]) -> Sample:
        """Check and keep the data of a regression."""
        return cls._of(reading.regression(X, Y, options), options)

    @classmethod
    def autoregression(
        cls, Y: Data, lags: int | Sequence[int], **options: Unpack[SampleOptions]
    ) -> Sample:
        """Check and keep the data of an autoregression."""
        return cls._of(reading.autoregression(Y, options), options).with_lags(lags)

    @classmethod
    def _of(cls, parts: reading.Parts, options: SampleOptions) -> Sample:
        sample = cls(**parts._asdict())
        return sample.with_calendar(options.get("season"), options.get("trend", False))

    def with_lags(self, lags: int | Sequence[int]) -> Sample:
        """The same data for an autoregression on the lags 1 to `lags`, or on those of a list."""
        chosen = reading.check_lags(lags, len(self.given.values), self.transform.lost)
        skipped = tuple(sorted(set(range(1, chosen[-1])) - set(chosen)))
        return dataclasses.replace(self, lags=chosen[-1], skipped=skipped)

    def with_calendar(self, season: SeasonLike, trend: bool = False) -> Sample:
        """The same data with these seasons and this trend."""
        span = 0
        if season is not None or trend:
            times.check_order(self.y.labels.time, "Y")
            span = int(self.periods[-1]) + 1
        calendar = check_calendar(season, trend, span)
        for each in calendar.seasons:
            self.clock.check(each.period, self.allows_gaps and self.x is self.y)
        return dataclasses.replace(self, calendar=calendar)

    def head(self, rows: int) -> Sample:
        """The sample as it stood after `rows` rows of `y`: nothing later reaches its scaling."""
        y = self.y.head(rows)
        return dataclasses.replace(
            self,
            x=y if self.lags else self.x.head(rows),
            y=y,
            exog=self.exog and self.exog.head(rows),
            weights=None if self.weights is None else self.weights[:rows],
            levels=self.levels and self.levels.head(rows + self.transform.lost),
        )

    @functools.cached_property
    def lag_list(self) -> tuple[int, ...]:
        """The lags in use, rising; none for a regression."""
        return tuple(sorted(set(range(1, self.lags + 1)) - set(self.skipped)))

    @property
    def given(self) -> Series:
        """`Y` before any transform."""
        return self.levels or self.y

    @property
    def time(self) -> Axis:
        """The times of the rows of `design`."""
        return self.y.labels.time[self.lags :]

    @property
    def first_row(self) -> int:
        """The row of `Y` at which `design` starts."""
        return self.lags + self.transform.lost

    @functools.cached_property
    def periods(self) -> np.ndarray:
        """The period of each row of `y`, counted from 0. It skips where the dates do."""
        time = self._counted(self.y.labels.time)
        return times.place(self.y.values, time, self.y.values, time)

    @functools.cached_property
    def clock(self) -> Clock:
        """How the seasons count the periods."""
        has_data = ~np.isnan(self.y.values).reshape(len(self.periods), -1).all(axis=1)
        return Clock.of(self.y.labels.time, self.periods[has_data])

    def place(self, new: Series, training: Series, name: str) -> np.ndarray:
        """The period of each row of `new`, which is like `training`: `x` or `y`."""
        if new is training:
            return self.periods
        time, known = self._counted(new.labels.time), self._counted(self.y.labels.time)
        return times.place(new.values, time, training.values, known, name, self.periods_after)

    def periods_after(self, period: int, steps: int) -> np.ndarray:
        """The periods of the next rows, which skip closed ones if the sample's rows do."""
        if self.allows_gaps or not self.calendar:
            return period + 1 + np.arange(steps)
        return self.clock.open_after(period, steps)

    @property
    def standardized(self) -> bool:
        """Whether model units differ from the data's."""
        return self.y.scaling.learned

    @property
    def has_gaps(self) -> bool:
        """Whether a predictor or a response is missing."""
        return self.x.has_gaps or self.y.has_gaps

    @property
    def observed(self) -> np.ndarray:
        """Whether each response of `design` is there."""
        return ~np.isnan(self.y.values[self.lags :]).reshape(-1, *self.response_shape)

    @property
    def exists(self) -> np.ndarray:
        """Whether each response series has any value."""
        return self.y.exists.reshape(self.response_shape)

    @functools.cached_property
    def varies(self) -> np.ndarray:
        """Whether each response series takes two values or more, in the rows that count."""
        return np.reshape(~is_constant(self.y.typical), self.response_shape)

    @property
    def response_shape(self) -> tuple[int, ...]:
        """A response's shape in the model. An autoregression of one series has a mode of size 1."""
        return self.y.labels.shape or ((1,) if self.lags else ())

    @property
    def predictor_shape(self) -> tuple[int, ...]:
        """A predictor's shape in the model, with the lag mode last if there is one."""
        count = len(self.lag_list)
        return (self.x.labels.shape or (1,)) + ((count,) if count > 1 else ())

    @property
    def modes(self) -> tuple[Axis, ...]:
        """The coefficient's modes, under distinct names."""
        return coefficient_modes(self.y.labels.modes, self.x.labels.modes, len(self.lag_list))

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The names of `modes`."""
        return tuple(str(mode.name) for mode in self.modes)

    @property
    def axes(self) -> list[Axis]:
        """`modes` as results show them, with each lag as its own label."""
        axes = list(self.modes)
        if len(self.lag_list) > 1:
            axes[-1] = self.lag_axis.renamed(str(axes[-1].name))
        return axes

    @property
    def lag_axis(self) -> Axis:
        """The lags in use, as labels."""
        if not self.skipped:
            return counted("lag", self.lags, first=1)
        return Axis(len(self.lag_list), "lag", pd.Index(self.lag_list))

    def series(self) -> np.ndarray:
        """All rows of `y` in model units, with NaN in gaps. Do not write to them."""
        return self.y.scaling.apply(self.y.values).reshape(-1, *self.response_shape)

    def lagged(self, Y: np.ndarray) -> np.ndarray:
        """The predictors that the rows `Y` give, up to the period after their end."""
        if not self.skipped:
            return lag_mode(Y, self.lags)
        chosen = np.subtract(self.lag_list, 1)
        return lag_mode(Y, self.lags)[..., chosen if len(chosen) > 1 else chosen[0]]

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictors and responses to fit, in model units. Do not write to them."""
        Y = self.series()
        if self.lags:
            return self.lagged(Y)[:-1], Y[self.lags :]
        return self.x.scaling.apply(self.x.values).reshape(-1, *self.predictor_shape), Y

    def columns(self) -> np.ndarray:
        """The regressors at every row of `y`, shape `(T, k)`: ones, trend, seasons and exog."""
        periods = self.periods if self.calendar else np.arange(len(self.y.values))
        return self.columns_at(periods, self.exog.values if self.exog else None)

    def columns_at(self, periods: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        """`columns` at other periods, with the exogenous series there in the data's units."""
        clock = self.clock if self.calendar.seasons and self.reads_clock else None
        parts = [np.ones((len(periods), 1)), self.calendar.columns(periods, clock)]
        if self.exog is not None and exog is not None:
            parts.append(self.exog.completed(exog).reshape(len(periods), -1))
        return np.hstack(parts)

    @functools.cached_property
    def extrapolation(self) -> Extrapolation:
        """How far the rows that each series has in the fit determine the effect of `columns`."""
        if len(self.column_owners) == 1:
            return Extrapolation(np.ones(1), [])
        seen = (self.observed & self.varies).reshape(self.time.size, -1)
        if self.weights is not None:
            seen &= self.weights[self.lags :, None] > 0
        periods = self.periods if self.calendar else np.arange(len(self.y.values))
        every, exog = np.arange(periods[-1] + 1), None
        if self.exog is not None:
            exog = np.full((len(every), *self.exog.labels.shape), np.nan)
            exog[periods] = self.exog.typical
        return Extrapolation.of(self.columns_at(every, exog), self.columns()[self.lags :], seen)

    @property
    def column_owners(self) -> list[str]:
        """The name of the term that each of `columns` belongs to."""
        exog = self.exog.values[0].size if self.exog else 0
        return ["intercept", *self.calendar.owners, *["exog"] * exog]

    def read_predictors(self, X: Data) -> Series:
        """New predictors, checked and aligned by label, in the data's units."""
        known = self.x.labels
        if len(self.lag_list) > 1:
            known = dataclasses.replace(known, modes=(*known.modes, self.lag_axis))
        values, labels = read_like(X, known, "X", allow_missing=self.allows_gaps)
        return Series(values, labels)

    def predictors(self, X: Data | Series) -> tuple[np.ndarray, Axis]:
        """New predictors in model units, with means in any gaps; and their times."""
        new = X if isinstance(X, Series) else self.read_predictors(X)
        if len(self.lag_list) > 1:
            rows = np.moveaxis(self.x.completed(np.moveaxis(new.values, -1, 0)), 0, -1)
        else:
            rows = self.x.completed(new.values)
        return rows.reshape(-1, *self.predictor_shape), new.labels.time

    def responses(self, values: np.ndarray, time: Axis) -> LikeY:
        """Rows of responses in model units, put in the units and the form of `y`."""
        return self._wrap(self.y.scaling.undo(values.reshape(-1, *self.y.labels.shape)), time)

    def deviations(self, values: np.ndarray, time: Axis) -> LikeY:
        """`responses` for residuals, standard errors and the like, to which no mean is added."""
        return self._wrap(values.reshape(-1, *self.y.labels.shape) * self.y.scaling.scale, time)

    def read_history(self, history: Data | None) -> Series:
        """`history`, or else `Y`, checked and aligned, before any transform."""
        if history is None:
            return self.given
        values, labels = read_like(
            history, self.y.labels, "history", allow_missing=self.allows_gaps
        )
        times.check_order(labels.time, "history")
        labels = self.y.labels.at(labels.time)
        if self.allows_gaps:
            values, labels = with_every_period(
                values, labels, "history", self.given.labels.time.index
            )
        if len(values) < self.first_row:
            raise ValueError(
                f"history has {len(values)} rows: pass at least the last {self.first_row}."
            )
        return Series(values, labels)

    def history(self, history: Data | None) -> Series:
        """`read_history` after the transform, with the scaling of `y`."""
        found = self.transform.apply(self.read_history(history), "history")
        return Series(found.values, found.labels, self.y.scaling)

    def _counted(self, time: Axis) -> Axis:
        return time if self.reads_clock else times.as_counts(time, self.y.labels.time)

    def _wrap(self, values: np.ndarray, time: Axis) -> LikeY:
        return self.y.labels.wrap(np.where(self.y.exists, values, np.nan), time)
