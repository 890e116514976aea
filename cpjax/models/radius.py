"""The spectral radius of a companion matrix that is known only by what it does."""

import math
from collections.abc import Callable

import numpy as np

Advance = Callable[[np.ndarray, int], np.ndarray]
"""From states `(lags, n, ...)` and a number of periods, to the states that much later."""

# Up to this side, all the eigenvalues cost less than a search for the largest.
_DENSE_SIDE = 400
# Long lags crowd the eigenvalues near one circle. This power of the matrix spreads them out.
_LEAST_POWER = 24
# A growth rate measured over this many powers is within a few thousandths of the radius.
_GROWTH_POWERS, _GROWTH_MARGIN = 24, 0.01


def spectral_radius(advance: Advance, shape: tuple[int, ...]) -> float:
    """The radius, for states of this shape."""
    side = math.prod(shape)
    if side <= _DENSE_SIDE:
        basis = np.eye(side).reshape(side, *shape).swapaxes(0, 1)
        matrix = advance(basis, 1).swapaxes(0, 1).reshape(side, side)
        return float(np.abs(np.linalg.eigvals(matrix)).max())
    from scipy.sparse import linalg  # Slow to import, and seldom needed.

    power, (rate, state) = _power(shape), _growth(advance, shape)
    if not 1e-200 ** (1 / power) < rate < 1e200 ** (1 / power):
        return rate

    def product(vector: np.ndarray) -> np.ndarray:
        return advance(vector.reshape(state.shape), power).ravel() / rate**power

    matrix = linalg.LinearOperator((side, side), product, dtype=float)
    try:
        largest = linalg.eigs(
            matrix, 2, v0=state.ravel(), ncv=30, tol=1e-8, maxiter=40, return_eigenvectors=False
        )
    except linalg.ArpackError:
        return rate
    return rate * float(np.abs(largest).max()) ** (1 / power)


def surely_decays(advance: Advance, shape: tuple[int, ...]) -> bool:
    """Whether a large model forgets a random state so fast that its radius is below 1."""
    return math.prod(shape) > _DENSE_SIDE and _growth(advance, shape)[0] < 1 - _GROWTH_MARGIN


def _power(shape: tuple[int, ...]) -> int:
    return max(_LEAST_POWER, shape[0])


def _growth(advance: Advance, shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
    """The growth per period of a random state, once the rest has died down, and that state."""
    state = np.random.default_rng(0).standard_normal((shape[0], 1, *shape[1:]))
    power, logs = _power(shape), []
    for _ in range(_GROWTH_POWERS):
        state = advance(state, power)
        if not 0 < (size := float(np.abs(state).max())) < math.inf:
            return (0.0 if size == 0 else math.inf), state
        state /= size
        logs.append(math.log(size) / power)
    return math.exp(np.mean(logs[len(logs) // 2 :])), state
