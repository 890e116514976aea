"""Models that are a sum of terms, and their joint estimator."""

from cpjax.core.terms.model import Terms, lagged_values
from cpjax.core.terms.records import Direct, ModeLags, OwnLags, Regressors
from cpjax.core.terms.recursion import fill, propagate

__all__ = [
    "Direct",
    "ModeLags",
    "OwnLags",
    "Regressors",
    "Terms",
    "fill",
    "lagged_values",
    "propagate",
]
