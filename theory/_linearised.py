"""The errors of the estimator, linearised at the true coefficient.

With `J` the Jacobian of `vec(B)` and `M` the predictors' summed outer product, let `G = J'J`,
`H = J'(I (x) M)J` and `S = J'(Sigma_e (x) M)J`. Least squares has the covariance `H^-1 S H^-1`,
and weighted least squares the inverse of `J'(Sigma_e^-1 (x) M)J`. A ridge adds the diagonal blocks
of `G` to `H`. To first order `M` is its expectation; in a finite sample it is drawn.
"""

import math
from collections.abc import Sequence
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
from theory._support import Support, everywhere

NOT_IDENTIFIED = (
    "coef is not locally identified: a component is zero, the others can undo a change in it, or "
    "the predictors do not vary enough to show it. Use a lower rank."
)
_NO_DERIVATIVE = "A finite-sample prediction has no derivative: use finite_sample=False."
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


class Signal(NamedTuple):
    """How each component stands against the noise. A weighted fit sees it against white noise.

    Attributes:
        weights: The size of its weight.
        variance: That of its factor series, less the share that the other components can absorb.
        noise: The variance of the noise along its response loadings.
    """

    weights: Numbers
    variance: Numbers
    noise: Numbers


class Linearised:
    """What the errors of a `Setting` share at every `T` and ridge.

    Attributes:
        coef: The coefficient, with unit loadings.
        parameters: The free predictor parameters of one component.
        noise: The largest eigenvalue of the noise's covariance.
    """

    def __init__(self, setting: Setting) -> None:
        if (side := sandwich.coordinates(setting.coef)) > sandwich.MAX_COORDINATES:
            raise ValueError(
                f"coef has {side} weights and loadings, above the limit of "
                f"{sandwich.MAX_COORDINATES} for the sharp prediction: use a lower rank."
            )
        if setting.samples:
            setting = refuse_derivative(setting, _NO_DERIVATIVE)
        order, noise_cov = setting.order, setting.noise_cov
        units, lengths = zip(*map(normalize, setting.coef.factors), strict=True)
        coef = self.coef = CP(math.prod(lengths, start=setting.coef.weights), units)
        free = sandwich.projectors(coef, setting.levels)
        self._setting, self._free = setting, free[order:]
        self.parameters = jnp.round(1 + sum(jnp.trace(each[0]) for each in self._free))
        selects = setting.samples and any(level is not None for level in setting.levels)
        along = everywhere(coef) if selects else free
        if setting.source == "tar":
            self._process = _predictors.own_past(coef, along[order:], noise_cov)
        else:
            regressors = _REGRESSORS[setting.source]
            self._process = regressors(units[order:], along[order:], setting.predictors)

        extremes = eigenvalue_range(noise_cov, coef.shape[:order]).astype(coef.weights.dtype)
        self._valid = jnp.all(coef.weights != 0) & (extremes[0] > 0) & self._process.valid
        self._scalar = covariance_form(noise_cov, coef.shape[:order]) == "scalar"
        # Unless it is the variance itself, it only sets a scale that cancels.
        self.noise = extremes[1] if self._scalar else jax.lax.stop_gradient(extremes[1])
        self._metric = gram(sandwich.tangents(units, free))
        self._response, self._weights, self._noise_gram = self._response_grams(free)
        self._support = None
        if selects:
            plain, weights, noise = self._response_grams(along)
            weights = jnp.diag(plain if weights is None else weights)
            self._support = Support(coef, setting.levels, self._free, weights, jnp.diag(noise))

    def errors(self, T: Array, ridge: Array | None = None) -> DetailedError:
        """The errors at one `T` and ridge. A sample too short for a finite mean gives infinity."""
        setting = self._setting
        if setting.key is None:
            found = self._squares(self._parts(jnp.sqrt(T) * self._process.expected, ridge), ridge)
            spread = jnp.zeros(2, T.dtype)
        else:
            T, ridge = refuse_derivative((T, ridge), _NO_DERIVATIVE)
            keys = jax.random.split(setting.key, setting.samples)
            draws = jax.lax.map(lambda key: self._of_sample(key, T, ridge), keys)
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

    def signal(self) -> Signal:
        """Each component's strength in one row. It is NaN if the model is not identified."""
        rank, scores = self.coef.rank, self._process.expected
        parts = self._parts(
            scores if self._support is None else self._support.restrict(scores), None
        )
        blocks = jnp.einsum(
            "rirj->rij", parts.inverse.reshape([rank, len(parts.inverse) // rank] * 2)
        )
        # A block of the inverse is the inverse of what is left of H once the others are fitted.
        first = jnp.zeros_like(blocks[..., :1]).at[:, 0].set(1)
        variance = linalg.solve_positive(blocks, first)[:, 0, 0] / parts.unwhiten[:, 0, 0] ** 2
        noise = jnp.diag(self._noise_gram).reshape(rank, -1)[:, 0]
        if self._setting.weighted:
            variance, noise = variance / noise, jnp.ones_like(noise)
        valid = self._process.valid & parts.informative & parts.distinct
        return Signal(jnp.abs(self.coef.weights), jnp.where(valid, variance, jnp.nan), noise)

    def _response_grams(self, projectors: Sequence[Array]) -> tuple[Array, Array | None, Array]:
        """The response tangents' Gram matrices: plain, weighted, and in the whitened noise."""
        order, noise_cov = self._setting.order, self._setting.noise_cov
        tangents = sandwich.response_tangents(self.coef, projectors, order)
        plain = gram(tangents)
        if self._scalar:
            return plain, None, self.noise * plain
        if not self._setting.weighted:
            return plain, None, weighted_gram(noise_cov, tangents)
        inverse = _inverse(noise_cov, self.coef.shape[:order])
        return plain, self.noise * weighted_gram(inverse, tangents), self.noise * plain

    def _of_sample(self, key: Array, T: Array, ridge: Array | None) -> Array:
        rows_key, support_key = jax.random.split(key)
        scores = self._process.sample(rows_key, T, self._setting.intercept)
        if self._support is None:
            return self._squares(self._parts(scores, ridge), ridge)
        parts = self._parts(self._support.restrict(scores), ridge)
        penalty = jnp.zeros_like(T) if ridge is None else ridge
        excess = self._support.excess(support_key, scores, parts, penalty)
        return self._squares(parts, ridge).at[1:].add(excess)

    def _parts(self, scores: Array, ridge: Array | None) -> sandwich.Sandwich:
        penalty = 0.0 if ridge is None else ridge
        return sandwich.sandwich(scores, self._response, self._free, penalty, self._weights)

    def _squares(self, parts: sandwich.Sandwich, ridge: Array | None) -> Array:
        """The squared bias, the variance and the summed prediction error, given the predictors."""
        meat = sandwich.meat(parts, self._noise_gram)
        if ridge is None and (self._scalar or self._setting.weighted):
            variance = self.noise * jnp.sum(self._metric * sandwich.covariance(parts, None))
        else:
            variance = jnp.sum(self._metric * sandwich.covariance(parts, meat))
        if ridge is None:
            return jnp.stack([jnp.zeros_like(variance), variance, jnp.sum(parts.inverse * meat)])
        white = ridge * sandwich.shrinkage(parts, self.coef.weights)
        bias, moments = sandwich.unwhitened(parts, white), sandwich.meat(parts, self._response)
        fitted = jnp.sum((parts.inverse @ moments) * (meat @ parts.inverse))
        return jnp.stack([bias @ self._metric @ bias, variance, white @ moments @ white + fitted])


def _inverse(cov: NoiseCov, shape: tuple[int, ...]) -> NoiseCov:
    """The inverse of a covariance, in its own form."""
    if covariance_form(cov, shape) == "diagonal":
        return 1 / cov
    return jax.tree.map(lambda m: linalg.solve_positive(m, jnp.eye(len(m), dtype=m.dtype)), cov)
