"""Standard errors and intervals of weights, loadings and interactions, from the sandwich."""

from __future__ import annotations

import jax
import numpy as np

from cpjax.checks import flag
from cpjax.core import CP, sandwich
from cpjax.core.accuracy import covariance_blocks, weight_bias
from cpjax.inference.checks import (
    critical_value,
    double_precision,
    has_sandwich,
    require_components,
    require_sandwich,
)
from cpjax.inference.influence import influence, shared_count
from cpjax.inference.intervals import Parameters, errors_of, interval_table, limits_of, screened
from cpjax.labelled.lazy import xr
from cpjax.models.components import interaction, interaction_indices
from cpjax.models.copies import joined, places_of, reported, ridges_of
from cpjax.models.engine import padded_length
from cpjax.models.model import Fitted, Model, model_of

CHEAP_COORDINATES = 1000
# Beyond the paper's model, each shared coefficient costs some passes over the data. These many
# cells in all take about a second, and correlated noise takes ten times as many passes.
_CHEAP_CELLS, _CORRELATED_PASSES = 2e7, 10


def standard_errors(fit: Fitted | Model, *, robust: bool = False) -> Parameters:
    """The first-order standard errors of the weights and the unit loadings.

    The noise may be correlated across series in any way, but not over time. The errors take the
    rank as given. A sparse fit's take its support as given too, and are 0 outside it. A ridge
    fit's describe its spread around its own shrunken mean, and leave the bias out. They allow
    for the estimation of the other terms, and for the weights of rows and series. Copies
    under a ridge have the errors of the one component that they add up to, and share its weight's.

    Args:
        fit: A fitted model, with up to 6,000 weights and loadings.
        robust: Whether to allow the noise's covariance to change over time (White's estimator).
            It always may in a fit with other terms, gaps or weights. Without a ridge, the errors
            of such a fit's weights also count their slight upward bias.

    Raises:
        ValueError: If the fit is not identified or not stationary, or has constraints or own terms.

    Warns:
        IdentificationWarning: If a component is not `detected`. Its errors then mean nothing.
    """
    model = model_of(fit)
    return errors_of(model, _deviations(component_covariances(model, robust), model.coef))


def confidence_intervals(
    fit: Fitted | Model, *, level: float = 0.95, robust: bool = False
) -> tuple[Parameters, Parameters]:
    """The lower and the upper limits of normal intervals, from `standard_errors`.

    Without a ridge, the weights' intervals allow for their slight upward bias. A component that is
    not `detected` may have a weight of 0 and any loadings, and its limits say so.
    """
    model = model_of(fit)
    width, blocks = critical_value(level), component_covariances(model, robust)
    centre, errors = reported(model), _deviations(blocks, model.coef)
    if model.is_plain and not model.options.ridge:  # Other fits' errors count the bias.
        centre = centre._replace(weights=centre.weights - weight_bias(centre.weights, blocks))
    lower = jax.tree.map(lambda value, error: value - width * error, centre, errors)
    upper = jax.tree.map(lambda value, error: value + width * error, centre, errors)
    return limits_of(model, lower, upper)


def interaction_interval(
    fit: Fitted | Model,
    mode_a: str | int,
    mode_b: str | int,
    component: int = 0,
    *,
    level: float = 0.95,
    robust: bool = False,
) -> xr.Dataset:
    """The entries of `fit.interaction(mode_a, mode_b, component)`, with their uncertainty.

    Returns:
        `estimate`, `standard_error`, `lower`, `upper`, and `significant`, which is true where the
        interval excludes zero. Each entry is tested alone. If the coordinate `detected` is false,
        the component may be noise: its limits are -1 and 1, and no entry is significant.

    Raises:
        ValueError: As `standard_errors` does.
    """
    model = model_of(fit)
    width, covariances = critical_value(level), component_covariances(model, robust)
    a, b, component = interaction_indices(model, mode_a, mode_b, component)
    cov, starts = covariances[component], _starts(model.coef)
    rows, columns = (slice(starts[d], starts[d] + model.coef.shape[d]) for d in (a, b))
    left, right = (reported(model).factors[d][:, component] for d in (a, b))
    variance = (
        np.outer(np.diag(cov)[rows], right**2)
        + np.outer(left**2, np.diag(cov)[columns])
        + 2 * np.outer(left, right) * cov[rows, columns]
    )
    estimate, error = interaction(model, a, b, component), np.sqrt(np.maximum(variance, 0))
    centre = estimate.to_numpy()
    limits = centre - width * error, centre + width * error
    return screened(model, interval_table(estimate, error, *limits, level), component)


