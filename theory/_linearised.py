"""The errors of the estimator, linearised at the true coefficient.

With `J` the Jacobian of `vec(B)` and `M` the predictors' summed outer product, let `G = J'J`,
`H = J'(I (x) M)J` and `S = J'(Sigma_e (x) M)J`. Least squares has the covariance `H^-1 S H^-1`,
and weighted least squares the inverse of `J'(Sigma_e^-1 (x) M)J`. A ridge adds the diagonal blocks
of `G` to `H`. To first order `M` is its expectation; in a finite sample it is drawn.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg, sandwich
from cpjax.core.covariance import NoiseCov, covariance_form, eigenvalue_range, weighted_gram
from cpjax.core.cp import CP, gram, normalize
from cpjax.core.envelope import refuse_derivative
from theory import _predictors
from theory._calls import Numbers
from theory._setting import Setting

_REGRESSORS = {
    "predictor_cov": _predictors.independent,
    "ar": _predictors.persistent,
    "X": _predictors.observed,
}


class DetailedError(NamedTuple):
    """The errors of a ridge fit or of a finite sample, each shaped like `T` and `ridge` together.

    Attributes:
        estimation: The root mean square of `|Bhat - B|_F`, which is `sqrt(bias**2 + variance)`.
        prediction: The mean of `sum_t |<Bhat - B, X_t>|^2 / T`, a squared error.
        bias: The Frobenius norm of the shrinkage: 0 without a ridge.
        variance: The part of the mean square that is due to the noise.
        estimation_mcse: The Monte Carlo standard error of `estimation`: 0 to first order.
        prediction_mcse: That of `prediction`.
    """

    estimation: Numbers
    prediction: Numbers
    bias: Numbers
    variance: Numbers
    estimation_mcse: Numbers
    prediction_mcse: Numbers


class Linearised:
    """What the errors of a `Setting` share at every `T` and ridge.

    Attributes:
        coef: The coefficient, with unit loadings.
        parameters: The free predictor parameters of one component.
        noise: The largest eigenvalue of the noise's covariance.
    """

    def __init__(self, setting: Setting) -> None:
        if setting.samples:
            setting = refuse_derivative(setting, _NO_DERIVATIVE)
        order, noise_cov = setting.order, setting.noise_cov
        units, lengths = zip(*map(normalize, setting.coef.factors), strict=True)
        coef = self.coef = CP(math.prod(lengths, start=setting.coef.weights), units)
        free = sandwich.projectors(coef, setting.levels)
        self._setting, self._free = setting, free[order:]
        self.parameters = jnp.round(1 + sum(jnp.trace(each[0]) for each in self._free))
        if setting.source == "tar":
            self._process = _predictors.own_past(coef, self._free, noise_cov)
        else:
            self._process = _REGRESSORS[setting.source](
                units[order:], self._free, setting.predictors
            )

        shape, response = coef.shape[:order], sandwich.response_tangents(coef, free, order)
        scalar = covariance_form(noise_cov, shape) == "scalar"
        extremes = eigenvalue_range(noise_cov, shape).astype(coef.weights.dtype)
        self.noise = extremes[1] if scalar else jax.lax.stop_gradient(extremes[1])
        self._valid = jnp.all(coef.weights != 0) & (extremes[0] > 0) & self._process.valid
        self._metric, self._response = gram(sandwich.tangents(units, free)), gram(response)
        self._efficient, self._weights = scalar or setting.weighted, None
        self._noise_gram = self.noise * self._response
        if not self._efficient:
            self._noise_gram = weighted_gram(noise_cov, response)
        elif not scalar:
            self._weights = self.noise * weighted_gram(_inverse(noise_cov, shape), response)

    def errors(self, T: Array, ridge: Array | None = None) -> DetailedError:
        """The errors at one `T` and ridge. A sample too short for a finite mean gives infinity."""
        setting = self._setting
        if not setting.samples:
            found = self._squares(jnp.sqrt(T) * self._process.expected, ridge)
            spread = jnp.zeros(2, T.dtype)
        else:
            T, ridge = refuse_derivative((T, ridge), _NO_DERIVATIVE)
            draws = jax.lax.map(
                lambda key: self._squares(self._process.sample(key, T, setting.intercept), ridge),
                jax.random.split(setting.key, setting.samples),
            )
            # An inverse Wishart matrix has a mean only with two rows to spare.
            short = (setting.intercept + self.parameters + 2 > T) & (ridge is None or ridge == 0)
            failed = short | jnp.isnan(draws).any()
            found = jnp.where(failed, jnp.array([0, jnp.inf, jnp.inf], T.dtype), draws.mean(0))
            totals = jnp.stack([draws[:, 0] + draws[:, 1], draws[:, 2]])
            spread = jnp.std(totals, axis=1, ddof=1) / math.sqrt(setting.samples)
            spread = jnp.where(failed, jnp.nan, spread)
        valid = self._valid & (T > 0) & (ridge is None or ridge >= 0) & (found[1] >= 0)
        bias, variance, prediction = jnp.where(valid, found, jnp.nan)
        estimation = jnp.sqrt(bias + variance)
        return DetailedError(
            estimation,
            prediction / T,
            jnp.where(bias == 0, 0, jnp.sqrt(jnp.where(bias == 0, 1, bias))),
            variance,
            spread[0] / (2 * estimation),
            spread[1] / T,
        )

    def _squares(self, scores: Array, ridge: Array | None) -> Array:
        """The squared bias, the variance and the summed prediction error, given the predictors."""
        penalty = 0.0 if ridge is None else ridge
        parts = sandwich.sandwich(scores, self._response, self._free, penalty, self._weights)
        meat = sandwich.meat(parts, self._noise_gram)
        if ridge is None and self._efficient:
            variance = self.noise * jnp.sum(self._metric * sandwich.covariance(parts, None))
        else:
            variance = jnp.sum(self._metric * sandwich.covariance(parts, meat))
        if ridge is None:
            return jnp.stack([jnp.zeros_like(variance), variance, jnp.sum(parts.inverse * meat)])
        white = ridge * sandwich.shrinkage(parts, self.coef.weights)
        bias, moments = sandwich.unwhitened(parts, white), sandwich.meat(parts, self._response)
        fitted = jnp.sum((parts.inverse @ moments) * (meat @ parts.inverse))
        return jnp.stack([bias @ self._metric @ bias, variance, white @ moments @ white + fitted])


_NO_DERIVATIVE = "A finite-sample prediction has no derivative: use finite_sample=False."


def _inverse(cov: NoiseCov, shape: tuple[int, ...]) -> NoiseCov:
    """The inverse of a covariance, in its own form."""
    if covariance_form(cov, shape) == "diagonal":
        return 1 / cov
    return jax.tree.map(lambda m: linalg.solve_positive(m, jnp.eye(len(m), dtype=m.dtype)), cov)
