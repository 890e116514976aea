"""The uncertainty of an autoregression's forecasts, and forecasts given some future cells."""

from __future__ import annotations

import numpy as np

from cpjax.checks import check_size, choice, integer
from cpjax.inference.checks import critical_value, require_dynamics
from cpjax.inference.dynamics import unit_responses
from cpjax.inference.ensemble import labelled, named_time
from cpjax.inference.noise import FORMS, estimate_noise
from cpjax.inference.outlook import Outlook
from cpjax.inference.predictive import Predictive
from cpjax.inference.short_series import ShortSeries
from cpjax.labelled.labels import counted
from cpjax.labelled.lazy import xr
from cpjax.models.forms import Data, LikeY
from cpjax.models.model import Fitted, Model, model_of
from cpjax.models.origin import forecast_origin


def forecast_interval(
    fit: Fitted | Model,
    steps: int = 1,
    level: float = 0.95,
    *,
    history: Data | None = None,
    exog: Data | None = None,
    given: Data | None = None,
    noise: str = "full",
) -> tuple[LikeY, LikeY]:
    """Normal intervals for each series in each of the next `steps` periods.

    They count future noise, the error of filling gaps in the history, and for a series with few
    rows the error of its own coefficients. `Bootstrap.forecast_interval` counts that of the whole
    estimate. A fit to logs or differences gets intervals for the levels.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        level: The probability of each interval.
        history: A series to continue, as in `forecast`.
        exog: The exogenous series in those periods, as in `forecast`.
        given: Cells of those periods that are known, as in `conditional_forecast`.
        noise: A form of `noise_covariance`. Without `given` it is not inverted, so `"full"`
            serves even with more series than rows. With `"empirical"`, the limits are two of
            `fit.forecast_quantiles`.

    Returns:
        The lower and the upper limits, each in the form of `fit.forecast(steps)`.

    Raises:
        ValueError: If the fit is not identified.

    Warns:
        StationarityWarning: If its spectral radius is 1 or more.
    """
    model = model_of(fit)
    if is_empirical(noise, given):
        return Predictive.of(model).interval(steps, level, history, exog)
    require_dynamics(model)
    width, origin = critical_value(level), forecast_origin(model, steps, history, exog)
    outlook, short = Outlook(origin, given, noise), ShortSeries.of(model)
    margin = short.student(np.array(width)) * np.sqrt(outlook.variances)
    margin *= short.widening(origin.columns, outlook.noise.variances)
    return origin.wrap(outlook.mean - margin), origin.wrap(outlook.mean + margin)


def conditional_forecast(
    fit: Fitted | Model,
    steps: int,
    given: Data,
    *,
    history: Data | None = None,
    exog: Data | None = None,
    noise: str = "full",
) -> LikeY:
    """The expected rows, given some of their cells: a nowcast, or a scenario.

    The given cells reveal shocks, which move the other series at once through the noise's
    covariance, and later through the lags. A cell also informs the periods before it.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        given: Rows like those of `Y` for some of these periods, with NaN where unknown. Undated
            rows are the first ones.
        history: A series to continue, as in `forecast`.
        exog: The exogenous series in those periods, as in `forecast`.
        noise: A form of `noise_covariance`. With under four rows for each series given in one
            period, `"full"` would overstate what they reveal, and gives way to `"modewise"`.

    Returns:
        Rows in the form of `fit.forecast(steps)`, which equal `given` where that is known.
    """
    model = model_of(fit)
    require_dynamics(model)
    origin = forecast_origin(model, steps, history, exog)
    return origin.wrap(Outlook(origin, given, noise).mean)


def forecast_covariance(fit: Fitted | Model, steps: int = 1, *, noise: str = "full") -> np.ndarray:
    """The dense covariances of the forecast errors, `(steps, p_y, p_y)`, after a complete history.

    They are those of `Y` in its own units, or of its logarithm if the fit took logs. Series are in
    row-major order, and `noise` is a form of `noise_covariance`.
    """
    model = model_of(fit)
    require_dynamics(model)
    operator, sample, steps = model.operator, model.sample, integer(steps, "steps")
    check_size(steps=steps, pairs_of_series=len(operator.A) ** 2)
    added = np.zeros((steps, len(operator.A), len(operator.A)))
    for piece in unit_responses(operator, estimate_noise(model, noise), steps, sample.transform):
        responses = (piece * sample.y.scaling.scale).reshape(steps, -1, len(operator.A))
        added += responses.swapaxes(1, 2) @ responses
    return np.cumsum(added, axis=0, out=added)


def simulate_paths(
    fit: Fitted | Model,
    steps: int,
    paths: int = 100,
    *,
    seed: int = 0,
    history: Data | None = None,
    exog: Data | None = None,
    given: Data | None = None,
    noise: str = "full",
) -> xr.DataArray:
    """Possible futures, with Gaussian noise, for the intervals of sums, ratios or maxima.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        paths: How many to draw.
        seed: The same seed gives the same paths.
        history: A series to continue, as in `forecast`.
        exog: The exogenous series in those periods, as in `forecast`.
        given: Cells through which every path passes, as in `conditional_forecast`.
        noise: A form of `noise_covariance`, as in `forecast_interval`. With `"empirical"`, the
            paths have the distribution of `fit.forecast_quantiles`.

    Returns:
        An array over `path`, time and the modes, in the units of `Y`.
    """
    model = model_of(fit)
    if is_empirical(noise, given):
        return Predictive.of(model).paths(steps, paths, seed, history, exog)
    require_dynamics(model)
    rng, paths = np.random.default_rng(integer(seed, "seed", 0)), integer(paths, "paths")
    check_size(steps=integer(steps, "steps"), paths=paths, series=model.sample.exists.size)
    origin, sample = forecast_origin(model, steps, history, exog), model.sample
    values = origin.in_units(Outlook(origin, given, noise).paths(rng, paths)).swapaxes(0, 1)
    return labelled(sample, values, counted("path", paths), named_time(origin))


def is_empirical(noise: str, given: Data | None) -> bool:
    """Whether `noise` asks for the distribution of `forecast_quantiles`."""
    if choice(noise, "noise", (*FORMS, "empirical")) == "empirical" and given is not None:
        raise ValueError("noise is 'empirical', which takes no given cells: pass noise='full'.")
    return noise == "empirical"
