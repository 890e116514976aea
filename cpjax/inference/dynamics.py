"""The variance that future shocks add to forecasts. All of it runs in the `R` factor series."""

import numpy as np

from cpjax.inference.noise import Noise, flat
from cpjax.models.operator import LagOperator


def signal_covariances(operator: LagOperator, noise: Noise, steps: int) -> np.ndarray:
    """`M_h`, shape `(steps, R, R)`: the `h`-step error has covariance `Sigma + A M_h A'`."""
    impulses = np.zeros((steps, *operator.feedback.shape))
    impulses[0] = np.eye(len(operator.feedback))
    cores = operator.signals(impulses)
    shocks = flat(noise.times(operator.V.T.reshape(-1, *operator.shape))) @ operator.V
    return np.cumsum(cores.swapaxes(1, 2) @ shocks @ cores, axis=0)


def error_variances(operator: LagOperator, noise: Noise, steps: int) -> np.ndarray:
    """The forecast-error variance of every series, shape `(steps, p...)`."""
    A = operator.A
    added = [np.sum(A @ M * A, axis=1) for M in signal_covariances(operator, noise, steps)]
    return noise.variances + np.reshape(added, (steps, *operator.shape))
