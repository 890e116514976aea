"""The terms beside the CP term, with labels."""

from __future__ import annotations

import math

import numpy as np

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
    if terms.own is not None:
        found["own_lags"] = _over(model, np.asarray(terms.own.coef), [sample.lag_axis, *response])
    if terms.modes is not None:
        for matrices, to, source in zip(terms.modes.matrices, response, predictor, strict=False):
            axes = [sample.lag_axis[: len(matrices)], to, source]
            found[f"mode_{to.name}"] = data_array(np.array(matrices), axes)
    if terms.direct is not None:
        found["direct"] = data_array(np.array(terms.direct.coef), sample.modes)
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
