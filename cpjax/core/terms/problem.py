"""The weighted data, with what a whole model leaves of them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import by_row
from cpjax.core.terms.model import Terms
from cpjax.core.terms.regressors import Regressors
from cpjax.core.terms.weighted import WeightedData


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(WeightedData):
    """The data, laid out for many sweeps. `prepare` makes one, and `refresh` updates it."""

    def signal(self, terms: Terms, predictors: Array) -> Array:
        """The operator at each row of `predictors`, for every series, be it active or not."""
        terms = terms._replace(active=None, regressors=Regressors(self.target[:1]))
        if self.spec.lags:
            return terms.apply_series(predictors, self.spec.lags)
        return terms.apply(predictors)

    def evaluate(self, terms: Terms) -> tuple[Regressors, Array]:
        """The best regressors of the centred data beside these terms, and the residuals."""
        E = self.target - self.pad(self.signal(terms, self.predictors))
        regressors = self.columns.fit(E, self.weights)
        return regressors, E - regressors.predict(self.columns.values)

    def uncentre(self, terms: Terms, centred: Regressors) -> Terms:
        """`terms` with regressors for the data as they were given."""
        panel = self.panel
        still = jnp.broadcast_to(panel.x_centre, (self.spec.depth + 1, *panel.x_centre.shape))
        shift = panel.centre - jnp.where(panel.active, self.signal(terms, still)[0], 0)
        first = by_row(jnp.arange(len(centred.coef)) == 0, centred.coef)
        coef = jnp.where(panel.active[None], centred.coef, 0) + jnp.where(first, shift[None], 0)
        return terms._replace(regressors=Regressors(coef), active=panel.active)
