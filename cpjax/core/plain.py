"""The paper's model as an objective: one CP term, by least squares on complete data."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.contractions import all_series, design, outer, squared_error
from cpjax.core.cp import CP
from cpjax.core.iterate import Iterate, Restrictions, Series, SparsityOrConstraints, restrictions
from cpjax.core.newton import gauss_newton
from cpjax.core.precision import floats
from cpjax.core.predictors import View, view
from cpjax.core.starts.two_stage import Levels
from cpjax.core.updates import Projection, predictor_step, project, response_step


class PlainObjective(NamedTuple):
    """The data, laid out once for many sweeps. `descent.Objective` and `state.Searchable` say
    what its methods do."""

    X: View
    Y: View
    limits: Restrictions

    @property
    def is_adaptive(self) -> bool:
        return False

    @property
    def learns(self) -> bool:
        return False

    @property
    def levels(self) -> Levels:
        return self.limits.response.levels, self.limits.predictor.levels

    def with_limits(self, limits: Restrictions) -> "PlainObjective":
        return self._replace(limits=limits)

    def start_at(self, coef: CP) -> Iterate:
        """`coef` in the solver's form, made feasible."""
        return self.limits.feasible(self.limits.stacked(coef))

    def loss(self, point: Iterate) -> Array:
        return self._loss(point, all_series(self.X, point.predictor))

    def energy(self) -> Array:
        return jnp.sum(self.Y.values**2)

    def projection(self, point: Iterate) -> Projection:
        """What the predictor step needs."""
        return Projection(lambda *at: design(self.X, *at), *project(point.response, self.Y))

    def sweep(self, point: Iterate, newton: Array | None) -> tuple[Iterate, Array]:
        projection = self.projection(point)
        point = gauss_newton(point, projection, self.limits, newton)
        point, F = predictor_step(point, projection, self.limits)
        point = response_step(point, F, self.Y, self.limits)
        return point, self._loss(point, F)

    def extrapolated(self, point: Iterate) -> Iterate:
        return self.limits.extrapolated(point)

    def coordinates(self, point: Iterate, like: Iterate) -> tuple[list[Array], list[Array]]:
        return point.coordinates(like)

    def regression(self, point: Iterate, with_cp: Array | bool) -> tuple[View, View]:
        G = jnp.where(with_cp, 0, point.weights)[:, None] * all_series(self.X, point.predictor)
        fitted = outer(point.response, self.Y.dims).T @ self.Y.spread(G, 0)
        residuals = self.Y.values - fitted.reshape(self.Y.values.shape)
        return self.X, dataclasses.replace(self.Y, values=residuals)

    def components(self, point: Iterate) -> Iterate:
        return point

    def with_components(self, point: Iterate, iterate: Iterate) -> Iterate:
        return self.limits.feasible(iterate)

    def _loss(self, point: Iterate, F: Series) -> Array:
        error = squared_error(point.response, point.weights[:, None] * F, self.Y)
        return error + self.limits.penalty(point)


def pose(
    X: View, Y: View, sparsity: SparsityOrConstraints, ridge: ArrayLike, scale: ArrayLike
) -> PlainObjective:
    """The regression of one view on another, whose predictors were divided by `scale`."""
    ridge = jnp.asarray(ridge).astype(X.values.dtype) / scale / scale
    return PlainObjective(X, Y, restrictions((Y.dims, X.dims), sparsity, ridge, scale * scale))


def as_given(
    X: Array, Y: Array, sparsity: SparsityOrConstraints, ridge: ArrayLike
) -> PlainObjective:
    """The regression of `Y` on `X`, as they are."""
    X, Y = floats((X, Y))
    return pose(view(X), view(Y), sparsity, ridge, 1.0)
