"""Estimates of the noise's covariance."""

from __future__ import annotations

import math

import numpy as np

from cpjax.checks import ConvergenceWarning, choice, warn
from cpjax.inference.checks import require_identified
from cpjax.inference.covariances import Diagonal, Full, Modewise, Noise
from cpjax.inference.residuals import Residuals
from cpjax.models.arrays import flatten
from cpjax.models.memory import remembered
from cpjax.models.model import Fitted, Model, model_of

FORMS = ("diagonal", "modewise", "full")
_MAX_FLIPS = 200


def noise_covariance(
    fit: Fitted | Model, form: str = "diagonal"
) -> np.ndarray | tuple[np.ndarray, ...]:
    """The covariance of the noise, as `theory` and `cpjax.simulate` take it.

    Like `fit.coef`, it describes the standardised data if the fit standardised them. Rows
    count by their weights, so downweighted wild ones are left out.

    Args:
        fit: A fitted model.
        form: `"diagonal"` for variances shaped like one response. `"modewise"` for a tuple of one
            matrix per mode, whose Kronecker product is the Gaussian maximum-likelihood estimate
            of that structure; all but the first have a mean variance of 1. Both serve when there
            are more series than rows. `"full"` for the `(p_y, p_y)` residual covariance, which is
            then singular.

    Raises:
        ValueError: If the fit is not identified, or a mode-wise matrix is singular.
    """
    model = model_of(fit)
    require_identified(model)
    choice(form, "form", FORMS)
    noise = estimate_noise(model, form)
    if isinstance(noise, Full):
        return flatten(noise.root).T @ flatten(noise.root)
    return noise.matrices if isinstance(noise, Modewise) else noise.variances.copy()


def estimate_noise(model: Model, noise: str) -> Noise:
    """The estimate of this form, in model units."""
    choice(noise, "noise", FORMS)
    return remembered(model, f"{noise} noise", None, lambda: _estimate(model, noise))


def _estimate(model: Model, noise: str) -> Noise:
    varies = model.sample.varies
    if noise == "modewise" and isinstance(model.noise_cov, tuple) and varies.ndim:
        # The estimator's own, which is well posed even where the plain likelihood is not.
        inflation = Residuals.of(model).inflation(model)[varies].mean()
        first, *others = map(_root, model.noise_cov)
        return Modewise((first * inflation, *others), varies)
    residuals = Residuals.inflated(model)
    if noise == "diagonal" or (noise == "modewise" and not varies.ndim):
        return Diagonal(residuals.variances)
    root = weighted_root(residuals)
    return Full(root * varies) if noise == "full" else Modewise(tuple(flip_flop(root)), varies)


def weighted_root(residuals: Residuals) -> np.ndarray:
    """Rows whose summed outer products are the weighted covariance."""
    used = residuals.weights > 0
    shares = residuals.weights[used] / residuals.weights.sum()
    return np.einsum("t,t...->t...", np.sqrt(shares), residuals.completed()[used])


def flip_flop(root: np.ndarray) -> list[np.ndarray]:
    """The roots of the likeliest Kronecker product: whiten the modes in turn, until all are."""
    factors = [np.eye(dim) for dim in root.shape[1:]]
    for _ in range(_MAX_FLIPS):
        change = 0.0
        for mode, dim in enumerate(root.shape[1:]):
            fibres = root.swapaxes(mode + 1, -1)
            rows = fibres.reshape(-1, dim)
            step = _cholesky(rows.T @ rows, mode)
            step *= math.sqrt(dim / root[0].size)
            root = (rows @ np.linalg.inv(step).T).reshape(fibres.shape).swapaxes(mode + 1, -1)
            factors[mode] = factors[mode] @ step
            change = max(change, np.abs(step - np.eye(dim)).max())
        if change < 1e-9:
            break
    else:
        warn(ConvergenceWarning, "The mode-wise covariance has not converged: use 'diagonal'.")
    levels = [math.sqrt(np.sum(factor**2) / len(factor)) for factor in factors[1:]]
    return [factors[0] * math.prod(levels), *map(np.divide, factors[1:], levels)]


def _cholesky(moments: np.ndarray, mode: int) -> np.ndarray:
    deviations = np.sqrt(np.diag(moments))
    if deviations.min() == 0 or (
        np.linalg.eigvalsh(moments / np.outer(deviations, deviations))[0] < 1e-12
    ):
        raise ValueError(
            f"The mode-wise covariance is singular in mode {mode}, which has too few observations "
            "for its size, or constant or duplicate series: ask for 'diagonal'."
        )
    return np.linalg.cholesky(moments)


def _root(matrix: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diag(matrix), dtype=float)
    values, basis = np.linalg.eigh(matrix / np.outer(deviations, deviations))
    return deviations[:, None] * basis * np.sqrt(np.maximum(values, 0))
