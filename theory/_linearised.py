"""The errors of the estimator, linearised at the true coefficient.

With `J` the Jacobian of `vec(B)` and `M` the predictors' summed outer product, let `G = J'J`,
`H = J'(I (x) M)J` and `S = J'(Sigma_e (x) M)J`. Least squares has the covariance `H^-1 S H^-1`,
and weighted least squares the inverse of `J'(Sigma_e^-1 (x) M)J`. A ridge adds the diagonal blocks
of `G` to `H`. To first order `M` is its expectation; in a finite sample it is drawn.
"""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import linalg, sandwich
from cpjax.core.covariance import covariance_form, eigenvalue_range, weighted_gram
from cpjax.core.cp import gram, unit_loadings
from theory import _predictors
from theory._averaging import Accuracy, Linearisation, Signal, curvature_factor, precision
from theory._maxima import series_variances
from theory._setting import Setting
from theory._support import Support, everywhere

NOT_IDENTIFIED = (
    "coef is not locally identified: a component is zero, the others can undo a change in it, or "
    "the predictors do not vary enough to show it. Use a lower rank."
)
_REGRESSORS = {
    "predictor_cov": _predictors.independent,
    "ar": _predictors.persistent,
    "X": _predictors.observed,
}


class Linearised(Linearisation):
    """The paper's model, at the cost of its rank.

    Attributes:
        coef: The coefficient, with unit loadings.
        noise: The largest eigenvalue of the noise's covariance.
    """

    def __init__(self, setting: Setting) -> None:
        if (side := sandwich.coordinates(setting.coef)) > sandwich.MAX_COORDINATES:
            raise ValueError(
                f"coef has {side} weights and loadings, above the limit of "
                f"{sandwich.MAX_COORDINATES} for the sharp prediction: use a lower rank."
            )
        super().__init__(setting)
        setting = self._setting
        order, noise_cov = setting.order, setting.noise_cov
        coef = self.coef = unit_loadings(setting.coef)
        units = coef.factors
        free = sandwich.projectors(coef, setting.levels)
        self._free = free[order:]
        self.parameters = jnp.round(1 + sum(jnp.trace(each[0]) for each in self._free))
        selects = setting.samples and any(level is not None for level in setting.levels)
        along = everywhere(coef) if selects else free
        if setting.source == "tar":
            self._process = _predictors.own_past(coef, along[order:], noise_cov)
        else:
            regressors, given = _REGRESSORS[setting.source], cast(Array, setting.predictors)
            self._process = regressors(units[order:], along[order:], given)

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

    def signal(self) -> Signal:
        rank, parts = self.coef.rank, self._parts(self._on_support(self._process.expected), None)
        blocks = self._blocks(parts.inverse)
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
        inverse = precision(noise_cov, self.coef.shape[:order])
        return plain, self.noise * weighted_gram(inverse, tangents), self.noise * plain

    def _squares(self, key: Array | None, T: Array, ridge: Array | None) -> Array:
        if key is None:
            return self._given(self._parts(jnp.sqrt(T) * self._process.expected, ridge), ridge)
        parts, _, gaps, moments = self._sample(key, T, ridge)
        return (
            self._given(parts, ridge).at[1:].add(jnp.stack([gaps.sum(), jnp.vdot(gaps, moments)]))
        )

    def _accuracy(self, key: Array, T: Array, ridge: Array | None) -> Accuracy:
        setting, coef = self._setting, self.coef
        parts, mean, gaps, moments = self._sample(key, T, ridge)
        meat = sandwich.meat(parts, self._noise_gram)
        squares = parts.inverse @ meat @ parts.inverse
        if ridge is not None:
            bias = ridge * sandwich.shrinkage(parts, coef.weights)
            squares += jnp.outer(bias, bias)

        # A coordinate is the weight times a loading's change, which is its angle to first order.
        blocks = self._blocks(sandwich.covariance(parts, meat))
        changes = blocks[:, 1:, 1:] / coef.weights[:, None, None] ** 2
        entries = jnp.einsum("rii->ri", changes) + gaps / coef.weights[:, None] ** 2
        modes = jnp.asarray(np.repeat(np.eye(len(coef.shape)), coef.shape, axis=0), T.dtype)
        angles, factor = entries @ modes, curvature_factor(entries @ modes)
        own, total = angles @ modes.T, angles.sum(axis=1, keepdims=True)
        # To second order a loading also moves along itself, since it keeps its length.
        along = jnp.einsum("rij,im,jm,km->rk", changes**2, modes, modes, modes) / 2
        entries = entries * (1 + total - own) + jnp.vstack(coef.factors).T ** 2 * along / (1 + own)

        def squared_error(scores: Array) -> Array:
            """The summed squared error of the predictions at the rows that these stand for."""
            kept = np.r_[0, 1 + sum(coef.shape[: setting.order]) : blocks.shape[1]]
            scores = self._on_support(scores).reshape(len(scores), coef.rank, -1)
            white = jnp.einsum("nri,rij->nrj", scores, parts.unwhiten[:, kept][:, :, kept])
            products = squares * sandwich.meat(parts._replace(scores=white), self._response)
            return factor @ products.reshape(coef.rank, -1).sum(axis=1)

        noise = series_variances(setting.noise_cov, coef.shape[: setting.order], T).sum()
        return Accuracy(
            squared_error(self._process.expected) + jnp.vdot(gaps, moments) / T,
            setting.intercept * noise / T + squared_error(mean[None]),
            jnp.hstack([blocks[:, 0, :1], entries / (1 + own)]),
            total[:, 0],
        )

    def _sample(
        self, key: Array, T: Array, ridge: Array | None
    ) -> tuple[sandwich.Sandwich, Array, Array, Array]:
        """A sample's sandwich and mean, and the two results of `Support.excess`."""
        rows_key, support_key = jax.random.split(key)
        scores, mean = self._process.sample(rows_key, T, self._setting.intercept)
        parts = self._parts(self._on_support(scores), ridge)
        if self._support is None:
            nothing = jnp.zeros((self.coef.rank, sum(self.coef.shape)), T.dtype)
            return parts, mean, nothing, nothing
        penalty = jnp.zeros_like(T) if ridge is None else ridge
        return parts, mean, *self._support.excess(support_key, scores, parts, penalty)

    def _on_support(self, scores: Array) -> Array:
        return scores if self._support is None else self._support.restrict(scores)

    def _blocks(self, matrix: Array) -> Array:
        """Each component's block on the diagonal."""
        rank = self.coef.rank
        return jnp.einsum("rirj->rij", matrix.reshape([rank, len(matrix) // rank] * 2))

    def _parts(self, scores: Array, ridge: Array | None) -> sandwich.Sandwich:
        penalty = 0.0 if ridge is None else ridge
        return sandwich.sandwich(scores, self._response, self._free, penalty, self._weights)

    def _given(self, parts: sandwich.Sandwich, ridge: Array | None) -> Array:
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
