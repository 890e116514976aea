"""Impulse responses, and the generalised decomposition of forecast-error variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cpjax.checks import check_size, choice, flag, integer
from cpjax.inference.checks import require_dynamics
from cpjax.inference.covariances import Noise
from cpjax.inference.dynamics import error_variances
from cpjax.inference.ensemble import labelled
from cpjax.inference.noise import estimate_noise
from cpjax.inference.shocks import Shock, response_mode, shock_name, shock_pattern
from cpjax.labelled.labels import Axis, counted, data_array
from cpjax.labelled.lazy import xr
from cpjax.models.model import Fitted, Model, model_of
from cpjax.models.operator import LagOperator

_CHANNELS = {
    "both": "Share of variance, with same-period correlation",
    "transmission": "Share of variance, by transmission alone",
    "correlation": "Share of variance added by same-period correlation",
}


def impulse_response(
    fit: Fitted | Model,
    shock: Shock,
    steps: int = 10,
    *,
    generalized: bool = False,
    noise: str = "full",
    cumulative: bool = False,
) -> xr.DataArray:
    """How every series responds to one shock, at the horizons 0 to `steps`.

    Args:
        fit: A fitted autoregression.
        shock: A tuple of positions, one per mode, or a dict of labels by mode name, which raises
            that cell by one unit of `Y`. A mode left out of the dict is raised throughout. Or a
            pattern: an array, DataArray or Series shaped like one row of `Y`, in its units.
        steps: The last horizon.
        generalized: Whether to shock the cell, or the pattern's weighted sum of cells, by one
            standard deviation, and move the other series as their noise covaries with it
            (Pesaran and Shin).
        noise: The form of `noise_covariance` for a generalised shock.
        cumulative: Whether to sum the responses up to each horizon. For a fit to first
            differences, that gives the response of the levels.

    Returns:
        An array over `horizon` and the modes, in the units of `fit.residuals`. A series that never
        exists is NaN.

    Raises:
        ValueError: If the fit is not identified.

    Warns:
        StationarityWarning: If its spectral radius is 1 or more.
    """
    model = model_of(fit)
    impact = impact_of(model, shock, generalized, noise)
    values = responses_to(model, model.operator, impact, steps, cumulative)
    return named_responses(model, values, shock, generalized, cumulative)


def variance_decomposition(
    fit: Fitted | Model,
    by: str | int,
    steps: int = 10,
    *,
    keep: Sequence[str | int] | None = None,
    noise: str = "modewise",
    normalize: bool = True,
    channel: str = "both",
) -> xr.DataArray:
    """The share of forecast-error variance that each label of one mode accounts for.

    A share is the part of the variance that would go if the future noise of all the series with
    that label were known. For a vector series this is Pesaran and Shin's decomposition. It
    counts shocks that merely come together, so it shows spillover even where no series acts on
    another. For the effects of one label on another, pass `channel="transmission"`.

    Args:
        fit: A fitted autoregression.
        by: The mode that groups the shocks, by name or position.
        steps: The last horizon.
        keep: The response modes to keep apart, `[by]` by default. Variance is pooled over the
            others, in standard units if the fit is standardised.
        noise: A form of `noise_covariance`.
        normalize: Whether to scale the shares to sum to 1, which correlated shocks' do not.
        channel: `"transmission"` takes different labels' shocks as uncorrelated, so a label has a
            share in another only through the lags. `"correlation"` is what same-period correlation
            adds to those shares, or takes from them. `"both"` is their sum.

    Returns:
        An array over `horizon` (from 1), the kept modes and `shock`, named for its channel. Series
        that never vary have no variance to share out, and are NaN.

    Raises:
        ValueError: If the fit is not identified.

    Warns:
        StationarityWarning: If its spectral radius is 1 or more.
    """
    model = model_of(fit)
    require_dynamics(model)
    mode, steps = response_mode(model, by, "by"), integer(steps, "steps")
    check_size(steps=steps, series=model.sample.exists.size)
    keep = [mode] if keep is None else [keep] if isinstance(keep, str | int | np.integer) else keep
    kept = sorted({response_mode(model, entry, "An entry of keep") for entry in keep})
    operator, estimate, axes = model.operator, estimate_noise(model, noise), model.sample.modes
    pooled = tuple(1 + other for other in range(len(operator.shape)) if other not in kept)
    channel, normalize = choice(channel, "channel", tuple(_CHANNELS)), flag(normalize, "normalize")

    def shares(part: Callable[[int, int], Noise], whole: Noise | None) -> np.ndarray:
        noises = (part(mode, index) for index in range(axes[mode].size))
        parts = np.stack([error_variances(operator, n, steps).sum(pooled) for n in noises], axis=-1)
        total = (
            parts.sum(-1) if whole is None else error_variances(operator, whole, steps).sum(pooled)
        )
        if not np.any(total > 0):
            raise ValueError("Y has no forecast error to decompose: fit series that vary.")
        return np.asarray(parts / np.where(total > 0, total, np.nan)[..., None])

    if channel == "transmission":
        values = shares(estimate.only, None)
    else:
        values = shares(estimate.explained_by, None if normalize else estimate)
        values -= shares(estimate.only, None) if channel == "correlation" else 0
    shocks = Axis(axes[mode].size, "shock", axes[mode].index)
    dims = [counted("horizon", steps, first=1), *(axes[other] for other in kept), shocks]
    return data_array(values, dims, _CHANNELS[channel])


def named_responses(
    model: Model, values: np.ndarray, shock: Shock, generalized: bool, cumulative: bool
) -> xr.DataArray:
    """Responses with their labels, and with attributes that say what they respond to."""
    name = shock_name(model, shock) + (" (generalised)" if generalized else "")
    responses = labelled(model.sample, values, counted("horizon", len(values)))
    return responses.assign_attrs(shock=name, cumulative=int(cumulative))


def impact_of(model: Model, shock: Shock, generalized: bool, noise: str) -> np.ndarray:
    """The response at horizon 0, in model units."""
    require_dynamics(model)
    pattern, scaling = shock_pattern(model, shock), model.sample.y.scaling
    if pattern.any() and not np.any(pattern * model.sample.varies):
        raise ValueError("shock has no variance under the noise: shock a series that varies.")
    if not flag(generalized, "generalized"):
        return pattern * model.sample.varies * scaling.inverse
    impact = estimate_noise(model, noise).times(pattern[None] * scaling.scale)[0]
    if not (variance := np.sum(impact * pattern * scaling.scale)) > 0:
        raise ValueError("shock has no variance under the noise: shock a series that varies.")
    return impact / np.sqrt(variance)


def responses_to(
    model: Model, operator: LagOperator, impact: np.ndarray, steps: int, cumulative: bool
) -> np.ndarray:
    """The responses under `operator`, in the units of `Y`."""
    check_size(steps=integer(steps, "steps", 0), series=impact.size)
    shocks = np.zeros((steps + 1, *impact.shape))
    shocks[0] = impact
    responses = operator.spread(shocks) * model.sample.y.scaling.scale
    responses = np.where(model.sample.exists, responses, np.nan)
    return responses.cumsum(axis=0) if flag(cumulative, "cumulative") else responses
