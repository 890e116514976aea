"""What a fit must be for inference to mean anything."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from statistics import NormalDist

import numpy as np

from cpjax.checks import (
    DegeneracyWarning,
    IdentificationWarning,
    StationarityWarning,
    non_negative,
    warn,
)
from cpjax.models.model import Model
from cpjax.runtime.compilation import host_scope


def double_precision() -> AbstractContextManager[object]:
    """Float64 wherever the device has it, whatever the fit was computed in."""
    return host_scope()


def tail(level: float) -> float:
    """The probability on each side of an interval."""
    if not 0 < non_negative(level, "level") < 1:
        raise ValueError(f"level is {level}: pass a probability between 0 and 1, such as 0.95.")
    return (1 - float(level)) / 2


def quantile_levels(levels: Sequence[float]) -> tuple[float, ...]:
    """The probabilities of some quantiles, in the order given."""
    found = np.atleast_1d(levels)
    is_valid = found.ndim == 1 and found.dtype.kind == "f" and np.all((found > 0) & (found < 1))
    if not (is_valid and 0 < len(found) == len(set(found))):
        raise ValueError(
            f"levels is {levels!r}: pass distinct probabilities between 0 and 1, such as "
            "[0.1, 0.5, 0.9]."
        )
    return tuple(found.tolist())


def critical_value(level: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    return -NormalDist().inv_cdf(tail(level))


def require_sound(model: Model) -> None:
    """Refuse a fit whose coefficient is not identified, or not stationary."""
    _refuse(model, IdentificationWarning, StationarityWarning)


def require_identified(model: Model) -> None:
    """Refuse a fit that can match its noise exactly."""
    _refuse(model, IdentificationWarning)


def has_sandwich(model: Model) -> bool:
    """Whether the formulas for errors and tests hold: they know no constraint or user's term."""
    return not (model.options.constraints or model.options.terms)


def require_sandwich(model: Model) -> None:
    """Refuse a fit for which they do not."""
    if not has_sandwich(model):
        what = "constraints" if model.options.constraints else "terms of your own"
        raise ValueError(
            f"The fit has {what}, which the formulas for errors and tests do not allow for: use "
            "its bootstrap()."
        )


def warn_if_explosive(model: Model) -> None:
    """Results at a finite horizon exist for any radius, but mean less from 1 on."""
    if model.sample.lags and not model.operator.is_stationary:
        warn(
            StationarityWarning,
            f"The spectral radius is {model.operator.spectral_radius:.3g}, so shocks never die "
            "out, and the estimate's error grows with the horizon. Trust short horizons only, or "
            "fit with difference=1.",
        )


def require_dynamics(model: Model) -> None:
    """Refuse anything but an identified autoregression, and warn if it is not stationary."""
    require_identified(model)
    if not model.sample.lags:
        raise ValueError("fit is a regression, which has no dynamics: pass the result of fit_tar.")
    warn_if_explosive(model)


def require_components(model: Model) -> None:
    """Refuse a fit whose weights and loadings are plainly not identified."""
    require_sound(model)
    if model.terms.cp is None:
        raise ValueError("The fit has rank 0, and so no weights or loadings: call term_errors().")
    weights = model.coef.weights
    if np.any(dead := weights <= weights.max() * np.finfo(weights.dtype).eps ** 0.75):
        raise ValueError(
            f"The fit is not identified: component {dead.argmax()} has no weight. Lower the rank."
        )
    levels = model.options.sparsity or model.coef.shape
    dense = all(s in (None, dim) for s, dim in zip(levels, model.coef.shape, strict=True))
    if model.coef.rank > 1 and dense and sum(dim > 1 for dim in model.coef.shape) <= 2:
        raise ValueError(
            "The loadings are not identified: the coefficient is a matrix, whose components can "
            "be rotated into each other. Use rank 1, sparsity, or a further mode such as lags."
        )
    _refuse(model, DegeneracyWarning)


def _refuse(model: Model, *categories: type[Warning]) -> None:
    for problem in model.problems:
        if problem.category in categories:
            raise ValueError(problem.message)
