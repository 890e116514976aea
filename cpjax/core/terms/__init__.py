"""Models that are a sum of terms, and their joint estimator under gaps and weights.

`fit_terms` is the whole fit. `prepare`, `init`, `step` and `refresh` are its parts, for a caller
who walks a path of penalties from warm starts.
"""

from cpjax.core.predictors import lagged_values
from cpjax.core.terms.direct import Direct
from cpjax.core.terms.estimator import JointEstimate, fit_terms
from cpjax.core.terms.mode_lags import ModeLags
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Data, Penalties, Spec
from cpjax.core.terms.own_lags import OwnLags
from cpjax.core.terms.preparation import prepare, refresh
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.recursion import fill, propagate
from cpjax.core.terms.regressors import Regressors
from cpjax.core.terms.steps import State, descend, init, keep_components, random_terms, resume, step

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
