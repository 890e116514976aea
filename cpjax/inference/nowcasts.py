"""A regression's prediction from the predictors that are released so far."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cpjax.inference.checks import quantile_levels, tail
from cpjax.inference.ensemble import labelled
from cpjax.inference.holdout import error_quantiles, held_out_errors
from cpjax.labelled import times
from cpjax.labelled.groups import Groups, grouping
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis
from cpjax.labelled.lazy import pd, xr
from cpjax.models import origin
from cpjax.models.forms import Data, LikeY
from cpjax.models.model import Model
from cpjax.models.sample import Sample
from cpjax.models.series import Series, span
from cpjax.models.unreleased import filled, patterns


class Nowcast:
    """A prediction with its uncertainty and its sources, as `Fit.nowcast` returns it.

    Attributes:
        mean: The prediction, in the form of the training `Y`.
        predictors: `X` with its gaps filled from the rest of their row.
    """

    def __init__(
        self,
        models: Sequence[Model],
        weights: np.ndarray,
        X: Data,
        exog: Data | None,
        history: Sequence[Data] | None,
    ) -> None:
        self._models, self._weights, self._sample = models, weights, models[0].sample
        x, y = self._sample.x, self._sample.y
        if self._sample.lags:
            raise ValueError(
                "This is an autoregression: for the rest of a period of which some series are "
                "known, call forecast(given=...) or forecast_interval(given=...)."
            )
        new = Series(*read_like(X, x.labels, "X", allow_missing=True))
        self._gaps, self._filled = np.isnan(new.values) & x.exists, filled(x, new).values
        self._time, self._mean = new.labels.time, self._predict(X, exog)
        fullest = max((model.sample for model in models), key=lambda each: each.exog is not None)
        self._later = _later_rows(fullest, history, self._time)
        self.mean: LikeY = y.labels.wrap(self._mean.copy(), self._time)
        self.predictors: LikeY = x.labels.wrap(self._filled.copy(), self._time)

    def quantiles(self, levels: Sequence[float] = (0.1, 0.5, 0.9)) -> xr.DataArray:
        """Quantiles of the response, over `quantile`, time and the modes of `Y`.

        They come from the errors on held-out training rows in which the same cells were hidden. So
        they count the noise, the error of the coefficients and that of the fill. The first call
        for a fit refits it five times.
        """
        levels = quantile_levels(levels)
        axis = Axis(len(levels), "quantile", pd.Index(levels))
        return labelled(self._sample, self._quantiles(levels), axis, self._named_time)

    def interval(self, level: float = 0.95) -> tuple[LikeY, LikeY]:
        """The lower and the upper limits, each in the form of `mean`. See `quantiles`."""
        wrap, (lower, upper) = (
            self._sample.y.labels.wrap,
            self._quantiles([tail(level), 1 - tail(level)]),
        )
        return wrap(lower, self._time), wrap(upper, self._time)

    @property
    def baseline(self) -> LikeY:
        """The prediction with every predictor at its training mean, in the form of `mean`."""
        return self._sample.y.labels.wrap(self._mean - self._effect(True), self._time)

    def contributions(
        self, groups: Groups | None = None, *, mode: str | int | None = None
    ) -> xr.DataArray:
        """What each group of predictors adds to `baseline`. With it, they sum to `mean`.

        A contribution is the effect of the group's departures from their training means, filled
        cells included, in the units of `Y`.

        Args:
            groups: The name of a mode of `X`, or of a coordinate along one; or each label's group,
                as a dict or a Series by label, or as a sequence in the mode's order. By default
                each label of `mode` is a group.
            mode: The mode that is grouped, by name or by position from 0. By default, the first.

        Returns:
            An array over `source`, time and the modes of `Y`.
        """
        modes = self._sample.x.labels.modes or (Axis(1),)
        position, codes, names = grouping(modes, groups, 0 if mode is None else mode, "X")
        codes = codes.reshape(-1, *[1] * (len(modes) - position - 1))
        effects = np.stack([self._effect(codes == code) for code in range(len(names))])
        source = Axis(len(names), "source", names.rename("source"))
        return labelled(self._sample, effects, source, self._named_time)

    def __repr__(self) -> str:
        return f"Nowcast(rows={self._time.size}, filled={self._gaps.mean():.0%} of the predictors)"

    @property
    def _named_time(self) -> Axis:
        return self._time.renamed(self._time.name or self._sample.y.labels.time.name or "time")

    @functools.cached_property
    def _errors(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each pattern of gaps, its rows and the out-of-sample errors under it."""
        found = []
        for hidden, rows in patterns(self._gaps):
            errors = held_out_errors(self._models, self._weights, hidden)
            if self._later:
                x, y, *exog = self._later
                X = x.labels.wrap(np.where(hidden, np.nan, x.values))
                beside = exog[0].labels.wrap(exog[0].values) if exog else None
                errors = np.concatenate([errors, y.values - self._predict(X, beside)])
            found.append((rows, errors))
        return found

    def _predict(self, X: Data, exog: Data | None) -> np.ndarray:
        """`predict` as an array, with gaps in `X` whether or not a fit was told to expect any."""
        means, has_exog = [], any(model.sample.exog for model in self._models)
        for model in self._models:
            lenient = dataclasses.replace(model.sample, allows_gaps=True)
            beside = exog if lenient.exog or not has_exog else None
            mean = origin.predict(dataclasses.replace(model, sample=lenient), X, beside)
            means.append(read_like(mean, lenient.y.labels, "The mean", allow_missing=True)[0])
        return np.tensordot(self._weights, means, 1)

    def _quantiles(self, levels: Sequence[float]) -> np.ndarray:
        found = np.stack([self._mean] * len(levels))
        for rows, errors in self._errors:
            found[:, rows] += error_quantiles(errors, self._sample.y.values, levels)[:, None]
        return found

    def _effect(self, chosen: np.ndarray | bool) -> np.ndarray:
        """The part of the prediction that is due to the `chosen` cells of a row."""
        effects = []
        for model in self._models:
            x, y, rows = model.sample.x, model.sample.y, self._time.size
            departures = (x.completed(self._filled) - x.level) * chosen
            effect = model.predict(
                departures.reshape(rows, *model.sample.predictor_shape),
                np.zeros((rows, len(model.regressors))),
            )
            effects.append(effect.reshape(self._mean.shape) * y.scaling.scale)
        return np.where(np.isnan(self._mean), np.nan, np.tensordot(self._weights, effects, 1))


