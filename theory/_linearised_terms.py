"""The errors of a TAR with any terms, linearised at the truth.

It is the sandwich of `_linearised`, with `J` the Jacobian of the whole operator on past values,
which JAX takes of `Terms.apply_lags`. So no kind of term is written out here, but for the shrinkage
of own lags. A finite sample draws the noise along with the lags, since that is what biases an
autoregression's coefficients.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.core import linalg
from cpjax.core.covariance import CheckedCov, color
from cpjax.core.cp import khatri_rao, unit_loadings
from cpjax.core.terms import Terms
from theory import _predictors
from theory._averaging import Accuracy, Linearisation, Signal, curvature_factor, precision
from theory._maxima import series_variances
from theory._scores import times_covariance, whitener
from theory._setting import Setting, estimated

_AT_ONCE = 32
"""The columns of a Gram matrix that are computed side by side."""


class LinearisedTerms(Linearisation):
    """Any autoregression, at the cost of its dense companion matrix."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        setting = self._setting
        assert setting.terms is not None and setting.places is not None
        terms, self._lags = setting.terms, setting.lags
        self._cp, self._shape = unit_loadings(setting.coef), setting.coef.shape[: setting.order]
        self._terms = terms = terms._replace(cp=None if terms.cp is None else self._cp)
        self._truth, self._unravel = ravel_pytree((terms.cp, [term.coef for term in terms.others]))
        self._places = setting.places.astype(int)
        self._free = estimated(terms, setting.levels)[self._places].astype(self._truth.dtype)
        self._process = _predictors.all_series(setting.terms, self._lags, setting.noise_cov)
        self._valid = self._process.valid
        self._weights = precision(setting.noise_cov, self._shape) if setting.weighted else None

        size = len(self._lags) * math.prod(self._shape)
        self._metric = self._gram(jnp.eye(size, dtype=self._truth.dtype), None)
        # It spans the changes that move the operator, and so leaves out the CP term's gauge.
        self._basis = jax.lax.stop_gradient(_balanced_whitener(self._metric))
        self._moments = self._gram(self._process.expected, None)
        predictor = zip(
            self._cp.shape[setting.order :], setting.levels[setting.order :], strict=True
        )
        free = sum((dim if s is None else jnp.minimum(s, dim)) - 1 for dim, s in predictor)
        self.parameters = jnp.asarray(
            1 + free if self._cp.rank else len(self._lags), self._free.dtype
        )

    def signal(self) -> Signal:
        cp, places, moments = self._cp, self._places, self._moments
        if not cp.rank:
            return Signal(*[cp.weights] * 3)
        component = jnp.where(places < cp.rank * (1 + sum(cp.shape)), places % cp.rank, -1)

        def unexplained(r: Array) -> Array:
            others = (component != r).astype(moments.dtype)
            explained = moments[r] @ _balanced_whitener(moments * jnp.outer(others, others))
            return moments[r, r] - explained @ explained

        patterns = khatri_rao(cp.factors[: len(self._shape)]).T.reshape(-1, *self._shape)
        cov = self._weights if self._setting.weighted else self._setting.noise_cov
        along = jnp.sum(color(cov, patterns, transpose=True) ** 2, range(1, patterns.ndim))
        variance = jax.lax.map(unexplained, jnp.arange(cp.rank, dtype=places.dtype))
        if self._setting.weighted:
            variance, along = variance * along, jnp.ones_like(along)
        return Signal(jnp.abs(cp.weights), variance, along)

    def _squares(self, key: Array | None, T: Array, ridge: Array | None) -> Array:
        if key is not None:
            error, rows, _ = self._drawn(key, T)
            change = self._linear(rows)[0](error)
            squared = error @ self._metric @ error + self._second_order(error)[0].sum()
            return jnp.stack([0 * T, squared, jnp.sum(change**2)])
        rows, noise_cov = jnp.sqrt(T) * self._process.expected, self._setting.noise_cov
        # Noise that is weighted by the inverse of its covariance has that inverse for its own.
        meat = self._gram(rows, self._weights if self._setting.weighted else noise_cov)
        inverse, pull = self._bread(rows, T)
        bias, covariance = -inverse @ pull, inverse @ meat @ inverse
        fitted = bias @ self._moments @ bias + jnp.sum(self._moments * covariance)
        return jnp.stack(
            [bias @ self._metric @ bias, jnp.sum(self._metric * covariance), T * fitted]
        )

    def _accuracy(self, key: Array, T: Array, ridge: Array | None) -> Accuracy:
        error, _, mean = self._drawn(key, T)
        level = self._split(mean[None])[1] - self._linear(mean[None])[0](error)
        added, angles = self._second_order(error)
        anew = error @ self._moments @ error + added @ jnp.diag(self._moments)[: self._cp.rank]
        return Accuracy(anew, jnp.sum(level**2), 0 * angles, angles)

    def _second_order(self, error: Array) -> tuple[Array, Array]:
        """What each component's curvature adds to its squared error, and its summed angles."""
        pairs = zip((self._moved(error).cp or self._cp).factors, self._cp.factors, strict=True)
        squares = [jnp.sum(new**2, axis=0) - jnp.sum(new * old, axis=0) ** 2 for new, old in pairs]
        angles = jnp.maximum(jnp.stack(squares, axis=1), 0)
        total = angles.sum(axis=1)
        return (curvature_factor(angles) - 1) * self._cp.weights**2 * total, total

    def _drawn(self, key: Array, T: Array) -> tuple[Array, Array, Array]:
        """The linearised estimate's error in one sample, a root of that sample, and its mean."""
        rows, mean = self._process.sample(key, T, self._setting.intercept)
        # Where a long sample repeats its rows, their noise must not add up.
        noise = self._split(rows)[1] * jnp.sqrt(jnp.minimum(_predictors.MOST_ROWS / T, 1))
        inverse, pull = self._bread(rows, T)
        score = self._linear(rows)[1](times_covariance(self._weights, noise))
        return inverse @ (score - pull), rows, mean

    def _bread(self, rows: Array, T: Array) -> tuple[Array, Array]:
        """The inverse of the objective's Hessian, and the penalty's gradient, both halved."""
        weights = series_variances(self._weights, self._shape, T)
        squares = sum(jnp.sum(lag**2, axis=0) for lag in self._split(rows)[0]) / len(self._lags)
        factors = (self._setting.own_ridge * weights * squares / T).ravel()

        def penalty(change: Array) -> Array:
            if (own := self._moved(change).own) is None:
                return 0 * T
            coef = own.coef.reshape(len(own.coef), -1)
            pooled = coef @ factors / jnp.maximum(factors.sum(), jnp.finfo(T.dtype).tiny)
            return jnp.sum((coef - pooled[:, None]) ** 2 @ factors) / 2

        zero, basis = jnp.zeros_like(self._free), self._basis
        hessian = basis.T @ (self._gram(rows, self._weights) + jax.hessian(penalty)(zero)) @ basis
        hessian += jnp.diag(jnp.all(basis == 0, axis=0).astype(T.dtype))
        return basis @ linalg.solve_positive(hessian, basis.T), jax.grad(penalty)(zero)

    def _gram(self, rows: Array, cov: CheckedCov) -> Array:
        """`J'(cov (x) rows'rows)J`, a few columns at a time."""
        push, pull = self._linear(rows)
        units = jnp.eye(len(self._free), dtype=rows.dtype)
        return jax.lax.map(
            lambda x: pull(times_covariance(cov, push(x))), units, batch_size=_AT_ONCE
        )

    def _linear(self, rows: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """The map from a change in the coefficients to that in the predictions, and its adjoint."""
        past, zero = self._split(rows)[0], jnp.zeros_like(self._free)
        push = jax.linearize(lambda change: self._moved(change).apply_lags(past), zero)[1]
        return push, lambda errors: jax.linear_transpose(push, zero)(errors)[0]

    def _moved(self, change: Array) -> Terms:
        cp, coefs = self._unravel(self._truth.at[self._places].add(self._free * change))
        pairs = zip(self._terms.others, coefs, strict=True)
        return self._terms._replace(cp=cp).with_others([t.with_coef(coef) for t, coef in pairs])

    def _split(self, rows: Array) -> tuple[list[Array], Array]:
        """The lags that rows of the process hold, and the noise if they hold that too."""
        parts = list(rows.reshape(len(rows), -1, *self._shape).swapaxes(0, 1))
        return parts[: len(self._lags)], parts[-1]


def _balanced_whitener(gram: Array) -> Array:
    """`whitener`, whatever the units of the coordinates."""
    sizes = jnp.diag(gram)
    scale = jnp.where(sizes > 0, jnp.where(sizes > 0, sizes, 1) ** -0.5, 0)
    return scale[:, None] * whitener(gram * jnp.outer(scale, scale))
