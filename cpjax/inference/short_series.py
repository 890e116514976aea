"""The forecast error that a series with few rows gets from its own coefficients."""

from __future__ import annotations

import numpy as np

from cpjax.inference.residuals import Residuals
from cpjax.models.arrays import flatten, ratio
from cpjax.models.memory import remembered
from cpjax.models.model import Model

# A series is short if it has under half the rows of the longest and fewer degrees of freedom than
# the first of these, or fewer than the second in any case.
_ENOUGH, _FEW = 100, 10


class ShortSeries:
    """Least squares' prediction interval for each short series, given the terms that all share.

    Attributes:
        mask: Whether each series is short.
    """

    def __init__(self, model: Model) -> None:
        sample, options, residuals = model.sample, model.options, Residuals.of(model)
        counts, self._first = residuals.counts, int(not options.intercept)
        columns = sample.columns()[sample.lags :, self._first :]
        # Own lags that are shrunk towards the other series' cost only a share of a parameter each.
        own = len(options.own_lags) * ratio(counts, counts + options.own_ridge)
        freedom = counts - columns.shape[1] - own
        limit = np.where(counts < counts.max() / 2, _ENOUGH, _FEW)
        self.mask: np.ndarray = (freedom < limit) & (counts > 0)
        self._model, self._freedom = model, np.maximum(freedom[self.mask], 1)
        self._own_share = ratio(own, counts)[self.mask]
        self._variances = (residuals.variances * counts)[self.mask] / self._freedom
        self._inverses = np.zeros((self.mask.sum(), columns.shape[1], columns.shape[1]))
        for place, seen in enumerate(flatten(residuals.seen)[:, self.mask.ravel()].T):
            gram = columns.T * (seen * residuals.weights) @ columns
            # With no row to spare, the coefficients were shrunk as by one more row.
            is_saturated = seen.sum() <= columns.shape[1]
            self._inverses[place] = np.linalg.pinv(gram + is_saturated * np.eye(len(gram)))

    @classmethod
    def of(cls, model: Model) -> ShortSeries:
        """That of `model`, which keeps it."""
        return remembered(model, "short series", None, lambda: cls(model))

    def student(self, scores: np.ndarray) -> np.ndarray:
        """Normal scores `(..., p...)`, with Student's in their place for the short series."""
        if not self.mask.any():
            return scores
        from scipy.special import ndtr, stdtrit

        scores = scores + np.zeros(self.mask.shape)
        scores[..., self.mask] = stdtrit(self._freedom, ndtr(scores[..., self.mask]))
        return scores

    def widening(self, columns: np.ndarray, variances: np.ndarray | None = None) -> np.ndarray:
        """The factor on each forecast's deviation, `(steps, p...)` or `(p...)`.

        Args:
            columns: The regressors of the coming rows.
            variances: The noise that the deviations assume. By default, the residuals' mean square.
        """
        if not self.mask.any():
            return np.ones(self.mask.shape)
        model, steps = self._model, len(columns)
        inputs = np.column_stack([np.eye(steps, 1), columns[:, self._first :]])
        paths = model.operator.own_part.spread(np.multiply.outer(inputs, self.mask))
        paths = model.sample.transform.accumulate(paths)[..., self.mask]
        leverage = np.einsum("hks,skl,hls->hs", paths[:, 1:], self._inverses, paths[:, 1:])
        share = leverage / np.cumsum(paths[:, 0] ** 2, axis=0) + self._own_share
        if variances is None:
            variances = remembered(model, "variances", None, lambda: Residuals.of(model).variances)
        factors = np.ones((steps, *self.mask.shape))
        factors[:, self.mask] = np.sqrt(ratio(self._variances, variances[self.mask]) * (1 + share))
        return factors
