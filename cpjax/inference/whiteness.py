"""A test for autocorrelation in the residuals, for any number of series."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.checks import integer
from cpjax.core import CP, Estimate, factor_series, khatri_rao
from cpjax.core.precision import full_precision
from cpjax.inference.checks import choice, double_precision, require_sound
from cpjax.inference.refits import refit
from cpjax.models.model import Fitted, Model, model_of


class Whiteness(NamedTuple):
    """The result of `whiteness_test`.

    Attributes:
        statistic: An estimate of the summed squares of all residual auto- and cross-correlations
            up to the lag. It has their sampling noise taken out, and so can be negative.
        pvalue: The share of draws, counting the data as one, that are at least as extreme in
            `statistic` or in the residuals' correlation with the earlier factor series.
    """

    statistic: float
    pvalue: float


def whiteness_test(
    fit: Fitted | Model,
    lags: int = 3,
    *,
    draws: int = 199,
    method: str = "permutation",
    seed: int = 0,
) -> Whiteness:
    """Test that the noise is uncorrelated over time. A small p-value suggests a missing lag.

    A portmanteau test inverts the noise's covariance, which needs more rows than series. This one
    standardises each series alone. Spread over so many correlations it misses a weak lag, so a
    second statistic looks only along the fitted loadings. The null distribution of both comes from
    refits to data rebuilt from the fit, so the estimation of the model is accounted for.

    Args:
        fit: A fitted model.
        lags: The longest lag at which to look for correlation.
        draws: The number of refits. The p-value is at least `1 / (draws + 1)`.
        method: `"permutation"` shuffles the residuals' rows, for noise of constant covariance.
            `"wild"` flips their signs, which allows for changing volatility.
        seed: The same seed gives the same p-value.

    Raises:
        ValueError: If the fit is not identified, or not stationary.
    """
    model = model_of(fit)
    require_sound(model)
    choice(method, "method", ("permutation", "wild"))
    residuals = model.residuals()
    if integer(lags, "lags") > len(residuals) - 2:
        raise ValueError(f"lags is {lags}, for {len(residuals)} residuals: pass fewer lags.")
    # A constant series has only rounding error left, which standardising would blow up.
    varies = np.ptp(model.design()[1], axis=0) > 0
    if not varies.any():
        raise ValueError("Y is constant, so there is no noise to test: fit series that vary.")
    measure = _Statistics(int(lags))
    null, _ = refit(model, method, integer(draws, "draws"), seed, measure, varies)
    with double_precision():
        observed = np.asarray(measure.of(model.coef, model.design()[0], residuals, varies))
    # The data are scaled along with the draws, which keeps all of them exchangeable.
    pooled = np.vstack([observed, null])
    spread = pooled.std(axis=0)
    extremity = np.max((pooled - pooled.mean(axis=0)) / np.where(spread > 0, spread, 1), axis=1)
    return Whiteness(float(observed[0]), float(np.mean(extremity >= extremity[0])))


@dataclasses.dataclass(frozen=True)
class _Statistics:
    lags: int

    def __call__(self, found: Estimate, X: Any, residuals: Any, varies: Any) -> Array:
        return self.of(found.coef, X, residuals, varies)

    def of(self, coef: CP, X: Any, residuals: Any, varies: Any) -> Array:
        portmanteau = _portmanteau(residuals, varies, self.lags)
        return jnp.stack([portmanteau, _missing_lag(coef, X, residuals)])


@jax.jit
@full_precision
def _missing_lag(coef: CP, X: Array, residuals: Array) -> Array:
    """The squared canonical correlations of `A'e_t` with `f_(t-1)`, given `f_t`, summed."""
    A = khatri_rao([jnp.ones_like(coef.weights)[None], *coef.factors[: residuals.ndim - 1]])
    errors, F = residuals.reshape(len(X), -1)[1:] @ A, factor_series(coef, X)
    constant = jnp.ones_like(F[1:, :1])
    earlier = jnp.linalg.qr(jnp.hstack([constant, F[1:], F[:-1]]))[0][:, 1 + coef.rank :]
    # Past the size of the response, the columns of `errors` repeat each other.
    directions = jnp.linalg.qr(errors)[0][:, : len(A)]
    return jnp.sum((earlier.T @ directions) ** 2)


@functools.partial(jax.jit, static_argnames="lags")
@full_precision
def _portmanteau(residuals: Array, varies: Array, lags: int) -> Array:
    """`sum_lag sum_(s != t) (e_s'e_t)(e_(s-lag)'e_(t-lag))`, for series of unit length."""
    errors = residuals.reshape(len(residuals), -1)
    errors = errors - errors.mean(axis=0, keepdims=True)
    length = jnp.linalg.norm(errors, axis=0, keepdims=True)
    errors = jnp.where(varies.reshape(1, -1) & (length > 0), errors / length, 0)
    squares, total = jnp.sum(errors**2, axis=1), jnp.zeros((), errors.dtype)
    # The same sum runs over pairs of times or over pairs of series: take the fewer.
    products = errors @ errors.T if errors.shape[1] * lags > len(errors) else None
    for lag in range(1, lags + 1):
        if products is None:
            total += jnp.sum((errors[lag:].T @ errors[:-lag]) ** 2)
        else:
            total += jnp.sum(products[lag:, lag:] * products[:-lag, :-lag])
        total -= squares[lag:] @ squares[:-lag]
    return total
