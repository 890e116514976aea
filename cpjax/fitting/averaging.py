"""`average`."""

from collections.abc import Iterable, Sequence

import numpy as np

from cpjax.fitting.average import Average
from cpjax.fitting.results import Fit
from cpjax.labelled.inputs import numbers
from cpjax.models.series import Series


def average(fits: Iterable[Fit], weights: Sequence[float] | np.ndarray | None = None) -> Average:
    """Average the predictions of fits from several starts, which helps much on short samples.

    For example, `average(fit_tar(Y, 3, init="random", seed=seed) for seed in range(8))`.

    Args:
        fits: Regressions, or autoregressions, of the same data. Their terms and options may differ.
        weights: A number of 0 or more for each, to be scaled to sum to 1. Equal by default.

    Returns:
        A model that predicts, forecasts with intervals and quantiles, and can be saved.
    """
    members = tuple(fits) if isinstance(fits, Iterable) else ()
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise ValueError("fits must hold one or more results of fit or fit_tar: pass a list.")
    first = members[0].sample
    for position, fit in enumerate(members[1:], start=1):
        sample = fit.sample
        same_x = bool(sample.lags) == bool(first.lags) and (first.lags or _same(sample.x, first.x))
        if not (same_x and _same(sample.given, first.given)):
            raise ValueError(
                f"fits[{position}] and fits[0] were fitted to different data: fit every member to "
                "the same data, with the same labels."
            )
    if weights is None:
        return Average(members)
    shares = numbers(weights, "weights")
    if shares.shape != (len(members),) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise ValueError(
            f"weights is {weights!r}: pass a number of 0 or more for each of {len(members)} fits, "
            "and not all 0."
        )
    return Average(members, shares / shares.sum())


def _same(a: Series, b: Series) -> bool:
    if a.labels.container != b.labels.container:
        return False
    if not np.array_equal(a.values, b.values, equal_nan=True):
        return False
    left, right = a.labels.wrap(a.values), b.labels.wrap(b.values)
    return a.labels.container == "numpy" or left.equals(right)