def is_cheap(model: Model) -> bool:
    """Whether standard errors exist, and are quick enough to compute unasked."""
    if not has_sandwich(model):
        return False
    count = shared_count(model)
    cells = count * model.sample.time.size * model.sample.varies.size
    cells *= _CORRELATED_PASSES if model.options.noise == "modewise" else 1
    return count <= CHEAP_COORDINATES and (model.is_plain or cells <= _CHEAP_CELLS)


def weight_errors(model: Model) -> tuple[np.ndarray | None, str]:
    """For a summary: the distinct components' weights' errors, and a note on them or their lack."""
    model = joined(model)
    try:
        require_sandwich(model)
        require_components(model)
        if not is_cheap(model):
            cure = "standard_errors()" if _fits_in_memory(model) else "bootstrap()"
            return None, f"No standard errors here, as the model is large: call {cure}."
        errors = _deviations(component_covariances(model, False), model.coef).weights
    except ValueError as reason:
        warned = any(problem.message == str(reason) for problem in model.problems)
        return None, f"No standard errors. {'See the warning above.' if warned else reason}"
    notes = [
        "Standard errors take the loadings' support as known." if model.options.sparsity else "",
        "Standard errors leave out the ridge's bias." if model.options.ridge else "",
    ]
    return errors, " ".join(notes).strip()


def component_covariances(model: Model, robust: bool) -> np.ndarray:
    """For each component, the covariance of its weight and its loadings, in that order."""
    require_sandwich(model)
    if (distinct := joined(model)) is not model:
        places = places_of(model)
        blocks = component_covariances(distinct, robust)[places]
        shares = reported(model).weights / distinct.coef.weights[places]
        blocks[:, 0] *= shares[:, None]
        blocks[:, :, 0] *= shares[:, None]
        return blocks
    require_components(model)
    robust = flag(robust, "robust")
    if not model.is_plain:
        return _from_influence(model)
    if not _fits_in_memory(model):
        raise ValueError(
            f"The fit has {sandwich.coordinates(model.coef)} weights and loadings, above the limit "
            f"of {sandwich.MAX_COORDINATES} for standard errors: use its bootstrap()."
        )
    X, residuals, intercept = model.design()[0], model.residuals(), model.options.intercept
    if intercept:
        X = X - X[0]  # This leaves a constant series exactly zero.
        X -= X.mean(axis=0)
    spare = padded_length(len(X)) - len(X)
    data = [np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)) for x in (X, residuals)]
    coef = jax.tree.map(lambda part: np.asarray(part, np.float64), model.coef)
    with double_precision():
        found = covariance_blocks(
            coef,
            *data,
            float(len(X) - intercept),
            model.options.sparsity,
            ridges_of(model),
            robust,
        )
        blocks, informative, distinct = jax.device_get(found)
    if not informative:
        raise ValueError(
            "The fit is not identified: the predictors do not vary in every direction of a "
            "loading. Drop constant or duplicate series, or pass a ridge above 0."
        )
    if not (distinct and np.isfinite(blocks).all()):
        raise ValueError(
            "The fit is not identified: a change in one component can be undone by the others. "
            "Lower the rank."
        )
    return blocks


def _from_influence(model: Model) -> np.ndarray:
    found, weights = influence(model), model.coef.weights
    if not found.distinct:
        raise ValueError(
            "The fit is not identified: a change in one component can be undone by the other "
            "components or terms. Lower the rank, drop constant or duplicate predictors, or pass "
            "a ridge above 0."
        )
    changes = np.array(found.shared.cp).swapaxes(0, 1)
    changes[:, :, 1:] /= weights[:, None, None]
    blocks = changes.swapaxes(1, 2) @ changes
    if not model.options.ridge:
        blocks[:, 0, 0] += weight_bias(weights, blocks) ** 2
    return blocks


def _fits_in_memory(model: Model) -> bool:
    return shared_count(model) <= sandwich.MAX_COORDINATES


def _deviations(covariances: np.ndarray, coef: CP) -> CP:
    deviations = np.sqrt(np.maximum(np.einsum("rii->ir", covariances), 0))
    weights, *factors = np.split(deviations, _starts(coef))
    return CP(weights[0], tuple(factors))


def _starts(coef: CP) -> np.ndarray:
    """Where each mode's loading starts among a component's coordinates."""
    return np.cumsum([1, *coef.shape[:-1]])
