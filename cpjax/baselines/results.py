"""A fitted baseline."""

import numpy as np
import pandas as pd

from cpjax.baselines.adjustment import Adjustment
from cpjax.baselines.pure.coefficients import Coef, Estimate
from cpjax.checks import check_size, integer
from cpjax.labelled import times
from cpjax.models.diagnostics import warn_if_extrapolating
from cpjax.models.forms import Data, LikeY
from cpjax.models.sample import Sample
from cpjax.models.series import Series
from cpjax.models.unreleased import filled


class BaselineFit:
    """A fitted baseline, which predicts and forecasts as a CP fit does.

    With `standardize=True`, `coef` and `intercept` describe the standardised data, and with a
    `season` the data less their seasonal means.

    Attributes:
        coef: The coefficient, of NumPy arrays. `coef.to_dense()` has the response's modes, then
            the predictor's. A Tucker fit also has `coef.core` and `coef.factors`.
        intercept: An array shaped like one response.
        parameters: The hyperparameters, as given or as chosen.
        scores: Each candidate that was tried, with its validation `error`; empty if there was
            only one.
        loss: The objective that the estimator minimises.
        converged: Whether the solver met its tolerance.
    """

    def __init__(
        self,
        name: str,
        adjustment: Adjustment,
        found: Estimate,
        parameters: dict[str, object],
        scores: pd.DataFrame,
    ) -> None:
        self._name, self._adjustment, self._estimate = name, adjustment, found
        self.sample: Sample = adjustment.sample
        self.coef: Coef = found.coef
        self.intercept: np.ndarray = np.asarray(found.intercept)
        self.parameters: dict[str, object] = parameters
        self.scores: pd.DataFrame = scores
        self.loss: float = float(found.loss)
        self.converged: bool = bool(found.converged)

    @property
    def fitted_values(self) -> LikeY:
        """The predictions for the training rows, in the form of `Y`."""
        sample, predicted = self.sample, self._estimate.predict(self._adjustment.design()[0])
        columns = sample.columns()[sample.lags :]
        return sample.responses(self._adjustment.restore(predicted, columns), sample.time)

    @property
    def residuals(self) -> LikeY:
        """`Y` less the fitted values, and NaN in its gaps."""
        sample, (X, Y) = self.sample, self._adjustment.design()
        residuals = np.where(sample.observed, Y - self._estimate.predict(X), np.nan)
        return sample.deviations(residuals, sample.time)

    def predict(self, X: Data) -> LikeY:
        """Predict the response for each row of `X`, in the form of the training `Y`."""
        sample, new = self.sample, self.sample.read_predictors(X)
        if sample.lags and sample.calendar:
            raise ValueError(
                "The rows of X do not say which period they predict, and this autoregression has "
                "a season: use forecast(history=...), or fitted_values."
            )
        columns = sample.columns_at(self._periods(new, sample.x, "X"), None)
        new = new if sample.lags else filled(sample.x, new)
        rows, time = sample.predictors(new)
        if sample.calendar:
            rows = self._adjustment.x.remove(new.values, columns).reshape(rows.shape)
        predicted = self._estimate.predict(rows)
        warn_if_extrapolating(sample, columns, time)
        return sample.responses(self._adjustment.restore(predicted, columns), time)

    def forecast(self, steps: int = 1, *, history: Data | None = None) -> LikeY:
        """Forecast an autoregression for `steps` periods after its data, or after `history`."""
        sample, lags = self.sample, self.sample.lags
        if not lags:
            raise ValueError("This is a regression: call predict(X), or fit with fit_tar.")
        past, steps = sample.history(history), integer(steps, "steps")
        check_size(steps=steps, series=sample.exists.size)
        last = self._periods(past, sample.y, "history")[-1]
        columns = sample.columns_at(last + np.arange(1 - lags, 1 + steps), None)
        path = np.empty((lags + steps, *sample.response_shape))
        recent = self._adjustment.y.remove(past.values[-lags:], columns[:lags])
        path[:lags] = recent.reshape(path[:lags].shape)
        for step in range(steps):
            path[lags + step] = self._estimate.predict(sample.lagged(path[step : lags + step]))[0]
        time = times.future(past.labels.time, steps, like=sample.y.labels.time)
        warn_if_extrapolating(sample, columns[lags:], time)
        return sample.responses(self._adjustment.restore(path[lags:], columns[lags:]), time)

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value}" for name, value in self.parameters.items())
        gaps = f", missing={1 - self.sample.observed.mean():.1%}" if self.sample.y.has_gaps else ""
        return f"BaselineFit({self._name}{parameters}{gaps}, converged={self.converged})"

    def _periods(self, new: Series, training: Series, name: str) -> np.ndarray:
        if not self.sample.calendar:
            return np.arange(len(new.values))
        return self.sample.place(new, training, name)
