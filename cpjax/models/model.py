"""The record of a fitted model, which inference, plots, summaries and files all read."""

from __future__ import annotations

import dataclasses
import functools
from typing import Protocol

import numpy as np

from cpjax.core import CP, Estimate, Status
from cpjax.models import algebra
from cpjax.models.diagnostics import (
    Problem,
    find_problems,
    free_parameters,
    stationarity_problems,
)
from cpjax.models.operator import LagOperator
from cpjax.models.options import Options
from cpjax.models.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`Y_t = c + <B, X_t> + E_t`, with the sample and the options that gave it.

    Everything here is plain NumPy in model units: standard units if the sample is standardised.

    Attributes:
        sample: The training data, with their labels and scaling.
        options: How it was estimated.
        coef: The CP term.
        intercept: Shape `(p...)`.
        loss: The objective at the estimate.
        loss_history: The objective at the start and after each sweep.
        status: How the solver ended.
    """

    sample: Sample
    options: Options
    coef: CP
    intercept: np.ndarray
    loss: float
    loss_history: np.ndarray
    status: Status

    @classmethod
    def from_estimate(cls, sample: Sample, options: Options, found: Estimate) -> Model:
        """The paper's model, from the result of `core.fit`."""
        history = np.asarray(found.history)[: int(found.sweeps) + 1]
        intercept, status = np.asarray(found.intercept), Status(int(found.status))
        return cls(sample, options, found.coef, intercept, float(found.loss), history, status)

    @property
    def parameter_count(self) -> int:
        """The free parameters of all terms but the intercept."""
        return free_parameters(self.coef.shape, self.coef.rank, self.options.sparsity)

    @functools.cached_property
    def operator(self) -> LagOperator:
        """All that an autoregression does with its past."""
        return LagOperator(self.coef)

    @functools.cached_property
    def problems(self) -> list[Problem]:
        """What a user should be warned of."""
        sample = self.sample
        order = len(sample.response_shape)
        found = find_problems(self.coef, self.status, self.options, sample.time.size, order)
        return found + (stationarity_problems(self.operator.spectral_radius) if sample.lags else [])

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictors `(T, q...)` and responses `(T, p...)` that were fitted."""
        return self.sample.design()

    def predict(self, X: np.ndarray) -> np.ndarray:
        """The sum of the terms for each row of `X`."""
        return algebra.predict(self.coef, X) + self.intercept

    def residuals(self) -> np.ndarray:
        """The responses less their predictions, `(T, p...)`."""
        X, Y = self.design()
        return Y - self.predict(X)


class Fitted(Protocol):
    """A result of `fit` or `fit_tar`, as the floors below `fitting` see it."""

    @property
    def model(self) -> Model: ...


def model_of(fit: Fitted | Model) -> Model:
    """The record behind an argument named `fit`."""
    model = getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise ValueError(f"fit is a {type(fit).__name__}: pass the result of fit or fit_tar.")
    return model
