"""Data for weighted least squares with fixed weights and predictors, laid out for many sweeps.

The regressors are concentrated out: residuals are always net of their best fit. So no other term
has to trade with an intercept or a season, which is where updates in turn would crawl. Their ridge
takes the form of `k` rows after the sample's, in which the data are zero.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Values, flatten
from cpjax.core.predictors import View, lagged_values
from cpjax.core.terms.options import Spec
from cpjax.core.terms.panel import Panel
from cpjax.core.terms.regressors import Regressors
from cpjax.core.terms.small import inverses, times
from cpjax.core.terms.weights import Weights


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Columns:
    """Least squares on the regressors' columns.

    Attributes:
        values: Shape `(n + k, k)`, the ridge's rows included.
        inverse: The inverse Gram matrix of each series, or the one that all share.
        solver: Shape `(k, n + k)`: from a series without gaps to its coefficients.
    """

    values: Array
    inverse: Array
    solver: Array

    def fit(self, E: Array, weights: Weights) -> Regressors:
        """Each series' regression on the columns. Weights across series do not change it."""
        if weights.observed is None:
            coef = self.solver @ flatten(E)
        else:
            moments = (self.values.T * weights.rows[None]) @ flatten(weights.mask(E))
            coef = times(self.inverse, moments.T).T
        return Regressors(coef.reshape(len(coef), *E.shape[1:]))

    def net_rows(self, design: Array) -> Array:
        """A `(..., n)` design, net of the columns and with the ridge's rows: `(..., n + k)`.

        What the columns explain but for rounding error becomes exactly zero.
        """
        design = jnp.pad(design, [(0, 0)] * (design.ndim - 1) + [(0, len(self.solver))])
        flat = design.reshape(-1, design.shape[-1])
        net = flat - (flat @ self.solver.T) @ self.values.T
        left, whole = (jnp.sum(x * x, axis=1, keepdims=True) for x in (net, flat))
        return jnp.where(left < jnp.finfo(net.dtype).eps ** 1.5 * whole, 0, net).reshape(
            design.shape
        )


def columns_of(panel: Panel, weights: Weights, depth: int) -> Columns:
    """The `Columns` of a panel under these weights."""
    values = jnp.vstack([panel.columns[depth:], jnp.diag(jnp.sqrt(panel.column_ridge))])
    shared = weights._replace(observed=None).series_grams(values)
    if weights.observed is not None:
        shared = jnp.concatenate([shared, weights.series_grams(values)])
    inverse = inverses(shared)
    solver = inverse[0] @ (values.T * weights.rows[None])
    return Columns(values, inverse if weights.observed is None else inverse[1:], solver)


@dataclasses.dataclass(frozen=True)
class WeightedData:
    """What the block updates need.

    Attributes:
        spec: The model's form.
        panel: The sample.
        predictors: The centred series with its gaps filled, or a regression's `X`.
        view: The same, as the contractions read it.
        target: The centred responses, shape `(n + k, p...)`.
        weights: Those of `target`.
        columns: The regressors.
        trust: Shape `(T,)`: 1 for an ordinary row and 0 for a wild one.
        variance: The noise variance of each series, or under modewise noise their mean.
        own_grams: Each series' Gram matrix of its lags, shape `(p_y, L, L)`.
        own_scale: Each series' weighted mean square, the unit of its shrinkage.
        mode_grams: Each mode's Gram matrix of its lags, of side `lags * p_d`.
        direct_design: The flat predictors net of the columns, shape `(n + k, q_x)`.
        direct_rates: For each of those, a step that is safe when all move at once.
    """

    spec: Spec = dataclasses.field(metadata={"static": True})
    panel: Panel
    predictors: Array
    view: View
    target: Array
    weights: Weights
    columns: Columns
    trust: Array
    variance: Array
    own_grams: Array | None = None
    own_scale: Array | None = None
    mode_grams: tuple[Array, ...] = ()
    direct_design: Array | None = None
    direct_rates: Array | None = None

    @property
    def rows(self) -> int:
        """The number `n` of responses."""
        return len(self.predictors) - self.spec.depth

    @property
    def past(self) -> tuple[Array, ...]:
        """The lags of an autoregression, each `(n, p...)`."""
        return lagged_values(self.predictors, self.spec.lags)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the CP term."""
        return self.target.shape[1:] + self.view.dims

    def lag(self, index: Array) -> Array:
        """`past[index]`, for a traced index."""
        first = self.spec.depth - jnp.asarray(self.spec.lags)[index]
        return jax.lax.dynamic_slice_in_dim(self.predictors, first, self.rows)

    def pad(self, rows: Values) -> Array:
        """`(n, ...)` with the ridge's rows of zeros."""
        return jnp.pad(rows, [(0, len(self.target) - self.rows)] + [(0, 0)] * (rows.ndim - 1))

    def net(self, E: Array) -> Array:
        """`(n + k, p...)` less its fit on the regressors."""
        return E - self.columns.fit(E, self.weights).predict(self.columns.values)
