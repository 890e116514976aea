"""Errors and limits as users get them: labelled, and marked where a component may be noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpjax.checks import IdentificationWarning, warn
from cpjax.core import CP
from cpjax.inference.detection import doubts, is_clear, signal_to_noise
from cpjax.labelled.lazy import xr
from cpjax.models.components import label_factors
from cpjax.models.model import Model


class Parameters(NamedTuple):
    """One number for each parameter of a coefficient: its standard error, or a limit.

    Attributes:
        weights: Shaped like `coef.weights`.
        factors: Shaped like `coef.factors`.
        loadings: The same as `factors`, labelled like a fit's `loadings`, and with a coordinate
            `detected` along the components.
    """

    weights: np.ndarray
    factors: tuple[np.ndarray, ...]
    loadings: dict[str, xr.DataArray]


def errors_of(model: Model, errors: CP) -> Parameters:
    """Standard errors with the fit's labels, and a warning of those that mean nothing."""
    if note := doubts(model):
        warn(IdentificationWarning, note)
    return _parameters(model, errors)


def limits_of(model: Model, lower: CP, upper: CP) -> tuple[Parameters, Parameters]:
    """Limits with the fit's labels, which rule nothing out for a component that is not detected."""
    clear = is_clear(model)
    lower = CP(lower.weights * clear, tuple(np.where(clear, f, -1) for f in lower.factors))
    upper = CP(upper.weights, tuple(np.where(clear, f, 1) for f in upper.factors))
    return _parameters(model, lower), _parameters(model, upper)


def screened(model: Model, table: xr.Dataset, component: int) -> xr.Dataset:
    """The `interval_table` of an interaction, marked with whether its component is detected."""
    if not (clear := bool(is_clear(model)[component])):
        blank = {"lower": -1.0, "upper": 1.0, "significant": False}
        table = table.assign({name: xr.full_like(table[name], x) for name, x in blank.items()})
    return table.assign_coords(detected=clear)


def interval_table(
    estimate: xr.DataArray, error: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float
) -> xr.Dataset:
    """An estimate and its uncertainty, all with the estimate's labels."""
    columns = {"standard_error": error, "lower": lower, "upper": upper}
    columns["significant"] = (lower > 0) | (upper < 0)
    labelled = {name: estimate.copy(data=np.asarray(values)) for name, values in columns.items()}
    return xr.Dataset({"estimate": estimate, **labelled}, attrs={"level": level})


def _parameters(model: Model, values: CP) -> Parameters:
    loadings, clear = label_factors(model, values.factors), signal_to_noise(model) > 1
    marked = {name: x.assign_coords(detected=("component", clear)) for name, x in loadings.items()}
    return Parameters(values.weights, values.factors, marked)
