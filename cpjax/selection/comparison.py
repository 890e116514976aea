"""The Diebold-Mariano test of equal forecast accuracy."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr


class DieboldMariano(NamedTuple):
    """The result of `Evaluation.diebold_mariano`.

    Attributes:
        statistic: `difference` over its standard error. Below 0, the first result is the better.
        pvalue: Two-sided, from Student's t with `periods - 1` degrees of freedom.
        difference: The mean loss of the first result, less that of the other.
        periods: The number of periods that were compared.
    """

    statistic: float
    pvalue: float
    difference: float
    periods: int


def diebold_mariano(differences: np.ndarray, step: int) -> DieboldMariano:
    """Test that the loss differences of consecutive `step`-ahead forecasts have mean 0.

    The variance sums the autocovariances up to lag `step - 1`, with Harvey, Leybourne and
    Newbold's correction. A period whose difference is NaN is left out, and keeps its place in time.
    """
    seen = ~np.isnan(differences)
    n, needed = int(seen.sum()), max(3 * step, 4)
    if n < needed:
        raise ValueError(
            f"The results share {n} scored periods, and a test at step {step} needs {needed}: "
            "evaluate with more test_rows, or test an earlier step."
        )
    mean = float(differences[seen].mean())
    centred, lags = np.where(seen, differences - mean, 0), np.arange(step)
    covariances = np.array([centred[lag:] @ centred[: len(centred) - lag] / n for lag in lags])
    covariances[1:] *= 2
    # The plain sum often falls near or below 0 at long horizons, and alone would reject up to 14%
    # of true nulls at the 5% level. Bartlett's weighted sum is a floor that is never negative.
    variance = max(covariances.sum(), covariances @ (1 - lags / step))
    squared_error = variance * n / ((n - step) * (n - step + 1))
    with np.errstate(divide="ignore"):
        statistic = float(mean / np.sqrt(squared_error)) if mean else 0.0
    return DieboldMariano(statistic, float(2 * stdtr(n - 1, -abs(statistic))), mean, n)
