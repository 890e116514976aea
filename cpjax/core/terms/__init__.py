"""Models that are a sum of terms, and their joint estimator under gaps and weights.

`fit_terms` is the whole fit. `prepare`, `init`, `step` and `refresh` are its parts, for a caller
who walks a path of penalties from warm starts.
"""

from cpjax.core.terms.estimator import JointEstimate, fit_terms
from cpjax.core.terms.model import Terms, lagged_values
from cpjax.core.terms.options import Data, Penalties, Spec
from cpjax.core.terms.preparation import prepare, refresh
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import Direct, ModeLags, OwnLags, Regressors
from cpjax.core.terms.recursion import fill, propagate
from cpjax.core.terms.starts import keep_components, random_terms
from cpjax.core.terms.sweeps import State, descend, init, resume, step

__all__ = [
    "Data",
    "Direct",
    "JointEstimate",
    "ModeLags",
    "OwnLags",
    "Penalties",
    "Problem",
    "Regressors",
    "Spec",
    "State",
    "Terms",
    "descend",
    "fill",
    "fit_terms",
    "init",
    "keep_components",
    "lagged_values",
    "prepare",
    "propagate",
    "random_terms",
    "refresh",
    "resume",
    "step",
]
