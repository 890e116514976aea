"""The uncertainty of an autoregression's forecasts, given its coefficient."""

from __future__ import annotations

from typing import Any

import numpy as np

from cpjax.checks import integer
from cpjax.inference.checks import critical_value, require_dynamics
from cpjax.inference.dynamics import error_variances, signal_covariances
from cpjax.inference.noise import estimate_noise, flat
from cpjax.labelled.labels import Axis, counted, data_array
from cpjax.labelled.lazy import xr
from cpjax.models.model import Fitted, Model, model_of
from cpjax.models.sample import Sample


def forecast_interval(
    fit: Fitted | Model,
    steps: int = 1,
    level: float = 0.95,
    *,
    history: Any = None,
    noise: str = "full",
) -> tuple[Any, Any]:
    """Normal intervals for each series in each of the next `steps` periods.

    They count future noise. `Bootstrap.forecast_interval` counts the estimate's error too.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        level: The probability of each interval.
        history: A series to continue, as in `forecast`.
        noise: A form of `noise_covariance`. Only the variances of the series and of the `R`
            factors count here, so `"full"` serves even with more series than rows.

    Returns:
        The lower and the upper limits, each in the form of `fit.forecast(steps)`.

    Raises:
        ValueError: If the fit is not identified, or not stationary.
    """
    model = model_of(fit)
    require_dynamics(model)
    width, (centre, time) = critical_value(level), point_forecast(model, steps, history)
    margin = width * np.sqrt(error_variances(model.operator, estimate_noise(model, noise), steps))
    responses = model.sample.responses
    return responses(centre - margin, time), responses(centre + margin, time)


def forecast_covariance(fit: Fitted | Model, steps: int = 1, *, noise: str = "full") -> np.ndarray:
    """The dense covariances of the forecast errors, `(steps, p_y, p_y)`, in the units of `Y`.

    Series are in row-major order, and `noise` is a form of `noise_covariance`.
    """
    model = model_of(fit)
    require_dynamics(model)
    operator, estimate = model.operator, estimate_noise(model, noise)
    added = signal_covariances(operator, estimate, integer(steps, "steps"))
    one_step = flat(estimate.times(np.eye(len(operator.A)).reshape(-1, *operator.shape)))
    scale = np.ravel(model.sample.y.scaling.scale)
    return (one_step + operator.A @ added @ operator.A.T) * np.outer(scale, scale)


def simulate_paths(
    fit: Fitted | Model,
    steps: int,
    paths: int = 100,
    *,
    seed: int = 0,
    history: Any = None,
    noise: str = "full",
) -> xr.DataArray:
    """Possible futures, with Gaussian noise, for the intervals of sums, ratios or maxima.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        paths: How many to draw.
        seed: The same seed gives the same paths.
        history: A series to continue, as in `forecast`.
        noise: A form of `noise_covariance`.

    Returns:
        An array over `path`, time and the modes, in the units of `Y`.
    """
    model = model_of(fit)
    require_dynamics(model)
    (centre, time), sample = point_forecast(model, steps, history), model.sample
    rng, paths = np.random.default_rng(integer(seed, "seed", 0)), integer(paths, "paths")
    shocks = estimate_noise(model, noise).draw(rng, paths * steps).reshape(paths, *centre.shape)
    values = centre + model.operator.spread(shocks.swapaxes(0, 1)).swapaxes(0, 1)
    time = time.renamed(time.name or sample.y.labels.time.name or "time")
    return labelled(sample, sample.y.scaling.undo(values), counted("path", paths), time)


def point_forecast(model: Model, steps: int, history: Any) -> tuple[np.ndarray, Axis]:
    """The forecasts in model units, and their times."""
    recent, time = model.sample.origin(steps, history)
    drift = np.broadcast_to(model.intercept, (time.size, *recent.shape[1:]))
    return model.operator.continued(recent, drift), time


def labelled(sample: Sample, values: np.ndarray, *leading: Axis) -> xr.DataArray:
    """`values` over the `leading` axes and then the modes of `Y`."""
    axes = [*leading, *sample.modes[: len(sample.y.labels.modes)]]
    if len({axis.name for axis in axes}) < len(axes):
        raise ValueError(
            f"The result has the dimensions {[axis.name for axis in axes]}: rename the mode of Y "
            "whose name repeats."
        )
    return data_array(values.reshape([axis.size for axis in axes]), axes)
