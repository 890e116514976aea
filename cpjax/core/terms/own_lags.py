"""Own lags: each series on its own past, shrunk towards the mean over the series."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Values, by_row, flatten, ratio, total
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.small import inverses, times
from cpjax.core.terms.term import Labelled, ModelAxes, Step, Term, conjugate, step_of
from cpjax.core.terms.weighted import WeightedData

_COUPLED_STEPS = 3  # Where the weights do not couple the series, one step is exact.


class _OwnLagsFields(NamedTuple):
    coef: Values


class OwnLags(_OwnLagsFields, Term):
    """`sum_l coef[l] * Y_(t-l)`, cell by cell: each series on its own past.

    Attributes:
        coef: Shape `(L, p...)`, in the order of the model's lags.
    """

    def predict(self, past: Sequence[Values]) -> Values:
        """The term, from one `(n, p...)` array per lag."""
        return total([self.apply(rows, lag) for lag, rows in enumerate(past)])

    def apply(self, rows: Values, lag: int | None) -> Values:
        return self.coef[lag or 0][None] * rows

    def adjoint(self, errors: Values, lag: int | None = None) -> Values:
        return self.apply(errors, lag)

    def labelled(self, axes: ModelAxes) -> Labelled:
        return {"own_lags": (self.coef, [axes.lag, *axes.response])}

    def feasible(self, data: WeightedData, penalties: Penalties) -> "OwnLags":
        used = by_row(allowed(penalties.own_lags, len(self.coef)), self.coef)
        return OwnLags(jnp.where(used & data.panel.active[None], self.coef, 0))

    def penalty(self, data: WeightedData, penalties: Penalties) -> Array:
        ridge = own_ridge(data, penalties)[None]
        return jnp.sum(ridge * _unpooled(self.coef, ridge) ** 2)

    def penalty_slope(self, data: WeightedData, penalties: Penalties) -> Array:
        ridge = own_ridge(data, penalties)[None]
        return ridge * _unpooled(self.coef, ridge)

    def update(
        self, residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple["OwnLags", Array]:
        solve = newton_step(data, penalties)

        def propose(terms: Sequence[Term], weighed: Array) -> Step:
            slope = lag_products(weighed, data) - cast(
                Array, terms[0].penalty_slope(data, penalties)
            )
            return step_of(solve(slope), data)

        steps = _COUPLED_STEPS if data.weights.spectra else 1
        (coef,), residuals = conjugate([self], residuals, data, penalties, propose, steps)
        return self.with_coef(coef), residuals


def grams(data: WeightedData) -> tuple[Array, Array]:
    """Each series' Gram matrix of its lags net of the regressors, and its mean square."""
    weights, count = data.weights.uncoupled(), len(data.spec.lags)

    def products(index: Array) -> Array:
        return lag_products(weights.weigh(data.net(data.pad(data.lag(index)))), data)

    found = jax.lax.map(products, jnp.arange(count)).reshape(count, count, -1).transpose(2, 0, 1)
    found = (found + found.swapaxes(1, 2)) / 2
    counted = data.pad(jnp.ones_like(data.past[0])) * by_row(weights.rows, data.target)
    rows = jnp.sum(flatten(weights.mask(counted)), axis=0)
    scale = ratio(jnp.trace(found, axis1=1, axis2=2) / count, rows)
    # A series that the regressors explain has only rounding error left for its lags to fit.
    whole = (weights.cells * data.panel.spread).ravel()
    usable = (scale > 64 * jnp.finfo(scale.dtype).eps * whole) & data.panel.active.ravel()
    scale = jnp.where(usable, scale, 0).reshape(weights.cells.shape)
    return jnp.where(usable[:, None, None], found, 0), scale


def own_ridge(data: WeightedData, penalties: Penalties) -> Array:
    """The factor of each series' squared distance from the pooled coefficients."""
    scale = jnp.zeros_like(data.panel.spread) if data.own_scale is None else data.own_scale
    # Beyond this the series are pooled to half the digits, and the rest would be lost.
    most = data.rows * jnp.finfo(scale.dtype).eps ** -0.5
    return jnp.minimum(strength(penalties.own, scale), most) * scale


def lag_products(weighed: Array, data: WeightedData) -> Array:
    """`sum_t weighed_t * Y_(t-l)` for each lag, shape `(L, p...)`."""
    rows = weighed[: data.rows]
    indices = jnp.arange(len(data.spec.lags))
    return jax.lax.map(lambda index: jnp.sum(rows * data.lag(index), axis=0), indices)


def newton_step(data: WeightedData, penalties: Penalties) -> Callable[[Array], OwnLags]:
    """The Newton step of the series and of their pooled coefficients at once."""
    assert data.own_grams is not None
    used = allowed(penalties.own_lags, len(data.spec.lags))
    ridge = own_ridge(data, penalties).reshape(-1, 1, 1)
    grams = jnp.where((used[:, None] & used[None])[None], data.own_grams, 0)
    inverse = inverses(grams + ridge * jnp.diag(used.astype(grams.dtype))[None])
    pooled = jnp.tensordot(ridge * inverse, grams, axes=((0, 2), (0, 1)))
    pooled_inverse = inverses((pooled + pooled.T)[None] / 2)

    def solve(slope: Array) -> OwnLags:
        alone = times(inverse, flatten(slope).T)
        together = times(pooled_inverse, jnp.sum(ridge[:, 0] * alone, axis=0, keepdims=True))
        return OwnLags((alone + times(inverse, ridge[:, 0] * together)).T.reshape(slope.shape))

    return solve


def _unpooled(coef: Values, ridge: Array) -> Array:
    return jnp.asarray(coef) - by_row(
        ratio(jnp.sum(flatten(coef * ridge), axis=1), jnp.sum(ridge)), coef
    )
