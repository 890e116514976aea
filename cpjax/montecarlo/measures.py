"""Performance measures and their Monte Carlo errors, as in Morris, White and Crowther (2019).

Each is a function of `Draws`, whose last axis runs over replications, and leaves out NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Draws(NamedTuple):
    """What the replications gave, in arrays of one shape. What is unknown is NaN.

    Attributes:
        estimate: The estimates.
        error: The estimates less the truth, or the estimates if there is no truth.
        variance: The squared standard errors.
        lower: The intervals' lower ends, less the truth.
        upper: Their upper ends, likewise.
        rejected: 1 where the test rejects, and 0 where it does not.
    """

    estimate: np.ndarray
    error: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rejected: np.ndarray


class Measured(NamedTuple):
    """A measure, with a last axis of length 1.

    Attributes:
        value: Its estimate.
        mcse: The Monte Carlo standard error of that.
        influence: Each replication's first-order effect on it, or NaN if it was left out. The
            errors of paired comparisons come from these.
    """

    value: np.ndarray
    mcse: np.ndarray
    influence: np.ndarray


class Measure(NamedTuple):
    """A measure's `title` in tables, the arguments that it `needs`, and how to `compute` it."""

    title: str
    needs: set[str]
    compute: Callable[[Draws], Measured]


def count(values: np.ndarray) -> np.ndarray:
    """How many replications are not NaN."""
    return np.sum(~np.isnan(values), axis=-1, keepdims=True)


def mean(values: np.ndarray) -> Measured:
    """The mean, whose error is the standard deviation over the root of the count."""
    n = count(values)
    value = np.nansum(values, axis=-1, keepdims=True) / n
    squares = np.nansum((values - value) ** 2, axis=-1, keepdims=True)
    return Measured(value, np.sqrt(squares / (n * (n - 1))), values - value)


def precision_gain(draws: Draws, reference: Draws) -> Measured:
    """`100 ((EmpSE of the reference / EmpSE)^2 - 1)`, on the replications that both have."""
    own, other = (
        mean(_beside(a.error, b.error)) for a, b in [(draws, reference), (reference, draws)]
    )
    own_square, other_square = mean(own.influence**2), mean(other.influence**2)
    ratio = other_square.value / own_square.value
    shared = (
        mean(own.influence * other.influence).value ** 2 / own_square.value / other_square.value
    )
    mcse = 200 * ratio * np.sqrt(np.maximum(1 - shared, 0) / (count(own.influence) - 1))
    influence = 100 * (other_square.influence - ratio * own_square.influence) / own_square.value
    return Measured(100 * (ratio - 1), mcse, influence)


def compare(measure: Measure, draws: Draws, reference: Draws) -> dict[str, np.ndarray]:
    """The paired difference from `reference` and the ratio to it, with first-order errors."""
    both = measure.compute(draws).influence + measure.compute(reference).influence
    own, other = (
        measure.compute(Draws(*(_beside(part, both) for part in x))) for x in (draws, reference)
    )
    ratio = own.value / other.value
    return {
        "difference": own.value - other.value,
        "difference_mcse": mean(own.influence - other.influence).mcse,
        "ratio": ratio,
        "ratio_mcse": mean((own.influence - ratio * other.influence) / other.value).mcse,
    }


def _beside(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(other), np.nan, values)


def _root(square: Measured) -> Measured:
    root = np.sqrt(square.value)
    slope = np.where(root == 0, 0, 0.5 / root)
    return Measured(root, slope * square.mcse, slope * square.influence)


def _rate(events: np.ndarray) -> Measured:
    found = mean(events)
    return found._replace(mcse=np.sqrt(found.value * (1 - found.value) / count(events)))


def _empirical_se(errors: np.ndarray) -> Measured:
    n = count(errors)
    found = _root(mean(mean(errors).influence ** 2 * n / np.where(n > 1, n - 1, np.nan)))
    return found._replace(mcse=found.value / np.sqrt(2 * (n - 1)))


def _se_error(draws: Draws) -> Measured:
    model = _root(mean(_beside(draws.variance, draws.error)))
    empirical = _empirical_se(_beside(draws.error, draws.variance))
    ratio = model.value / empirical.value
    return Measured(
        100 * (ratio - 1),
        100 * np.hypot(model.mcse, ratio * empirical.mcse) / empirical.value,
        100 * (model.influence - ratio * empirical.influence) / empirical.value,
    )


def _coverage(draws: Draws, target: np.ndarray | float) -> Measured:
    inside = (draws.lower <= target) & (target <= draws.upper)
    return _rate(np.where(np.isnan(draws.lower) | np.isnan(draws.upper), np.nan, inside))


MEASURES = {
    "mean": Measure("Mean", set(), lambda x: mean(x.estimate)),
    "bias": Measure("Bias", {"truth"}, lambda x: mean(x.error)),
    "empirical_se": Measure("Empirical SE", set(), lambda x: _empirical_se(x.error)),
    "mse": Measure("MSE", {"truth"}, lambda x: mean(x.error**2)),
    "rmse": Measure("RMSE", {"truth"}, lambda x: _root(mean(x.error**2))),
    "model_se": Measure("Model SE", {"std_error"}, lambda x: _root(mean(x.variance))),
    "model_se_error": Measure("Error of model SE (%)", {"std_error"}, _se_error),
    "coverage": Measure("Coverage", {"truth", "interval"}, lambda x: _coverage(x, 0.0)),
    "debiased_coverage": Measure(
        "Bias-eliminated coverage",
        {"truth", "interval"},
        lambda x: _coverage(x, mean(x.error).value),
    ),
    "width": Measure("Interval width", {"interval"}, lambda x: mean(x.upper - x.lower)),
    "rejection": Measure("Rejection rate", {"pvalue"}, lambda x: _rate(x.rejected)),
}
RATES = ("coverage", "debiased_coverage", "rejection")
PRECISION_GAIN = "precision_gain"
TITLES = {name: x.title for name, x in MEASURES.items()} | {PRECISION_GAIN: "Gain in precision (%)"}
