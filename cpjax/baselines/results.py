"""A fitted baseline."""

from typing import Any

import numpy as np
import pandas as pd

from cpjax.baselines.pure.coefficients import Coef, Estimate
from cpjax.models.sample import Sample


class BaselineFit:
    """A fitted baseline, which predicts and forecasts as a CP fit does.

    With `standardize=True`, `coef` and `intercept` describe the standardised data.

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
        sample: Sample,
        found: Estimate,
        parameters: dict[str, Any],
        scores: pd.DataFrame,
    ) -> None:
        self._name, self.sample, self._estimate = name, sample, found
        self.coef: Coef = found.coef
        self.intercept: np.ndarray = found.intercept
        self.parameters: dict[str, Any] = parameters
        self.scores: pd.DataFrame = scores
        self.loss: float = float(found.loss)
        self.converged: bool = bool(found.converged)

    @property
    def fitted_values(self) -> Any:
        """The predictions for the training rows, in the form of `Y`."""
        X, _ = self.sample.design()
        return self.sample.responses(self._estimate.predict(X), self.sample.time)

    @property
    def residuals(self) -> Any:
        """`Y` less the fitted values."""
        X, Y = self.sample.design()
        return self.sample.deviations(Y - self._estimate.predict(X), self.sample.time)

    def predict(self, X: Any) -> Any:
        """Predict the response for each row of `X`, in the form of the training `Y`."""
        rows, time = self.sample.predictors(X)
        return self.sample.responses(self._estimate.predict(rows), time)

    def forecast(self, steps: int = 1, *, history: Any = None) -> Any:
        """Forecast an autoregression for `steps` periods after its data, or after `history`."""
        if not self.sample.lags:
            raise ValueError("This is a regression: call predict(X), or fit with fit_tar.")
        return self.sample.forecast(self._estimate.predict, steps, history)

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value}" for name, value in self.parameters.items())
        return f"BaselineFit({self._name}{parameters}, converged={self.converged})"
