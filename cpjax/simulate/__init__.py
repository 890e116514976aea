"""Coefficients, data-generating processes and flaws of real data, as pure functions of a key.

All of them run under `jit` and `vmap`, with shapes, ranks and `T` static. Coefficients come in
JAX's default float type, and data in the coefficient's. Draws are made in float32 and then
cast, so one key gives the same sample, up to rounding, in both precisions.

An impossible argument gets a `ValueError`. A traced one cannot be checked, and can give NaN.
"""

from cpjax.simulate.coefficients import ar_coefficients, coefficient, tar_coefficient, tar_terms
from cpjax.simulate.flaws import with_gaps, with_wild_rows
from cpjax.simulate.noise import garch
from cpjax.simulate.predictors import ma_predictors
from cpjax.simulate.processes import regression, response, tar

__all__ = [
    "ar_coefficients",
    "coefficient",
    "garch",
    "ma_predictors",
    "regression",
    "response",
    "tar",
    "tar_coefficient",
    "tar_terms",
    "with_gaps",
    "with_wild_rows",
]
