"""The joint normal distribution of an autoregression's next rows, given some of their cells."""

from __future__ import annotations

import functools

import numpy as np

from cpjax.inference import dynamics
from cpjax.inference.covariances import Full, draw
from cpjax.inference.gaps import GapErrors
from cpjax.inference.noise import estimate_noise
from cpjax.inference.residuals import Residuals
from cpjax.models.arrays import flatten
from cpjax.models.forms import Data
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.origin import Origin

# With fewer rows for each given series, the full covariance overstates what they reveal by more
# than a quarter.
_ROWS_PER_GIVEN = 4
# Given cells whose correlations have a smaller eigenvalue repeat each other.
_LEAST_EIGENVALUE = 1e-12


class Outlook:
    """The rows after an origin, on the scale of `Origin.levels`, with the coefficients as known.

    Paths have the shape `(steps, count, p...)`. Their covariance is only ever applied to vectors,
    so the one square matrix is that of the given cells.
    """

    def __init__(self, origin: Origin, given: Data | None, noise: str) -> None:
        self._origin, self._model = origin, origin.model
        self._shape = origin.centre.shape
        self._known = np.full(self._shape, np.nan) if given is None else origin.known(given)
        self._step, *self._cell = np.nonzero(~np.isnan(self._known))
        informative = ~np.isnan(self._known) & self._model.sample.varies
        self._form = _form(self._model, noise, int(flatten(informative).sum(axis=1).max()))
        self.noise = estimate_noise(self._model, self._form)
        self._gaps = GapErrors(self._model, self.noise, np.isnan(origin.past.values))
        self._scale = self._model.sample.y.scaling.scale

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The expected rows, `(steps, p...)`."""
        return self.conditioned(self._origin.levels(self._origin.centre)[:, None])[:, 0]

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The variance of each cell, `(steps, p...)`."""
        model, steps = self._model, self._shape[0]
        key, transform = (self._form, steps), model.sample.transform
        future = remembered(
            model,
            "error variances",
            key,
            lambda: dynamics.error_variances(model.operator, self.noise, steps, transform),
        )
        past = remembered(
            model, "gap variances", (key, self._gaps.pattern), lambda: self._gaps.variances(steps)
        )
        found = (future + past) * self._scale**2
        if len(self._step):
            for piece in self._pieces(self._whitening.shape[1]):
                found -= np.sum(self._covariances(self._whitening[:, piece]) ** 2, axis=1)
        return np.where(np.isnan(self._known), np.maximum(found, 0), 0)

    def paths(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Gaussian draws."""
        shocks = draw(self.noise, rng, count * self._shape[0]).reshape(count, *self._shape)
        centre = self._origin.levels(self._origin.centre)[:, None]
        return self.conditioned(self.blurred(centre + self._effect(shocks.swapaxes(0, 1)), rng))

    def blurred(self, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`paths` plus draws of the errors that come from gaps in the history."""
        white = rng.standard_normal((paths.shape[1], self._gap_errors.shape[1]))
        return paths + np.tensordot(white, self._gap_errors, (1, 1)).swapaxes(0, 1)

    def conditioned(self, paths: np.ndarray) -> np.ndarray:
        """Free paths, each moved by what its misses of the given cells imply for the others."""
        if not len(self._step):
            return paths
        misses = self._at_given(self._known[:, None] - paths)
        weights = self._whitening @ (self._whitening.T @ misses)
        moves = [self._covariances(weights[:, piece]) for piece in self._pieces(paths.shape[1])]
        moved = paths + np.concatenate(moves, axis=1)
        return np.where(np.isnan(self._known[:, None]), moved, self._known[:, None])

    @functools.cached_property
    def _gap_errors(self) -> np.ndarray:
        return self._gaps.ahead(self._shape[0]) * self._scale

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        """The combinations of the given cells that are uncorrelated and have a variance of 1."""
        count = len(self._step)
        units = (np.eye(count, p.stop - p.start, -p.start) for p in self._pieces(count))
        covariance = np.hstack([self._at_given(self._covariances(unit)) for unit in units])
        deviations = np.sqrt(np.diag(covariance))
        deviations = np.where(deviations > 0, deviations, np.inf)
        values, basis = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        kept = values > _LEAST_EIGENVALUE * count
        return basis[:, kept] / np.sqrt(values[kept]) / deviations[:, None]

    def _covariances(self, weights: np.ndarray) -> np.ndarray:
        """How every cell covaries with each weighted sum of the given ones, `(given, count)`."""
        model, (steps, *shape) = self._model, self._shape
        sums = np.zeros((steps, weights.shape[1], *shape))
        np.moveaxis(sums, 1, -1)[self._step, *self._cell] = weights
        # The transpose of a map forward in time runs backward.
        pulled = model.sample.transform.accumulate(sums[::-1] * self._scale)
        pulled = model.operator.spread_adjoint(pulled)[::-1]
        shocks = self.noise.times(pulled.reshape(-1, *shape)).reshape(sums.shape)
        outer = [0, *range(2, sums.ndim)]
        shared = np.tensordot(sums, self._gap_errors, (outer, outer))
        return self._effect(shocks) + np.tensordot(shared, self._gap_errors, (1, 1)).swapaxes(0, 1)

    def _effect(self, shocks: np.ndarray) -> np.ndarray:
        model = self._model
        return model.sample.transform.accumulate(model.operator.spread(shocks)) * self._scale

    def _at_given(self, paths: np.ndarray) -> np.ndarray:
        return np.moveaxis(paths, 1, -1)[self._step, *self._cell]

    def _pieces(self, count: int) -> list[slice]:
        rows = self._shape[0] + self._model.operator.order
        return list(dynamics.pieces(count, rows * max(self._known[0].size, self.noise.width)))


def _form(model: Model, form: str, given: int) -> str:
    """This form of the noise, unless the rows are too few to condition it on `given` series."""
    if form == "full" and given:
        rows, modes = np.count_nonzero(Residuals.of(model).weights), model.sample.response_shape
        short = rows < _ROWS_PER_GIVEN * given and sum(dim > 1 for dim in modes) > 1
        form = "modewise" if short else form
    if given and isinstance(noise := estimate_noise(model, form), Full):
        noise.require_rows(given)
    return form
