"""The estimators that CP regression is compared with, tuned on their own training rows.

Each class has `fit(X, Y)` and `fit_tar(Y, lags=1)`, and their result predicts and forecasts as a
CP fit does. `pure` holds the same estimators as JAX functions, for use inside a replication.
"""

from cpjax.baselines import pure
from cpjax.baselines.autoregressions import (
    AR,
    FactorAR,
    Kronecker,
    PooledAR,
    RidgeAR,
    SeasonalNaive,
)
from cpjax.baselines.estimators import Lasso, LowRank, Mean, Ridge, Tucker
from cpjax.baselines.results import BaselineFit
from cpjax.baselines.tuning import Baseline

__all__ = [
    "AR",
    "Baseline",
    "BaselineFit",
    "FactorAR",
    "Kronecker",
    "Lasso",
    "LowRank",
    "Mean",
    "PooledAR",
    "Ridge",
    "RidgeAR",
    "SeasonalNaive",
    "Tucker",
    "pure",
]
