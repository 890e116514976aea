"""The residual and the wild bootstrap."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from cpjax.checks import integer, warn
from cpjax.core import CP, Estimate, match_components, sandwich
from cpjax.inference import checks, errors, impulses
from cpjax.inference.errors import Parameters, parameters
from cpjax.inference.forecasts import labelled
from cpjax.inference.refits import centred_errors, refit
from cpjax.labelled.labels import counted
from cpjax.labelled.lazy import xr
from cpjax.models.components import interaction, interaction_indices
from cpjax.models.engine import member
from cpjax.models.model import Fitted, Model, model_of
from cpjax.models.operator import LagOperator


class Bootstrap:
    """Refits of one model, as `bootstrap` returns them. Its intervals are percentile intervals.

    Attributes:
        coef: The coefficients, with a leading axis of draws, in the fit's order and signs.
        intercept: The intercepts, with the same leading axis.
        converged: Whether each refit converged.
    """

    def __init__(
        self, model: Model, coef: CP, intercept: np.ndarray, converged: np.ndarray, seed: int
    ) -> None:
        self._model = model
        self._seed = seed
        self.coef, self.intercept, self.converged = coef, intercept, converged

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        return f"Bootstrap(draws={len(self)}, converged={self.converged.sum()})"

    def standard_errors(self) -> Parameters:
        """The standard deviations of the weights and loadings over the draws."""
        spread = jax.tree.map(lambda part: part.std(axis=0, ddof=1), self._components())
        return parameters(self._model, spread)

    def confidence_intervals(self, *, level: float = 0.95) -> tuple[Parameters, Parameters]:
        """The lower and the upper limits of the weights and loadings."""
        limits = jax.tree.map(lambda part: _limits(part, level), self._components())
        return parameters(self._model, member(limits, 0)), parameters(
            self._model, member(limits, 1)
        )

    def interaction_interval(
        self, mode_a: str | int, mode_b: str | int, component: int = 0, *, level: float = 0.95
    ) -> xr.Dataset:
        """As `cpjax.inference.interaction_interval`."""
        a, b, component = interaction_indices(self._model, mode_a, mode_b, component)
        factors = self._components().factors
        draws = factors[a][:, :, None, component] * factors[b][:, None, :, component]
        return _table(interaction(self._model, a, b, component), draws, level)

    def impulse_response(
        self,
        shock: Any,
        steps: int = 10,
        *,
        level: float = 0.95,
        generalized: bool = False,
        noise: str = "full",
    ) -> xr.Dataset:
        """`cpjax.inference.impulse_response` with pointwise bands.

        Every draw gets the same shock, so the band at horizon 0 has no width.

        Returns:
            `estimate`, `standard_error`, `lower`, `upper` and `significant`.
        """
        model = self._model
        impact = impulses.impact_of(model, shock, generalized, noise)
        values = impulses.responses_to(model, model.coef, impact, steps)
        estimate = labelled(model.sample, values, counted("horizon", len(values)))
        draws = np.empty((len(self), *values.shape))
        for draw in range(len(self)):
            draws[draw] = impulses.responses_to(model, member(self.coef, draw), impact, steps)
        return _table(estimate, draws.reshape(-1, *estimate.shape), level)

    def forecast_interval(
        self, steps: int = 1, level: float = 0.95, *, history: Any = None
    ) -> tuple[Any, Any]:
        """Forecast intervals that count the estimate's error, and assume no normal noise.

        Each draw continues the data with its own coefficient and with resampled residuals.

        Returns:
            The lower and the upper limits, each in the form of `fit.forecast(steps)`.
        """
        checks.require_dynamics(self._model)
        sample, residuals = self._model.sample, centred_errors(self._model)
        recent, time = sample.origin(steps, history)
        rng = np.random.default_rng([self._seed, 1])
        paths = np.empty((len(self), time.size, *recent.shape[1:]))
        for draw, intercept in enumerate(self.intercept):
            shocks = intercept + rng.choice(residuals, time.size)
            paths[draw] = LagOperator(member(self.coef, draw)).continued(recent, shocks)
        lower, upper = _limits(paths, level)
        return sample.responses(lower, time), sample.responses(upper, time)

    def _components(self) -> CP:
        """The draws, if their weights and loadings mean anything."""
        checks.require_components(self._model)
        # Refits that start at the estimate hardly move along a flat direction, and would hide it.
        if sandwich.coordinates(self._model.coef) <= errors.CHEAP_COORDINATES:
            errors.component_covariances(self._model, False)
        return self.coef


def bootstrap(
    fit: Fitted | Model, draws: int = 200, *, method: str = "residual", seed: int = 0
) -> Bootstrap:
    """Rebuild the data from the fit and its residuals many times, and refit from the estimate.

    A regression keeps its predictors, and an autoregression is run forward from its first rows.
    Whole rows of residuals are drawn, which keeps their correlation across series. The rank,
    ridge and sparsity levels stay fixed, but a sparse refit may choose another support.

    Args:
        fit: A fitted model.
        draws: The number of refits.
        method: `"residual"` draws rows with replacement. `"wild"` flips each row's sign at random,
            which allows for heteroskedasticity.
        seed: The same seed gives the same set of draws.

    Raises:
        ValueError: If the fit is not identified, or not stationary.

    Warns:
        ConvergenceWarning: If some refits did not converge.
    """
    model = model_of(fit)
    checks.require_sound(model)
    checks.choice(method, "method", ("residual", "wild"))
    kept, converged = refit(model, method, integer(draws, "draws", 2), seed, _matched, model.coef)
    return Bootstrap(model, kept[0], kept[1], converged, seed)


def _matched(found: Estimate, X: Array, residuals: Array, reference: CP) -> tuple[CP, Array]:
    return match_components(found.coef, reference), found.intercept


def _limits(draws: np.ndarray, level: float) -> np.ndarray:
    tail = checks.tail(level)
    if len(draws) < (needed := math.ceil(round(1 / tail, 6)) - 1):
        warn(
            RuntimeWarning,
            f"{len(draws)} draws are too few for a level of {level}, so the intervals are too "
            f"narrow: make {needed} draws or more, or lower the level.",
        )
    # Under the rank (n + 1) p, a further draw falls inside with the stated probability.
    return np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")


def _table(estimate: xr.DataArray, draws: np.ndarray, level: float) -> xr.Dataset:
    lower, upper = _limits(draws, level)
    return errors.interval_table(estimate, draws.std(axis=0, ddof=1), lower, upper, level)
