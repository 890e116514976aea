"""Each row's influence on the estimate of any model. Its summed squares are White's covariance."""

from __future__ import annotations

import dataclasses
import functools
import weakref
from collections.abc import Callable

import jax
import numpy as np

from cpjax.core import CP, sandwich
from cpjax.inference.checks import double_precision
from cpjax.inference.residuals import Residuals
from cpjax.inference.sensitivity import LinearModel, Sensitivity, Shared, sensitivity
from cpjax.models.algebra import in_float64
from cpjax.models.arrays import flatten
from cpjax.models.copies import ridges_of
from cpjax.models.engine import padded_length
from cpjax.models.model import Model
from cpjax.runtime.compilation import compiler_options

# A direction in which the scaled Hessian curves less than this is flat: the solves leave as much.
_FLAT = 1e-8
# The share of its curvature that a coefficient must keep once the local ones have made room.
_REDUNDANT = 1e-11


@dataclasses.dataclass(frozen=True, eq=False)
class Influence:
    """The first-order change in the estimate that is due to each of the `n` rows.

    Attributes:
        shared: With a leading axis of rows. The direct term is large, and has just one row,
            the root of their summed squares.
        local: The regressors' and then the own lags' coefficients, `(n, p_y, k + L)`, if asked for.
        rows: How many rows have any weight.
        distinct: Whether no change in the CP term can be undone by the rest of the model.
    """

    shared: Shared
    local: np.ndarray | None
    rows: int
    distinct: bool


def shared_count(model: Model) -> int:
    """The side of the one square matrix that `influence` forms."""
    return sum(int(part.sum()) for part in jax.tree.leaves(_free(model)))


# Standard errors, intervals and tests of one fit tend to be asked for in a row.
_LATEST: weakref.WeakKeyDictionary[Model, Influence] = weakref.WeakKeyDictionary()


def influence(model: Model, *, local: bool = False) -> Influence:
    """The influence of the rows, given the rank, the penalties, the weights and any support."""
    found = _LATEST.get(model)
    if found is None or (local and found.local is None):
        found = _influence(model, local)
        _LATEST.clear()
        _LATEST[model] = found
    return found


def _influence(model: Model, local: bool) -> Influence:
    if (count := shared_count(model)) > sandwich.MAX_COORDINATES:
        raise ValueError(
            f"The fit has {count} coefficients that its series share, above the limit of "
            f"{sandwich.MAX_COORDINATES} for standard errors and tests: use its bootstrap()."
        )
    masks, residuals, rows = _free(model), Residuals.inflated(model), model.sample.time.size
    free = np.flatnonzero(np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(masks))]))
    blank = jax.tree.map(lambda mask: np.zeros(mask.shape), masks)
    if not len(free):  # A model of regressors alone gets one coordinate that does nothing.
        blank, free = blank._replace(pooled=np.zeros(1)), np.zeros(1, int)
    with double_precision():
        found = jax.device_get(_compiled()(_setting(model, residuals), blank, free, local))
    changes, distinct = _solve(model, found, masks, residuals)
    changes, parts, start = changes[:rows], [], 0
    for mask in jax.tree.leaves(masks):
        part = changes[:, start : (start := start + mask.sum())]
        part = np.linalg.norm(part, axis=0, keepdims=True) if mask is masks.direct else part
        parts.append(np.zeros((len(part), *mask.shape)))
        parts[-1][:, mask] = part
    shared = jax.tree.unflatten(jax.tree.structure(masks), parts)
    moved = found.local[:rows] - np.tensordot(changes, found.room, 1) if local else None
    return Influence(shared, moved, int(np.count_nonzero(residuals.weights)), distinct)


def live_labels(model: Model, mode: int) -> np.ndarray:
    """Whether each label of a mode of the response has a series that varies."""
    return np.asarray(flatten(np.moveaxis(model.sample.varies, mode, 0)).any(axis=1))


def error_weights(model: Model, residuals: Residuals) -> tuple[np.ndarray, list[np.ndarray]]:
    """The root of each cell's weight in the loss, and any correlations along each mode.

    As in the estimator, the weights are the inverse covariance times the mean variance.
    """
    sample, rows = model.sample, model.sample.time.size
    variances, correlations = np.ones(sample.response_shape), []
    if isinstance(model.noise_cov, tuple):
        deviations = [np.sqrt(np.diag(matrix), dtype=float) for matrix in model.noise_cov]
        correlations = [
            m / np.outer(d, d) for m, d in zip(model.noise_cov, deviations, strict=True)
        ]
        variances = functools.reduce(np.multiply.outer, deviations) ** 2
    elif model.noise_cov is not None:
        variances = np.where(sample.varies, model.noise_cov, 1.0)
    cells = variances[sample.varies].mean() / variances
    weights = np.ones(rows) if model.row_weights is None else model.row_weights
    return np.sqrt(np.multiply.outer(weights, cells)) * residuals.seen, correlations


@functools.cache
def _compiled() -> Callable[..., Sensitivity]:
    return jax.jit(sensitivity, static_argnums=3, compiler_options=compiler_options())


