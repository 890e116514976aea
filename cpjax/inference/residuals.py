"""A fit's residuals as a sample of its noise: weighted, scaled up, and with their gaps filled."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from cpjax.models.arrays import flatten, ratio
from cpjax.models.model import Model

# A mode's correlations are estimated only if it is seen this many times for each of its labels.
_SIGHTINGS_PER_LABEL = 2
# Keeps the correlations of collinear series invertible.
_LEAST_EIGENVALUE = 1e-3
# Of conjugate gradients for the gaps, which as a rule need about 20.
_MOST_STEPS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of the rows of a model's design.

    Attributes:
        values: Shape `(n, p...)`, and 0 where not `seen`.
        seen: False in gaps, and for the series that never vary.
        weights: Each row's weight: at most 1, and 0 if none of it is seen.
    """

    values: np.ndarray
    seen: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, model: Model) -> Self:
        """The residuals as the fit left them."""
        seen = model.sample.observed & model.sample.varies
        weights = np.ones(len(seen)) if model.row_weights is None else model.row_weights
        weights = weights / weights.max() * (flatten(seen).any(axis=1) | ~seen.any())
        return cls(np.where(seen, model.residuals(), 0), seen, weights)

    @classmethod
    def inflated(cls, model: Model) -> Self:
        """The residuals, scaled up by the degrees of freedom that the average series has lost."""
        raw = cls.of(model)
        return cls(raw.values * raw.inflation(model), raw.seen, raw.weights)

    @property
    def counts(self) -> np.ndarray:
        """How many rows of equal weight would tell as much of each series."""
        total, squares = (np.tensordot(self.weights**k, self.seen, 1) for k in (1, 2))
        return ratio(total**2, squares)

    @property
    def variances(self) -> np.ndarray:
        """Each series' weighted mean square."""
        return ratio(*(np.tensordot(self.weights, x, 1) for x in (self.values**2, self.seen)))

    def inflation(self, model: Model) -> np.ndarray:
        """For each series, the factor that undoes the fit's shrinkage of its residuals."""
        counts = self.counts
        rows = np.maximum(counts - model.options.intercept, 1)
        lost = model.parameter_count / (np.count_nonzero(counts) or 1)
        # A penalty allows more parameters than rows, and spends far fewer than it has.
        capped = (lost >= rows) | (model.options.ridge > 0 or not model.is_plain)
        return np.sqrt(counts / (rows - np.where(capped, np.minimum(lost, rows / 2), lost)))

    def standardized(self) -> np.ndarray:
        """Each series at a variance of 1."""
        return ratio(self.values, np.sqrt(self.variances))

    def sightings(self, mode: int) -> float:
        """How many values the average label of a mode has."""
        return float(self.counts.sum() / self.values.shape[mode + 1])

    def correlations(self) -> list[np.ndarray | None]:
        """For each mode, its labels' correlations over the pairs seen; None if it is too long."""
        root = np.sqrt(self.weights).reshape(-1, *[1] * (self.values.ndim - 1))
        both = self.standardized() * root, self.seen * root
        found: list[np.ndarray | None] = []
        for mode, dim in enumerate(self.values.shape[1:]):
            if self.sightings(mode) < _SIGHTINGS_PER_LABEL * dim:
                found.append(None)
                continue
            products, pairs = (flatten(x.swapaxes(0, mode + 1)) for x in both)
            matrix = ratio(products @ products.T, pairs @ pairs.T)
            np.fill_diagonal(matrix, 1)
            # Pairs from different rows can disagree, by about the most negative eigenvalue.
            values, basis = np.linalg.eigh(matrix)
            matrix = basis * np.maximum(values, max(_LEAST_EIGENVALUE, -values[0])) @ basis.T
            found.append(matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))))
        return found

    def completed(self) -> np.ndarray:
        """The values, with each gap drawn given the rest of its row.

        Zeros would weaken every correlation. Each series keeps its variance, and one that never
        varies is given the mean variance, so that the modes have no holes.
        """
        if self.seen.all():
            return self.values
        variances = self.variances
        alive = variances > 0
        if not alive.any():
            return self.values
        matrices = self.correlations()
        free = np.random.default_rng(0).standard_normal(self.values.shape)
        filled = np.where(self.seen & alive, self.standardized(), free)
        if any(matrix is not None for matrix in matrices):
            filled = _conditional_draws(filled, self.seen & alive, matrices, free)
        drawn = Residuals(filled, np.ones_like(self.seen), self.weights).standardized()
        return drawn * np.sqrt(np.where(alive, variances, variances[alive].mean()))


def _conditional_draws(
    values: np.ndarray, seen: np.ndarray, matrices: list[np.ndarray | None], white: np.ndarray
) -> np.ndarray:
    """A free draw, moved in the gaps by what its distance from the seen values implies."""
    from scipy.sparse.linalg import LinearOperator, cg

    def across(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        known = [(mode + 1, function(m)) for mode, m in enumerate(matrices) if m is not None]

        def times(rows: np.ndarray) -> np.ndarray:
            for axis, matrix in known:
                rows = np.moveaxis(np.tensordot(rows, matrix, (axis, 1)), -1, axis)
            return rows

        return times

    def in_gaps(entries: np.ndarray) -> np.ndarray:
        rows = np.zeros(gaps.shape)
        rows[gaps] = entries
        return precision(rows)[gaps]

    free, precision = across(np.linalg.cholesky)(white), across(np.linalg.inv)
    partial = ~flatten(seen).all(axis=1)
    gaps, distance = ~seen[partial], np.where(seen, values - free, 0)[partial]
    system = LinearOperator((gaps.sum(),) * 2, in_gaps, dtype=float)
    free[~seen] += cg(system, -precision(distance)[gaps], rtol=1e-4, maxiter=_MOST_STEPS)[0]
    return np.where(seen, values, free)
