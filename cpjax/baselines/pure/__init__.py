"""The baselines as pure JAX functions, for use inside a replication.

Each takes `X` of shape `(T, q...)` and `Y` of shape `(T, p...)`, and returns an `Estimate`. For
an autoregression, pass `*core.lagged(Y, lags)`. As in `core.fit`, `intercept` says whether to fit
one and `rows` is a boolean mask of the rows to use. Penalties are traced, and nothing is tuned.
"""

from cpjax.baselines.pure.coefficients import (
    DenseCoef,
    Estimate,
    FactoredCoef,
    KroneckerCoef,
    SeriesCoef,
    SumCoef,
    TuckerCoef,
)
from cpjax.baselines.pure.least_squares import ar, low_rank, mean, ridge
from cpjax.baselines.pure.mode_products import kronecker
from cpjax.baselines.pure.own_past import augmented_ar, pooled_ar
from cpjax.baselines.pure.proximal import lasso
from cpjax.baselines.pure.subspaces import tucker

__all__ = [
    "DenseCoef",
    "Estimate",
    "FactoredCoef",
    "KroneckerCoef",
    "SeriesCoef",
    "SumCoef",
    "TuckerCoef",
    "ar",
    "augmented_ar",
    "kronecker",
    "lasso",
    "low_rank",
    "mean",
    "pooled_ar",
    "ridge",
    "tucker",
]
