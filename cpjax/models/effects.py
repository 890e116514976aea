"""The terms beside the CP term, and the constraints on it, with labels."""

from __future__ import annotations

import math
import operator
from typing import cast

import numpy as np

from cpjax.core.terms.term import ModelAxes
from cpjax.labelled.labels import Axis, counted, data_array
from cpjax.labelled.lazy import xr
from cpjax.models.model import Model
from cpjax.models.seasons import name_of


def labelled_terms(model: Model) -> dict[str, xr.DataArray]:
    """Each term by name, in model units. The response's modes come last, but first in `direct`."""
    sample, terms = model.sample, model.terms
    order = len(sample.response_shape)
    response, predictor = sample.modes[:order], sample.modes[order:]
    found = _regressors(model, response)
    axes = ModelAxes(sample.lag_axis if sample.lags else counted("lag", 0), response, predictor)
    for term in terms.others:
        for name, (values, given) in term.labelled(axes).items():
            values, labels = np.array(values), cast(list[Axis] | None, given)
            if labels is None:
                labels = [counted(f"{name}_{i + 1}", size) for i, size in enumerate(values.shape)]
            name = name if name not in found else f"{name}_{len(found) + 1}"
            by_series = len(labels) >= order and all(
                map(operator.is_, labels[::-1], response[::-1])
            )
            found[name] = _over(model, values, labels) if by_series else data_array(values, labels)
    return found


def named_constraints(model: Model) -> list[str]:
    """Such as `Smooth(strength=10.0, order=2) on age`. Fields that are arrays are left out."""
    found = []
    for mode, each in zip(model.sample.mode_names, model.options.constraints or (), strict=False):
        for one in each:
            fields = [f"{key}={value}" for key, value in vars(one).items() if not np.ndim(value)]
            listed = f"({', '.join(fields)})" if fields else ""
            found.append(f"{type(one).__name__}{listed} on {mode}")
    return found


def _regressors(model: Model, response: tuple[Axis, ...]) -> dict[str, xr.DataArray]:
    sample, coef = model.sample, model.regressors
    calendar, owners, found = sample.calendar, np.array(sample.column_owners), {}
    if calendar.trend:
        found["trend"] = _over(model, coef[1] / calendar.trend, [*response])
    for season in calendar.seasons:
        phases, name = np.arange(math.ceil(season.period)), name_of(season)
        waves = calendar.columns(phases)[:, np.array(calendar.owners) == name]
        effect = np.tensordot(waves, coef[owners == name], 1)
        found[name] = _over(model, effect, [counted("phase", len(phases)), *response])
    if sample.exog is not None:
        modes, taken = sample.exog.labels.modes, {None, *(mode.name for mode in response)}
        axes = [
            mode.renamed("exog" if len(modes) == 1 else f"exog_{place + 1}")
            if mode.name in taken
            else mode
            for place, mode in enumerate(modes)
        ]
        found["exog"] = _over(model, coef[owners == "exog"], [*axes, *response])
    return found


def _over(model: Model, values: np.ndarray, axes: list[Axis]) -> xr.DataArray:
    values = np.where(model.sample.exists, values, np.nan)
    return data_array(values.reshape([axis.size for axis in axes]), axes)
