"""The most that a component fitted to noise plausibly lowers the loss."""

from __future__ import annotations

import math

import numpy as np

from cpjax.core import khatri_rao
from cpjax.core.rank_one import STARTS, largest_fall, starting_loadings
from cpjax.core.sparsity import sparsity_levels
from cpjax.inference.dynamics import pieces
from cpjax.inference.rank import rounding_loss
from cpjax.inference.weighted import Weighted
from cpjax.models.arrays import flatten, ratio
from cpjax.models.copies import ridges_of
from cpjax.models.model import Model

_DRAWS = 12
# The threshold is this multiple of the resamples' mean fall, since a fit searches harder than they
# do, plus this many of their standard deviations.
_HARDER, _DEVIATIONS = 1.25, 2.0
_LEVEL = 0.05


def noise_threshold(model: Model, data: Weighted, noise: np.ndarray, patterns: np.ndarray) -> float:
    """The threshold, from the falls on resamples of `noise`. Infinite if the fit interpolates.

    Args:
        model: A model without copies.
        data: Its weighted rows.
        noise: Its whitened residuals, `(n, p_y)`.
        patterns: Its components' whitened response patterns, `(R, p_y)`.
    """
    usable = np.count_nonzero(flatten(data.cells).any(axis=1))
    others = model.terms._replace(cp=None, regressors=None).parameters()
    rows = usable - data.columns.shape[1]
    rows -= min(float(others) / (np.count_nonzero(model.sample.varies) or 1), rows / 2)
    kept = np.array([_least_kept(model, data.X, r, rows) for r in range(model.coef.rank)])
    if not kept.all():
        return math.inf
    # Along its own pattern each component has absorbed noise, which is put back.
    directions = ratio(patterns, np.linalg.norm(patterns, axis=1, keepdims=True))
    _, sizes, basis = np.linalg.svd(np.sqrt(-np.log(kept) / 2)[:, None] * directions, False)
    noise = noise + (noise @ basis.T * np.expm1(np.minimum(sizes**2, 50))) @ basis
    noise = noise.reshape(data.residuals.shape) * math.sqrt(usable / rows)

    rng, shape = np.random.default_rng(0), model.coef.shape
    signs = rng.choice([-1.0, 1.0], (_DRAWS, len(noise)) + (1,) * (noise.ndim - 1))
    levels, unit = sparsity_levels(model.options.sparsity, len(shape)), np.abs(data.X).max() or 1.0
    starts = starting_loadings(noise, shape, rng.standard_normal(STARTS * sum(shape)), levels)
    X, ridge = data.X / unit, model.options.ridge / unit / unit
    falls = np.concatenate(
        [
            largest_fall(signs[some] * noise, X, starts, levels, ridge)
            for some in pieces(_DRAWS, noise.size + STARTS * len(X) * max(X.shape[1:]))
        ]
    )
    return max(
        float(_HARDER * falls.mean() + _DEVIATIONS * falls.std(ddof=1)), rounding_loss(model)
    )


def _least_kept(model: Model, X: np.ndarray, component: int, rows: float) -> float:
    """The least share of a series of noise that a component's predictor loadings plausibly leave.

    For `k` linear parameters the share has a beta distribution. Products of loadings on a choice of
    supports reach further, by the volume of that set over a sphere's (Weyl's tube formula).
    """
    from scipy.special import betaincinv

    loadings = [np.asarray(f[:, [component]], float) for f in model.coef.factors[1 - X.ndim :]]
    if not (model.coef.weights[component] and all(v.any() for v in loadings)):
        return 1.0
    slopes, reach = [], (1 - len(loadings)) * math.log(2)
    for mode, v in enumerate(loadings):
        rest = khatri_rao([np.ones((1, 1)), *loadings[:mode], *loadings[mode + 1 :]])[:, 0]
        Z = np.moveaxis(X, mode + 1, 1).reshape(len(X), len(v), -1) @ rest
        # Only the first mode's loading changes the weight too.
        slopes.append((Z - (mode > 0) * Z @ v @ v.T)[:, v[:, 0] != 0])
        size = slopes[-1].shape[1]
        reach += _log_sphere(size) + math.log(math.comb(len(v), size))
    free = sum(Z.shape[1] - 1 for Z in slopes) + 1
    squares = np.linalg.svdvals(np.hstack(slopes)) ** 2
    squares = squares[squares > np.finfo(float).eps ** 1.5 * squares.max()]
    spent = float(np.sum(squares / (squares + ridges_of(model)[component])))
    if not 0 < spent < rows:
        return float(spent == 0)
    chance = _LEVEL * math.exp(-min((reach - _log_sphere(free)) * spent / free, 600))
    return float(betaincinv((rows - spent) / 2, spent / 2, chance))


def _log_sphere(dim: int) -> float:
    """The logarithm of the area of the unit sphere in this many dimensions."""
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
