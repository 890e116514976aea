"""The variance that future shocks, and the gaps in a history, add to forecasts."""

from collections.abc import Iterator

import numpy as np

from cpjax.inference.covariances import Noise
from cpjax.models.arrays import flatten
from cpjax.models.model import Model
from cpjax.models.operator import LagOperator
from cpjax.models.transform import Transform

_UNTRANSFORMED = Transform()
# The entries of one working array: 32 MB.
_ROOM = 2**22
# An error in a filled value lives on only through later gaps, so it soon fades, unless its series
# is missing up to the end. It is followed for this many rows beyond the lags, or at most so many.
_FADING_ROWS, _LONGEST_GAP = 10, 100
# The least and the most shocks that stand for the errors in filled values.
_GAP_SHOCKS = 64, 2048


def pieces(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of `count` items, of which each slice fits one working array."""
    length = max(1, _ROOM // entries_each)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def unit_responses(
    operator: LagOperator, noise: Noise, steps: int, transform: Transform
) -> Iterator[np.ndarray]:
    """The responses `(steps, some, p...)` to each of the noise's independent shocks."""
    for piece in pieces(noise.width, (steps + operator.order) * max(len(operator.A), noise.width)):
        shocks = np.zeros((steps, piece.stop - piece.start, *operator.shape))
        shocks[0] = noise.colour(np.eye(shocks.shape[1], noise.width, piece.start))
        yield transform.accumulate(operator.spread(shocks))


def error_variances(
    operator: LagOperator, noise: Noise, steps: int, transform: Transform = _UNTRANSFORMED
) -> np.ndarray:
    """The forecast-error variance of every series, shape `(steps, p...)`."""
    if operator.low_rank and not transform.differences:
        A = operator.A
        added = [np.sum(A @ M * A, axis=1) for M in _signal_covariances(operator, noise, steps)]
        return noise.variances + np.reshape(added, (steps, *operator.shape))
    squares = np.zeros((steps, *operator.shape))
    for responses in unit_responses(operator, noise, steps, transform):
        squares += np.sum(responses**2, axis=1)
    return np.cumsum(squares, axis=0)


def gap_errors(model: Model, noise: Noise, gaps: np.ndarray, steps: int) -> np.ndarray:
    """The forecast errors `(steps, some, p...)` that come from filling the `gaps` of a history.

    Their summed outer products are the covariance of those errors: exactly in a small model, and
    from random shocks in a large one.
    """
    operator, transform = model.operator, model.sample.transform
    filled = gaps = gaps & model.sample.varies
    for lag in transform.differences:
        filled = filled[lag:] | filled[:-lag]
    trailing = np.logical_and.accumulate(filled[::-1][:_LONGEST_GAP]).sum(axis=0).max()
    filled = filled[-(trailing + 2 * (operator.order + transform.lost) + _FADING_ROWS) :]
    rows = np.flatnonzero(flatten(filled).any(axis=1))
    if not len(rows):
        return np.zeros((steps, 0, *operator.shape))

    filled, width, rng = filled[rows[0] :], noise.width, np.random.default_rng(0)
    room = np.clip(4 * _ROOM // ((len(filled) + steps) * len(operator.A)), *_GAP_SHOCKS)
    count = min(room, len(filled) * width)
    errors = np.zeros((operator.order + len(filled), count, *operator.shape))
    for row, mask in enumerate(filled):
        if count < room:
            white = np.eye(count, width, -row * width)
        else:
            white = rng.choice([-1.0, 1.0], (count, width)) / np.sqrt(count)
        recent = errors[row : row + operator.order]
        errors[row + operator.order] = (
            mask * operator.continued(recent, noise.colour(white)[None])[0]
        )
    ahead = operator.continued(errors, np.zeros((steps, *errors.shape[1:])))
    if not transform.differences:
        return ahead
    # A level that was seen has no error, whatever the differences before it.
    unseen = np.concatenate([gaps[-len(filled) :], np.ones((steps, *operator.shape), bool)])
    changes = np.concatenate([errors[operator.order :], ahead])
    start = np.zeros((transform.lost, *errors.shape[1:]))
    return transform.continued(start, changes, known=np.where(unseen, np.nan, 0))[-steps:]


def _signal_covariances(operator: LagOperator, noise: Noise, steps: int) -> np.ndarray:
    """The paper's shortcut: the `h`-step covariance is `Sigma + A M_h A'`, with `M_h` of side R."""
    impulses = np.zeros((steps, *operator.feedback.shape))
    impulses[0] = np.eye(len(operator.feedback))
    cores = operator.signals(impulses)
    shocks = flatten(noise.times(operator.V.T.reshape(-1, *operator.shape))) @ operator.V
    return np.cumsum(cores.swapaxes(1, 2) @ shocks @ cores, axis=0)
