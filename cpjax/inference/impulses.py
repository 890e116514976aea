"""Impulse responses, and the generalised decomposition of forecast-error variance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cpjax.checks import flag, integer
from cpjax.core import CP
from cpjax.inference.checks import require_dynamics
from cpjax.inference.dynamics import error_variances
from cpjax.inference.forecasts import labelled
from cpjax.inference.noise import estimate_noise
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis, counted, data_array
from cpjax.labelled.lazy import pd, xr
from cpjax.models.components import mode_index
from cpjax.models.forms import Data
from cpjax.models.model import Fitted, Model, model_of
from cpjax.models.operator import LagOperator

Shock = int | tuple[int, ...] | Mapping[str, Hashable] | Data


def impulse_response(
    fit: Fitted | Model,
    shock: Shock,
    steps: int = 10,
    *,
    generalized: bool = False,
    noise: str = "full",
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
    model = model_of(fit)
    impact = impact_of(model, shock, generalized, noise)
    values = responses_to(model, model.coef, impact, steps)
    return labelled(model.sample, values, counted("horizon", len(values)))


def variance_decomposition(
    fit: Fitted | Model,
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
    model = model_of(fit)
    require_dynamics(model)
    mode, steps = _response_mode(model, by, "by"), integer(steps, "steps")
    keep = [mode] if keep is None else [keep] if isinstance(keep, str | int | np.integer) else keep
    kept = sorted({_response_mode(model, entry, "An entry of keep") for entry in keep})
    operator, estimate, axes = model.operator, estimate_noise(model, noise), model.sample.modes
    pooled = tuple(1 + other for other in range(len(operator.shape)) if other not in kept)
    parts = [
        error_variances(operator, estimate.explained_by(mode, index), steps).sum(pooled)
        for index in range(axes[mode].size)
    ]
    total = sum(parts) if flag(normalize, "normalize") else None
    total = error_variances(operator, estimate, steps).sum(pooled) if total is None else total
    if not np.all(total > 0):
        raise ValueError("A series of Y has no forecast error to decompose: drop constant series.")
    shocks = Axis(axes[mode].size, "shock", axes[mode].index)
    dims = [counted("horizon", steps, first=1), *(axes[other] for other in kept), shocks]
    return data_array(np.stack([part / total for part in parts], axis=-1), dims)


def impact_of(model: Model, shock: Any, generalized: bool, noise: str) -> np.ndarray:
    """The response at horizon 0, in model units."""
    require_dynamics(model)
    pattern, scale = _pattern(model, shock), model.sample.y.scaling.scale
    if not flag(generalized, "generalized"):
        return pattern / scale
    impact = estimate_noise(model, noise).times(pattern[None] * scale)[0]
    if not (variance := np.sum(impact * pattern * scale)) > 0:
        raise ValueError("shock has no variance under the noise: shock a series that varies.")
    return impact / np.sqrt(variance)


def responses_to(model: Model, coef: CP, impact: np.ndarray, steps: int) -> np.ndarray:
    """The responses under `coef`, in the units of `Y`."""
    shocks = np.zeros((integer(steps, "steps", 0) + 1, *impact.shape))
    shocks[0] = impact
    return LagOperator(coef).spread(shocks) * model.sample.y.scaling.scale


def _pattern(model: Model, shock: Any) -> np.ndarray:
    sample = model.sample
    pattern = np.zeros(sample.response_shape)
    if isinstance(shock, Mapping):
        cell: list[Any] = [slice(None)] * pattern.ndim
        for name, label in shock.items():
            mode = _response_mode(model, name, "A key of shock")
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


def _response_mode(model: Model, mode: Any, name: str) -> int:
    return mode_index(model.sample.mode_names[: len(model.sample.response_shape)], mode, name)
