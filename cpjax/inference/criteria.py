"""The Gaussian likelihood of a fit, and the criteria that weigh it against the fit's size."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.checks import choice
from cpjax.inference.noise import FORMS, flip_flop, weighted_root
from cpjax.inference.residuals import Residuals
from cpjax.models.arrays import flatten, mode_products
from cpjax.models.model import Fitted, Model, model_of


class Likelihood(NamedTuple):
    """The result of `likelihood`. Lower criteria are better, among fits to the same rows.

    Attributes:
        value: The log-likelihood.
        parameters: Those of all terms and of the noise. A penalised one counts in full.
        rows: The periods that have any weight.
    """

    value: float
    parameters: int
    rows: int

    @property
    def aic(self) -> float:
        """`-2 value + 2 parameters`."""
        return -2 * self.value + 2 * self.parameters

    @property
    def bic(self) -> float:
        """`-2 value + log(rows) parameters`."""
        return -2 * self.value + math.log(self.rows) * self.parameters


def likelihood(fit: Fitted | Model, noise: str | None = None) -> Likelihood:
    """The Gaussian log-likelihood of the responses, given the predictors or the first rows.

    It is on the scale of `fit.residuals`, so standardising does not change its units, and it
    leaves out any penalty. Gaps and series that never vary are left out. A row of weight `w` has
    the noise's covariance over `w`. An exact fit has an infinite likelihood.

    Args:
        fit: A fitted model.
        noise: The form of the noise's covariance, which is estimated from the residuals:
            `"scalar"`, `"diagonal"`, `"modewise"` or `"full"`. By default, the fit's own. A full
            one is formed as a matrix, and gives the likelihood that a VAR package reports.

    Raises:
        ValueError: If there are too few rows for a covariance of that form.
    """
    model = model_of(fit)
    noise = model.options.noise if noise is None else noise
    choice(noise, "noise", ("scalar", *FORMS))
    residuals, varies = Residuals.of(model), model.sample.varies
    used = residuals.weights > 0
    weights, seen = residuals.weights[used], residuals.seen[used]
    values = np.einsum("t,t...->t...", np.sqrt(weights), residuals.values[used])
    cells = int(seen.sum())
    parameters = model.parameter_count + model.options.intercept * int(varies.sum())

    if noise == "scalar" or not varies.ndim or not values.any():
        squares, volume, count = float(np.sum(values**2)), 0.0, 1
    elif noise == "diagonal":
        counts = seen.sum(axis=0)
        variances = np.sum(values**2, axis=0)[counts > 0] / counts[counts > 0]
        with np.errstate(divide="ignore"):
            squares, volume, count = cells, counts[counts > 0] @ np.log(variances), len(variances)
    else:
        if noise == "full":
            values, seen = values[:, varies], seen[:, varies]
        matrices = _matrices(model, residuals, noise)
        squares, volume = _marginal(values, seen, matrices)
        count = sum(len(m) * (len(m) + 1) // 2 - 1 for m in matrices) + 1
    if not squares > 0:
        return Likelihood(math.inf, parameters + count, len(weights))
    # The covariance's common factor takes its best value, `squares / cells`.
    value = -(cells * (math.log(2 * math.pi * squares / cells) + 1) + volume) / 2
    value += flatten(seen).sum(axis=1) @ np.log(weights) / 2
    scale = np.where(varies, model.sample.y.scaling.scale, 1)
    value -= np.sum(residuals.seen[used].sum(axis=0) * np.log(scale))
    return Likelihood(float(value), parameters + count, len(weights))


def _matrices(model: Model, residuals: Residuals, noise: str) -> Sequence[np.ndarray]:
    if noise == "modewise" and isinstance(model.noise_cov, tuple):
        return [np.asarray(matrix, float) for matrix in model.noise_cov]
    root = weighted_root(residuals)
    if noise == "full":
        root = root[:, model.sample.varies]
        if len(root) <= root.shape[1]:
            raise ValueError(
                f"noise is 'full', but {len(root)} rows cannot estimate the covariance of "
                f"{root.shape[1]} series: pass 'modewise' or 'diagonal'."
            )
    return [factor @ factor.T for factor in flip_flop(root)]


def _marginal(
    values: np.ndarray, seen: np.ndarray, matrices: Sequence[np.ndarray]
) -> tuple[float, float]:
    """The seen cells' quadratic forms and log-determinants under a Kronecker product, summed.

    Each is that of the whole row, corrected by the block of the precision at the row's gaps.
    """
    precisions = [np.linalg.inv(matrix) for matrix in matrices]
    pulled = mode_products(values, precisions)
    squares = float(np.sum(values * pulled))
    volume = sum(np.linalg.slogdet(matrix)[1] * values.size / len(matrix) for matrix in matrices)
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(~flatten(seen).all(axis=1)):
        patterns.setdefault(seen[row].tobytes(), []).append(int(row))
    for rows in patterns.values():
        gaps = ~seen[rows[0]]
        blocks = (m[np.ix_(at, at)] for m, at in zip(precisions, np.nonzero(gaps), strict=True))
        block, right = functools.reduce(np.multiply, blocks), pulled[rows][:, gaps].T
        squares -= np.sum(right * np.linalg.solve(block, right))
        volume += len(rows) * np.linalg.slogdet(block)[1]
    return squares, float(volume)
