"""All that an autoregression does with its past, as one linear operator."""

import functools

import numpy as np

from cpjax.core import CP, khatri_rao
from cpjax.core.tar import tar_parts


class LagOperator:
    """The maps `B_l` of `Y_t = sum_l B_l Y_(t-l) + shock_t`, in NumPy so that no horizon compiles.

    Attributes:
        shape: The shape of one row.
        A: The CP term's response patterns, `(p_y, R)`.
        V: Its predictor patterns, `(p_y, R)`.
        lag_weights: `(L, R)`, so that the CP term's `B_l` is `A diag(lag_weights[l - 1]) V'`.
    """

    def __init__(self, coef: CP) -> None:
        factors = tuple(np.asarray(factor, np.float64) for factor in coef.factors)
        response, predictor, lag_weights = tar_parts(CP(np.asarray(coef.weights, float), factors))
        self.shape = coef.shape[: len(response)]
        self.A, self.V = np.asarray(khatri_rao(response)), np.asarray(khatri_rao(predictor))
        self.lag_weights = np.asarray(lag_weights)

    @functools.cached_property
    def feedback(self) -> np.ndarray:
        """`V'A`: how each component's response moves each factor series."""
        return self.V.T @ self.A

    def signals(self, shocks: np.ndarray, start: int = 0) -> np.ndarray:
        """`sum_j C_j shocks[t - j]`, where `Psi_j = A C_j V'`, for shocks `(steps, ..., R)`.

        The rows before `start` are no shocks, but the factor series' known values.
        """
        factors, signals = shocks.copy(), np.zeros_like(shocks)
        for step in range(start, len(shocks)):
            for lag, weights in enumerate(self.lag_weights[:step], start=1):
                signals[step] += weights * factors[step - lag]
            factors[step] += signals[step] @ self.feedback.T
        return signals

    def spread(self, shocks: np.ndarray) -> np.ndarray:
        """`sum_j Psi_j shocks[t - j]`, for shocks of shape `(steps, ..., p...)`."""
        return self.continued(shocks[:0], shocks)

    def continued(self, recent: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The path after the rows `recent`, under shocks that include any intercept."""
        path = np.concatenate([recent, shocks])
        factors = path.reshape(*path.shape[: -len(self.shape)], -1) @ self.V
        signals = self.signals(factors, start=len(recent))[len(recent) :]
        return shocks + (signals @ self.A.T).reshape(shocks.shape)

    @functools.cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the companion matrix."""
        lags, rank = self.lag_weights.shape
        top = (self.feedback[:, None] * self.lag_weights).reshape(rank, -1)
        companion = np.vstack([top, np.eye((lags - 1) * rank, lags * rank)])
        return float(np.abs(np.linalg.eigvals(companion)).max())
