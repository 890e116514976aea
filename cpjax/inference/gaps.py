"""The forecast errors that come from filling the gaps of a history."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from cpjax.inference.covariances import Noise
from cpjax.inference.dynamics import pieces
from cpjax.models.arrays import flatten
from cpjax.models.model import Model

# An error in a filled value lives on only through later gaps, so it soon fades, unless its series
# is missing up to the end. It is followed for this many rows beyond the lags, or at most so many.
_FADING_ROWS, _LONGEST_GAP = 10, 100
# The least and the most shocks that stand for the errors, and the entries that they may fill.
_SHOCKS, _ROOM = (64, 512), 2**23
# A matrix product costs about as much as a pass over this many times fewer entries.
_MATRIX_SPEED = 64


class GapErrors:
    """Errors whose summed outer products are the covariance, in model units.

    They are exact if the gaps are few, and otherwise come from random shocks. Until the history
    ends only the series with gaps have any, so only those are followed.

    Args:
        model: The autoregression.
        noise: Its noise.
        gaps: Where the history has no value, `(rows, p...)`.
    """

    def __init__(self, model: Model, noise: Noise, gaps: np.ndarray) -> None:
        self._operator, self._noise = model.operator, noise
        self._transform = transform = model.sample.transform
        filled = gaps = flatten(gaps & model.sample.varies)
        for lag in transform.differences:
            filled = filled[lag:] | filled[:-lag]
        trailing = np.logical_and.accumulate(filled[::-1][:_LONGEST_GAP]).sum(axis=0).max()
        filled = filled[-(trailing + 2 * (self._operator.order + transform.lost) + _FADING_ROWS) :]
        filled = filled[np.logical_or.accumulate(filled.any(axis=1))]
        self._series = np.flatnonzero(filled.any(axis=0))
        self._filled = filled[:, self._series]
        self._unseen = gaps[len(gaps) - len(filled) :, self._series]

    @property
    def pattern(self) -> tuple[bytes, ...]:
        """All of the gaps that the errors depend on."""
        return tuple(part.tobytes() for part in (self._series, self._filled, self._unseen))

    def ahead(self, steps: int, shocks: slice = slice(None)) -> np.ndarray:
        """The errors of the next rows, `(steps, shocks, p...)`."""
        recent, anchor = (self._widened(part[:, shocks]) for part in self._last_errors)
        changes = np.zeros((steps, *recent.shape[1:]))
        if not changes.size:
            return changes
        return self._transform.continued(anchor, self._operator.continued(recent, changes))

    def variances(self, steps: int) -> np.ndarray:
        """The summed squares of `ahead`, which is never held whole."""
        total = np.zeros((steps, *self._operator.shape))
        entries = (steps + self._operator.order) * total[0].size
        for piece in pieces(self._last_errors[0].shape[1], entries):
            total += np.sum(self.ahead(steps, piece) ** 2, axis=1)
        return total

    @functools.cached_property
    def _last_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the rows that the lags reach, and of the last levels: `(rows, shocks, some)`."""
        order, lags, transform = self._operator.order, self._operator.lags, self._transform
        room = int(np.clip(_ROOM // max(self._filled.size, 1), *_SHOCKS))
        count, rng = min(int(self._filled.sum()), room), np.random.default_rng(0)
        errors = np.zeros((order + len(self._filled), count, len(self._series)))
        advance, used = self._one_step(), 0
        for row, mask in enumerate(self._filled, start=order):
            if not mask.any():
                continue
            errors[row] = mask * advance([errors[row - lag] for lag in lags])
            if count < room:
                root = self._noise_root(mask)
                errors[row][used : (used := used + len(root)), mask] += root
            else:
                white = rng.choice([-1.0, 1.0], (count, self._noise.width)) / np.sqrt(count)
                errors[row] += mask * flatten(self._noise.colour(white))[:, self._series]
        levels = start = np.zeros((transform.lost, *errors.shape[1:]))
        if transform.differences:
            # A level that was seen has no error, whatever the differences before it.
            known = np.where(self._unseen[:, None], np.nan, np.zeros_like(errors[order:]))
            levels = transform.anchors(np.concatenate([start, known]), errors[order:])
        return errors[-order:].copy(), levels[len(levels) - transform.lost :].copy()

    def _one_step(self) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
        """The operator among the series with gaps: as matrices, if those are small."""
        terms, series = self._operator.terms, self._series
        if not 0 < len(series) ** 2 <= _MATRIX_SPEED * len(self._operator.A):
            return lambda past: flatten(terms.apply_lags([*map(self._widened, past)]))[:, series]
        units = self._widened(np.eye(len(series)))
        at_lags = (terms.at_lag(place) for place in range(len(self._operator.lags)))
        matrices = [flatten(each.apply_lags([units]))[:, series] for each in at_lags]
        return lambda past: np.sum(list(map(np.matmul, past, matrices)), axis=0)

    def _noise_root(self, mask: np.ndarray) -> np.ndarray:
        """Rows whose outer products sum to the noise's covariance among these series."""
        units = self._widened(np.eye(len(mask))[mask])
        values, basis = np.linalg.eigh(flatten(self._noise.times(units))[:, self._series[mask]])
        return (basis * np.sqrt(np.maximum(values, 0))).T

    def _widened(self, errors: np.ndarray) -> np.ndarray:
        """With zeros for the series that have no gap."""
        wide = np.zeros((*errors.shape[:-1], len(self._operator.A)))
        wide[..., self._series] = errors
        return wide.reshape(*errors.shape[:-1], *self._operator.shape)
