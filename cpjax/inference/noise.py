"""Estimates of the noise's covariance, held in forms of which none has side `p_y`."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cpjax.checks import ConvergenceWarning, warn
from cpjax.inference.checks import choice, require_sound
from cpjax.models.model import Fitted, Model, model_of

_MAX_FLIPS = 200


class Diagonal(NamedTuple):
    """Uncorrelated series."""

    variances: np.ndarray

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The covariance times each row of a `(n, p...)` array."""
        return rows * self.variances

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Gaussian noise, `(count, p...)`."""
        return rng.standard_normal((count, *self.variances.shape)) * np.sqrt(self.variances)

    def explained_by(self, mode: int, index: int) -> Diagonal:
        """The covariance of the noise's best linear prediction from one slice of it."""
        kept = np.zeros_like(self.variances)
        kept.swapaxes(0, mode)[index] = self.variances.swapaxes(0, mode)[index]
        return Diagonal(kept)


class Modewise(NamedTuple):
    """The Kronecker product of one matrix per mode. The methods are those of `Diagonal`."""

    matrices: tuple[np.ndarray, ...]

    @property
    def variances(self) -> np.ndarray:
        return functools.reduce(np.multiply.outer, map(np.diag, self.matrices))

    def times(self, rows: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda x, m: np.tensordot(x, m, (1, 1)), self.matrices, rows)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        roots = Modewise(tuple(map(np.linalg.cholesky, self.matrices)))
        return roots.times(rng.standard_normal((count, *map(len, self.matrices))))

    def explained_by(self, mode: int, index: int) -> Modewise:
        column = self.matrices[mode][index]
        part = np.outer(column, column) / column[index]
        return Modewise((*self.matrices[:mode], part, *self.matrices[mode + 1 :]))


class Full(NamedTuple):
    """The summed outer products of the rows of `root`. The methods are those of `Diagonal`."""

    root: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.sum(self.root**2, axis=0)

    def times(self, rows: np.ndarray) -> np.ndarray:
        return np.tensordot(flat(rows) @ flat(self.root).T, self.root, 1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.tensordot(rng.standard_normal((count, len(self.root))), self.root, 1)

    def explained_by(self, mode: int, index: int) -> Full:
        known = flat(self.root.take(index, mode + 1))
        if known.shape[1] >= len(known) - 1:
            raise ValueError(
                f"noise is 'full', but {len(known)} rows cannot estimate how {known.shape[1]} "
                "series move the others: pass 'modewise' or 'diagonal'."
            )
        return Full(np.tensordot(known @ np.linalg.pinv(known), self.root, 1))


Noise = Diagonal | Modewise | Full


def noise_covariance(fit: Fitted | Model, form: str = "diagonal") -> Any:
    """The covariance of the noise, as `theory` and `cpjax.simulate` take it.

    Like `fit.coef`, it describes the standardised data if the fit standardised them.

    Args:
        fit: A fitted model.
        form: `"diagonal"` for variances shaped like one response. `"modewise"` for a tuple of one
            matrix per mode, whose Kronecker product is the Gaussian maximum-likelihood estimate
            of that structure; all but the first have a mean variance of 1. Both serve when there
            are more series than rows. `"full"` for the `(p_y, p_y)` residual covariance, which is
            then singular.

    Raises:
        ValueError: If the fit is not identified or not stationary, or a mode-wise matrix is
            singular.
    """
    model = model_of(fit)
    require_sound(model)
    choice(form, "form", ("diagonal", "modewise", "full"))
    noise = estimate_noise(model, form)
    if isinstance(noise, Full):
        return flat(noise.root).T @ flat(noise.root)
    return noise[0]


def estimate_noise(model: Model, noise: str) -> Noise:
    """The estimate of this form, in model units."""
    choice(noise, "noise", ("diagonal", "modewise", "full"))
    residuals = inflated_residuals(model)
    full = Full(residuals / math.sqrt(len(residuals)))
    if noise == "modewise" and residuals.ndim > 1:
        return _flip_flop(full.root)
    return full if noise == "full" else Diagonal(full.variances)


def inflated_residuals(model: Model) -> np.ndarray:
    """The residuals, scaled up by the degrees of freedom that the average series has lost."""
    residuals = model.residuals()
    rows = len(residuals) - model.options.intercept
    lost = model.parameter_count / residuals[0].size
    # A ridge allows more parameters than rows, and spends far fewer than it has.
    lost = min(lost, rows / 2) if model.options.ridge else lost
    return residuals * math.sqrt(len(residuals) / (rows - lost))


def flat(rows: np.ndarray) -> np.ndarray:
    """Each row as a vector."""
    return rows.reshape(len(rows), -1)


def _flip_flop(root: np.ndarray) -> Modewise:
    """Whiten one mode after another, until every mode is white given the others."""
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
    first, *others = (factor @ factor.T for factor in factors)
    levels = [np.trace(matrix) / len(matrix) for matrix in others]
    return Modewise((first * math.prod(levels), *map(np.divide, others, levels)))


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
