"""A test for autocorrelation in the residuals, for any number of series."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.checks import choice, integer
from cpjax.core import CP, factor_series, khatri_rao, linalg
from cpjax.core.precision import full_precision
from cpjax.core.terms import lagged_values
from cpjax.inference.checks import double_precision, require_sound
from cpjax.inference.refits import Refit, refit
from cpjax.inference.residuals import Residuals
from cpjax.models.algebra import in_float64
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
    vectorize: bool | None = None,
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
        vectorize: As in `bootstrap`.

    Raises:
        ValueError: If the fit is not identified, or not stationary.
    """
    model = model_of(fit)
    require_sound(model)
    choice(method, "method", ("permutation", "wild"))
    residuals = Residuals.of(model)
    if integer(lags, "lags") > (rows := len(residuals.values)) - 2:
        raise ValueError(f"lags is {lags}, for {rows} residuals: pass fewer lags.")
    if not residuals.seen.any():
        raise ValueError("Y is constant, so there is no noise to test: fit series that vary.")
    # A constant series has only rounding error left, which standardising would blow up.
    roots = np.einsum("t,t...->t...", np.sqrt(residuals.weights), residuals.seen)
    measure = _Statistics(int(lags), model.sample.lag_list)
    null, _ = refit(model, method, integer(draws, "draws"), seed, vectorize, measure, roots)
    with double_precision():
        fitted = Refit(in_float64(model.terms), *map(jnp.asarray, (model.filled, residuals.values)))
        observed = np.asarray(measure(fitted, roots))
    # The data are scaled along with the draws, which keeps all of them exchangeable.
    pooled = np.vstack([observed, null])
    spread = pooled.std(axis=0)
    extremity = np.max((pooled - pooled.mean(axis=0)) / np.where(spread > 0, spread, 1), axis=1)
    return Whiteness(float(observed[0]), float(np.mean(extremity >= extremity[0])))


@dataclasses.dataclass(frozen=True)
class _Statistics:
    lags: int
    model_lags: tuple[int, ...]

    def __call__(self, found: Refit, roots: Array | np.ndarray) -> Array:
        residuals, coef = found.residuals * roots, found.terms.cp
        portmanteau = _portmanteau(residuals, roots != 0, self.lags)
        if coef is None:
            return portmanteau[None]
        return jnp.stack([portmanteau, _missing_lag(coef, found.X, residuals, self.model_lags)])


@functools.partial(jax.jit, static_argnames="lags")
@full_precision
def _missing_lag(coef: CP, X: Array, residuals: Array, lags: tuple[int, ...]) -> Array:
    """The squared canonical correlations of `A'e_t` with `f_(t-1)`, given `f_t`, summed."""
    if lags:
        X = jnp.stack(lagged_values(X, lags), axis=-1) if len(lags) > 1 else X[: -lags[0]]
    A = khatri_rao([jnp.ones_like(coef.weights)[None], *coef.factors[: residuals.ndim - 1]])
    errors, F = residuals.reshape(len(X), -1)[1:] @ A, factor_series(coef, X)
    constant = jnp.ones_like(F[1:, :1])
    earlier = linalg.qr(jnp.hstack([constant, F[1:], F[:-1]]))[0][:, 1 + coef.rank :]
    # Past the size of the response, the columns of `errors` repeat each other.
    directions = linalg.qr(errors)[0][:, : len(A)]
    return jnp.sum((earlier.T @ directions) ** 2)


@functools.partial(jax.jit, static_argnames="lags")
@full_precision
def _portmanteau(residuals: Array, seen: Array, lags: int) -> Array:
    """`sum_lag sum_(s != t) (e_s'e_t)(e_(s-lag)'e_(t-lag))`, for series of unit length."""
    errors, seen = residuals.reshape(len(residuals), -1), seen.reshape(len(seen), -1)
    errors = jnp.where(seen, errors - errors.mean(axis=0, keepdims=True, where=seen), 0)
    length = jnp.linalg.norm(errors, axis=0, keepdims=True)
    errors = jnp.where(length > 0, errors / length, 0)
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
