"""Pure JAX functions over arrays and NamedTuples, for use under `jit` and `vmap`.

Shapes and ranks are static; sparsity levels, ridge and tolerances are traced. Results follow
the inputs' dtype, and failure is a `Status`, never an exception.
"""

from cpjax.core.accuracy import Recovery, StandardErrors, recovery, standard_errors
from cpjax.core.cp import (
    CP,
    canonical,
    distance,
    gram,
    khatri_rao,
    match_components,
    matricize,
    norm,
    normalize,
    truncate,
)
from cpjax.core.descent import Status
from cpjax.core.estimator import Estimate, fit, fit_tar
from cpjax.core.model import factor_series, objective, predict
from cpjax.core.predictors import Lagged
from cpjax.core.rank import RankChoice, choose_rank, rank_test
from cpjax.core.sign_flips import RankTest
from cpjax.core.solver import Solution, solve, sweep, update_mode, update_predictor, update_response
from cpjax.core.tar import forecast, lagged

__all__ = [
    "CP",
    "Estimate",
    "Lagged",
    "RankChoice",
    "RankTest",
    "Recovery",
    "Solution",
    "StandardErrors",
    "Status",
    "canonical",
    "choose_rank",
    "distance",
    "factor_series",
    "fit",
    "fit_tar",
    "forecast",
    "gram",
    "khatri_rao",
    "lagged",
    "match_components",
    "matricize",
    "norm",
    "normalize",
    "objective",
    "predict",
    "rank_test",
    "recovery",
    "solve",
    "standard_errors",
    "sweep",
    "truncate",
    "update_mode",
    "update_predictor",
    "update_response",
]