def _later_rows(sample: Sample, history: Sequence[Data] | None, new: Axis) -> list[Series]:
    """Each part of `history`, checked, at its rows that follow the training data."""
    if history is None:
        return []
    known = {"X": sample.x, "Y": sample.y} | ({"exog": sample.exog} if sample.exog else {})
    if not isinstance(history, tuple | list) or len(history) != len(known):
        raise ValueError(f"history must be a tuple ({', '.join(known)}) of past rows: pass one.")
    parts = [
        Series(*read_like(part, series.labels, f"history's {name}", allow_missing=True))
        for part, (name, series) in zip(history, known.items(), strict=True)
    ]
    time, training = parts[0].labels.time, sample.y.labels.time
    if not all(times.same_times(part.labels.time, time) for part in parts):
        raise ValueError("history's parts have different times: pass the same rows of each.")
    times.check_order(time, "history")
    periods, coming = (times.positions(axis[:], training) for axis in (time, new))
    if periods is None:
        repeats = np.array_equal(parts[1].values[: training.size], sample.y.values, equal_nan=True)
        first = training.size if repeats else 0
    elif coming is not None and periods[-1] >= coming.min():
        raise ValueError(
            f"history ({span(time)}) reaches the rows of X ({span(new)}), whose errors cannot "
            "be known yet: end it before them."
        )
    else:
        first = int(np.sum(periods <= sample.periods[-1]))
    return [
        Series(part.values[first:], series.labels.at(time[first:]))
        for part, series in zip(parts, known.values(), strict=True)
        if first < time.size
    ]
