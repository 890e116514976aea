"""The variance that future shocks add to forecasts."""

from collections.abc import Iterator

import numpy as np

from cpjax.inference.covariances import Noise
from cpjax.models.arrays import flatten
from cpjax.models.operator import LagOperator
from cpjax.models.transform import Transform

_UNTRANSFORMED = Transform()
# The entries of one working array: 32 MB.
_ROOM = 2**22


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
    if operator.low_rank and not transform.lost:
        A = operator.A
        added = [np.sum(A @ M * A, axis=1) for M in _signal_covariances(operator, noise, steps)]
        return noise.variances + np.reshape(added, (steps, *operator.shape))
    squares = np.zeros((steps, *operator.shape))
    for responses in unit_responses(operator, noise, steps, transform):
        squares += np.sum(responses**2, axis=1)
    return np.cumsum(squares, axis=0)


def _signal_covariances(operator: LagOperator, noise: Noise, steps: int) -> np.ndarray:
    """The paper's shortcut: the `h`-step covariance is `Sigma + A M_h A'`, with `M_h` of side R."""
    impulses = np.zeros((steps, *operator.feedback.shape))
    impulses[0] = np.eye(len(operator.feedback))
    cores = operator.signals(impulses)
    shocks = flatten(noise.times(operator.V.T.reshape(-1, *operator.shape))) @ operator.V
    return np.cumsum(cores.swapaxes(1, 2) @ shocks @ cores, axis=0)
