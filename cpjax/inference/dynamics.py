"""How shocks spread through a fitted autoregression. All of it runs in the `R` factor series."""

import numpy as np

from cpjax.core import CP, khatri_rao
from cpjax.core.tar import tar_parts
from cpjax.inference.noise import Noise, flat


class Dynamics:
    """A TAR's moving-average form, `Psi_j = A C_j V'`, in NumPy so that no horizon compiles."""

    def __init__(self, coef: CP) -> None:
        factors = tuple(np.asarray(factor, np.float64) for factor in coef.factors)
        response, predictor, lag_weights = tar_parts(CP(np.asarray(coef.weights, float), factors))
        self.shape = coef.shape[: len(response)]
        self.A, self.V, self.lag_weights = khatri_rao(response), khatri_rao(predictor), lag_weights
        self.feedback = self.V.T @ self.A

    def signals(self, shocks: np.ndarray, start: int = 0) -> np.ndarray:
        """`sum_j C_j shocks[t - j]`, for shocks to the factor series of shape `(steps, ..., R)`.

        The rows before `start` are no shocks, but the factors' known values.
        """
        factors, signals = shocks.copy(), np.zeros_like(shocks)
        for step in range(start, len(shocks)):
            for lag, weights in enumerate(self.lag_weights[:step], start=1):
                signals[step] += weights * factors[step - lag]
            factors[step] += signals[step] @ self.feedback.T
        return signals

    def spread(self, shocks: np.ndarray) -> np.ndarray:
        """`sum_j Psi_j shocks[t - j]`, for shocks of shape `(steps, ..., p...)`."""
        rows = shocks.reshape(*shocks.shape[: -len(self.shape)], -1)
        return shocks + (self.signals(rows @ self.V) @ self.A.T).reshape(shocks.shape)

    def continued(self, recent: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The path after the last `L` rows `recent`, under shocks that include any intercept."""
        factors = flat(np.concatenate([recent, shocks])) @ self.V
        signals = self.signals(factors, start=len(recent))[len(recent) :]
        return shocks + (signals @ self.A.T).reshape(shocks.shape)

    def signal_covariances(self, noise: Noise, steps: int) -> np.ndarray:
        """`M_h`, shape `(steps, R, R)`: the `h`-step error has covariance `Sigma + A M_h A'`."""
        impulses = np.zeros((steps, *self.feedback.shape))
        impulses[0] = np.eye(len(self.feedback))
        cores = self.signals(impulses)
        shocks = flat(noise.times(self.V.T.reshape(-1, *self.shape))) @ self.V
        return np.cumsum(cores.swapaxes(1, 2) @ shocks @ cores, axis=0)

    def error_variances(self, noise: Noise, steps: int) -> np.ndarray:
        """The forecast-error variance of every series, shape `(steps, p...)`."""
        added = [np.sum(self.A @ M * self.A, axis=1) for M in self.signal_covariances(noise, steps)]
        return noise.variances + np.reshape(added, (steps, *self.shape))