def _free(model: Model) -> Shared:
    """Masks of the shared coefficients that were estimated. The others are exactly zero."""
    terms = model.terms
    return Shared(
        None if terms.cp is None else np.ones((terms.cp.rank, 1 + sum(terms.cp.shape)), bool),
        None if terms.own is None else flatten(np.asarray(terms.own.coef)).any(axis=1),
        None if terms.modes is None else tuple(m != 0 for m in terms.modes.matrices),
        None if terms.direct is None else terms.direct.coef != 0,
    )


def _varies(model: Model) -> np.ndarray:
    return model.sample.varies.reshape(-1, 1)


def _setting(model: Model, residuals: Residuals) -> LinearModel:
    sample, X = model.sample, model.design()[0]
    columns, rows = sample.columns()[sample.lags :], len(X)
    columns[:, 0] = model.options.intercept
    if model.options.intercept:  # Centring changes only the intercept, and saves digits.
        X = X - X[0]
        X -= X.mean(axis=0)
        columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    past, ridge = np.zeros((rows, sample.varies.size, 0)), np.zeros(sample.varies.size)
    if (used := _free(model).pooled) is not None:
        past = X.reshape(rows, -1, len(used)) * used * _varies(model)
        typical = model.options.own_ridge * past.var(axis=0).max(axis=1)
        ridge = np.minimum(typical, 1e150) if model.own_ridge is None else model.own_ridge.ravel()

    roots, correlations = error_weights(model, residuals)

    def padded(part: np.ndarray) -> np.ndarray:
        return np.pad(part, [(0, padded_length(rows) - rows)] + [(0, 0)] * (part.ndim - 1))

    X, columns, past, errors, roots = map(padded, (X, columns, past, residuals.values, roots))
    terms = in_float64(model.terms._replace(regressors=None))
    return LinearModel(
        terms, X, columns, past, ridge.astype(float), errors, roots, tuple(correlations)
    )


def _solve(
    model: Model, found: Sensitivity, masks: Shared, residuals: Residuals
) -> tuple[np.ndarray, bool]:
    """The changes `(n, G)` in the shared coefficients, and whether the CP term's are unique."""
    hessian, scores = np.array(found.hessian, float), np.array(found.scores, float)
    useful = np.diag(hessian) > _REDUNDANT * found.sizes
    hessian, scores = hessian * np.outer(useful, useful), scores * useful[:, None]
    counts = [sum(np.count_nonzero(x) for x in jax.tree.leaves(mask)) for mask in masks]
    size, start = counts[0], counts[0] + counts[1]
    ridges = np.zeros(len(hessian))
    ridges[:size] = np.repeat(ridges_of(model), size // model.coef.rank)
    ridges[start : start + counts[2]] = min(model.options.mode_ridge, 1e150)
    hessian += np.diag(ridges)
    gauge = np.eye(len(hessian))
    if model.terms.cp is not None:
        gauge[:size, :size] = _gauge(model, model.terms.cp)
        scores[:size] *= _leverage_factors(model, model.terms.cp, residuals)[:, None]
    stiffness = np.diag(hessian)[:size].mean() if size else 0.0
    hessian = gauge @ hessian @ gauge + stiffness * (np.eye(len(gauge)) - gauge)
    units = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
    values, basis = np.linalg.eigh(hessian / np.outer(units, units))
    curved = basis[:, values > _FLAT] / units[:, None]
    changes = (scores.T @ gauge @ curved / values[values > _FLAT]) @ curved.T @ gauge
    return changes, bool(np.sum(basis[:size, values <= _FLAT] ** 2) < 1e-3)


def _gauge(model: Model, coef: CP) -> np.ndarray:
    """The projector onto the changes that keep each loading's length and its support."""
    from scipy.linalg import block_diag

    varies, blocks = model.sample.varies, []
    alive = [live_labels(model, mode) for mode in range(varies.ndim)]
    alive *= 2 if model.sample.lags else 1
    for component, weight in enumerate(coef.weights):
        blocks.append(np.eye(1) * (weight != 0))
        for mode, factor in enumerate(coef.factors):
            support = (factor[:, component] != 0) & (weight != 0)
            support &= alive[mode] if mode < len(alive) else True
            kept = np.where(support, factor[:, component], 0).astype(float)
            blocks.append(np.diag(support) - np.outer(kept, kept) / (kept @ kept or 1))
    return block_diag(*blocks)


def _leverage_factors(model: Model, coef: CP, residuals: Residuals) -> np.ndarray:
    """Along a component's response pattern, each predictor parameter costs the residuals a row."""
    order, rows = residuals.values.ndim - 1, np.count_nonzero(residuals.weights)
    spent = 1 + sum(np.count_nonzero(factor, axis=0) - 1 for factor in coef.factors[order:])
    factors = np.sqrt(rows / (rows - np.minimum(spent, rows / 2)))
    # `Residuals.inflated` has already made up for the share of one series.
    factors = factors ** (1 - 1 / (np.count_nonzero(model.sample.varies) or 1))
    along = np.repeat([True, False, True], [1, sum(coef.shape[:order]), sum(coef.shape[order:])])
    return np.where(along[None], np.reshape(factors, (-1, 1)), 1).ravel()
