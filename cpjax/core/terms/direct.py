"""The sparse direct term, refitted by accelerated proximal gradient steps (FISTA)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import Values, flatten, ratio
from cpjax.core.precision import full_precision
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.term import Labelled, ModelAxes, Term
from cpjax.core.terms.weighted import WeightedData

_STEPS = 30  # The other terms move between sweeps, so more would be wasted.


class _DirectFields(NamedTuple):
    coef: Values


class Direct(_DirectFields, Term):
    """`<S, X_t>` with a sparse `S`: the few links that no factor carries.

    Attributes:
        coef: Shape `(p..., q...)`.
    """

    @full_precision
    def predict(self, X: Values) -> Values:
        """The term at each row of `X`, shape `(n, q...)`."""
        flat = flatten(X)
        fitted = flat @ self.coef.reshape(-1, flat.shape[1]).T
        return fitted.reshape((len(X), *self.coef.shape[: 1 - X.ndim]))

    def at_lag(self, index: int) -> "Direct":
        """The term of an autoregression on one of its lags. An odd order has a lag mode."""
        return Direct(self.coef[..., index]) if self.coef.ndim % 2 else self

    def apply(self, rows: Values, lag: int | None) -> Values:
        return (self if lag is None else self.at_lag(lag)).predict(rows)

    @full_precision
    def adjoint(self, E: Values, lag: int | None = None) -> Values:
        """The transpose of `predict`, at each row of `E`, shape `(n, p...)`; or that of one lag."""
        coef, flat = (self if lag is None else self.at_lag(lag)).coef, flatten(E)
        pulled = flat @ coef.reshape(flat.shape[1], -1)
        return pulled.reshape((len(E), *coef.shape[E.ndim - 1 :]))

    def labelled(self, axes: ModelAxes) -> Labelled:
        return {"direct": (self.coef, [*axes.response, *axes.predictor])}

    def feasible(self, data: WeightedData, penalties: Penalties) -> "Direct":
        free = data.panel.active.reshape(-1, 1) & _usable(data, penalties)[None]
        return Direct(jnp.where(free.reshape(data.shape), self.coef, 0))

    def penalty(self, data: WeightedData, penalties: Penalties) -> Array:
        return 2 * strength(penalties.direct, data.target) * jnp.sum(jnp.abs(self.coef))

    def update(
        self, residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple["Direct", Array]:
        return _refit(self, residuals, data, penalties)


def lay_out(data: WeightedData) -> tuple[Array, Array]:
    """The flat predictors net of the regressors, and a safe step for each, whatever its units."""
    design = data.columns.net_rows(data.view.dense().reshape(data.view.size, -1)).T
    weighed = design * jnp.sqrt(data.weights.rows)[:, None]
    energy = jnp.sum(weighed**2, axis=0)
    unit = ratio(weighed, jnp.sqrt(energy)[None])
    gram = unit.T @ unit if unit.shape[1] <= len(unit) else unit @ unit.T
    return design, ratio(jnp.ones_like(energy), energy * linalg.eigvalsh(gram)[-1])


def _usable(data: WeightedData, penalties: Penalties) -> Array:
    """Which of the flat predictors the term may use."""
    lags = max(len(data.spec.lags), 1)
    return jnp.tile(allowed(penalties.direct_lags, lags), data.view.size // lags)


def _refit(
    term: Direct, E: Array, data: WeightedData, penalties: Penalties
) -> tuple[Direct, Array]:
    design, weights = data.direct_design, data.weights
    assert design is not None and data.direct_rates is not None
    curvature = weights.cells.reshape(-1, 1)
    for spectrum in weights.spectra:
        curvature = curvature * jnp.max(spectrum.values)
    rates = ratio(jnp.where(_usable(data, penalties), data.direct_rates, 0)[None], curvature)
    threshold = rates * strength(penalties.direct, E)
    start = term.coef.reshape(rates.shape)

    def residuals(coef: Array) -> Array:
        return E - (design @ (coef - start).T).reshape(E.shape)

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, ahead, age = state
        moved = ahead + rates * (flatten(weights.weigh(residuals(ahead))).T @ design)
        new = moved - jnp.clip(moved, -threshold, threshold)
        return new, new + age / (age + 3) * (new - coef), age + 1

    coef = jax.lax.fori_loop(0, _STEPS, advance, (start, start, jnp.zeros((), E.dtype)))[0]
    return Direct(coef.reshape(term.coef.shape)), residuals(coef)
