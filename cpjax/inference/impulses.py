"""Impulse responses, and the generalised decomposition of forecast-error variance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpjax.checks import flag, integer
from cpjax.core import CP
from cpjax.fitting.results import TARFit
from cpjax.inference.checks import require_dynamics
from cpjax.inference.dynamics import Dynamics
from cpjax.inference.forecasts import labelled
from cpjax.inference.noise import estimate_noise
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis, counted, data_array
from cpjax.labelled.lazy import pd, xr


def impulse_response(
    fit: TARFit, shock: Any, steps: int = 10, *, generalized: bool = False, noise: str = "full"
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

    Returns:
        An array over `horizon` and the modes, in the units of `Y`.

    Raises:
        ValueError: If the fit is not identified, or not stationary.
    """
    impact = impact_of(fit, shock, generalized, noise)
    values = responses_to(fit, fit.coef, impact, steps)
    return labelled(fit._sample, values, counted("horizon", len(values)))


def variance_decomposition(
    fit: TARFit,
    by: str | int,
    steps: int = 10,
    *,
    keep: Sequence[str | int] | None = None,
    noise: str = "modewise",
    normalize: bool = True,
) -> xr.DataArray:
    """The share of forecast-error variance that each label of one mode accounts for.

    A share is the part of the variance that would go if the future noise of all the series with
    that label were known. For a vector series this is Pesaran and Shin's decomposition.

    Args:
        fit: A fitted autoregression.
        by: The mode that groups the shocks, by name or position.
        steps: The last horizon.
        keep: The response modes to keep apart, `[by]` by default. Variance is pooled over the
            others, in standard units if the fit is standardised.
        noise: A form of `noise_covariance`.
        normalize: Whether to scale the shares to sum to 1, which correlated shocks' do not.

    Returns:
        An array over `horizon` (from 1), the kept modes and `shock`.

    Raises:
        ValueError: If the fit is not identified, or not stationary.
    """
    require_dynamics(fit)
    mode, steps = _response_mode(fit, by, "by"), integer(steps, "steps")
    keep = [mode] if keep is None else [keep] if isinstance(keep, str | int | np.integer) else keep
    kept = sorted({_response_mode(fit, entry, "An entry of keep") for entry in keep})
    dynamics, estimate, axes = Dynamics(fit.coef), estimate_noise(fit, noise), fit._sample.modes
    pooled = tuple(1 + other for other in range(len(dynamics.shape)) if other not in kept)
    parts = [
        dynamics.error_variances(estimate.explained_by(mode, index), steps).sum(pooled)
        for index in range(axes[mode].size)
    ]
    total = sum(parts) if flag(normalize, "normalize") else None
    total = dynamics.error_variances(estimate, steps).sum(pooled) if total is None else total
    if not np.all(total > 0):
        raise ValueError("A series of Y has no forecast error to decompose: drop constant series.")
    shocks = Axis(axes[mode].size, "shock", axes[mode].index)
    dims = [counted("horizon", steps, first=1), *(axes[other] for other in kept), shocks]
    return data_array(np.stack([part / total for part in parts], axis=-1), dims)


def impact_of(fit: TARFit, shock: Any, generalized: bool, noise: str) -> np.ndarray:
    """The response at horizon 0, in model units."""
    require_dynamics(fit)
    pattern, scale = _pattern(fit, shock), fit._sample.y.scaling.scale
    if not flag(generalized, "generalized"):
        return pattern / scale
    impact = estimate_noise(fit, noise).times(pattern[None] * scale)[0]
    if not (variance := np.sum(impact * pattern * scale)) > 0:
        raise ValueError("shock has no variance under the noise: shock a series that varies.")
    return impact / np.sqrt(variance)


def responses_to(fit: TARFit, coef: CP, impact: np.ndarray, steps: int) -> np.ndarray:
    """The responses under `coef`, in the units of `Y`."""
    shocks = np.zeros((integer(steps, "steps", 0) + 1, *impact.shape))
    shocks[0] = impact
    return Dynamics(coef).spread(shocks) * fit._sample.y.scaling.scale


def _pattern(fit: TARFit, shock: Any) -> np.ndarray:
    sample = fit._sample
    pattern = np.zeros(sample.response_shape)
    if isinstance(shock, Mapping):
        cell: list[Any] = [slice(None)] * pattern.ndim
        for name, label in shock.items():
            mode = _response_mode(fit, name, "A key of shock")
            cell[mode] = _position(sample.modes[mode], label)
        pattern[tuple(cell)] = 1
    elif isinstance(shock, tuple | int | np.integer):
        positions = shock if isinstance(shock, tuple) else (shock,)
        if len(positions) != pattern.ndim:
            raise ValueError(f"shock is {shock}: pass a position for each of {pattern.ndim} modes.")
        unlabelled = [Axis(mode.size, mode.name) for mode in sample.modes]
        pattern[tuple(map(_position, unlabelled, positions))] = 1
    else:
        rows, _ = read_like(_as_row(shock, sample.y.labels.shape), sample.y.labels, "shock")
        pattern[...] = rows[0]
    return pattern


def _as_row(shock: Any, shape: tuple[int, ...]) -> Any:
    """A pattern as data of one row, which is aligned by label like any other."""
    if isinstance(shock, pd.Series):
        return shock.to_frame(0).T
    if np.ndim(shock) != len(shape) or isinstance(shock, str | pd.DataFrame):
        raise ValueError(
            f"shock is a {type(shock).__name__} of shape {np.shape(shock)}: pass a tuple of "
            f"positions, a dict of labels by mode, or an array, DataArray or Series like {shape}."
        )
    if isinstance(shock, xr.DataArray):
        return shock.reset_coords(drop=True).expand_dims("time")
    return np.asarray(shock)[None]


def _position(axis: Axis, label: Any) -> int:
    labels = list(range(axis.size) if axis.index is None else axis.index)
    if label not in labels:
        raise ValueError(f"shock has {label!r} for {axis.name}: pass one such as {labels[:5]}.")
    return labels.index(label)


def _response_mode(fit: TARFit, mode: Any, name: str) -> int:
    modes = fit.modes[: len(fit._sample.response_shape)]
    if isinstance(mode, str) and mode in modes:
        return modes.index(mode)
    if isinstance(mode, int | np.integer) and -len(modes) <= mode < len(modes):
        return int(mode) % len(modes)
    raise ValueError(f"{name} is {mode!r}: pass one of {list(modes)}, or its position.")
