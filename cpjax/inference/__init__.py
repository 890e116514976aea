"""Uncertainty and dynamics of a fitted model. Each function is also a method of the fit."""

from cpjax.inference.criteria import Likelihood, likelihood
from cpjax.inference.errors import (
    confidence_intervals,
    interaction_interval,
    standard_errors,
)
from cpjax.inference.forecasts import (
    conditional_forecast,
    forecast_covariance,
    forecast_interval,
    simulate_paths,
)
from cpjax.inference.granger import Granger, granger_test
from cpjax.inference.impulses import impulse_response, variance_decomposition
from cpjax.inference.intervals import Parameters
from cpjax.inference.maps import effect_map
from cpjax.inference.noise import noise_covariance
from cpjax.inference.nowcasts import Nowcast
from cpjax.inference.other_terms import term_errors
from cpjax.inference.rank import rank_test
from cpjax.inference.resampling import Bootstrap, bootstrap
from cpjax.inference.stability import stability
from cpjax.inference.whiteness import Whiteness, whiteness_test

__all__ = [
    "Bootstrap",
    "Granger",
    "Likelihood",
    "Nowcast",
    "Parameters",
    "Whiteness",
    "bootstrap",
    "conditional_forecast",
    "confidence_intervals",
    "effect_map",
    "forecast_covariance",
    "forecast_interval",
    "granger_test",
    "impulse_response",
    "interaction_interval",
    "likelihood",
    "noise_covariance",
    "rank_test",
    "simulate_paths",
    "stability",
    "standard_errors",
    "term_errors",
    "variance_decomposition",
    "whiteness_test",
]
