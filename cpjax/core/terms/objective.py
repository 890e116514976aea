"""A sum of terms as an objective, under weights and gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import flatten, mode_product, ratio, replace, total
from cpjax.core.contractions import all_series
from cpjax.core.cp import normalize
from cpjax.core.iterate import Iterate, Restrictions, widened
from cpjax.core.newton import gauss_newton
from cpjax.core.predictors import View
from cpjax.core.starts.two_stage import Levels
from cpjax.core.terms import low_rank
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Penalties
from cpjax.core.terms.preparation import refresh
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.term import Coefficients, Term
from cpjax.core.terms.weights import ModeWeights
from cpjax.core.updates import predictor_step


class JointPoint(NamedTuple):
    """The coefficients of all terms but the regressors, which are concentrated out."""

    cp: Iterate | None
    others: tuple[Coefficients, ...]


class JointObjective(NamedTuple):
    """`descent.Objective`, `state.Searchable` and `settling.Adaptive` say what its methods do.

    Attributes:
        problem: The data.
        penalties: Those of all terms.
        limits: Those of the CP term, as the updates read them.
        kinds: The model's terms, without their coefficients.
    """

    problem: Problem
    penalties: Penalties
    limits: Restrictions
    kinds: Terms

    @property
    def is_adaptive(self) -> bool:
        return self.problem.spec.adaptive

    @property
    def learns(self) -> bool:
        return self.is_adaptive or bool(self.kinds.others)

    @property
    def levels(self) -> Levels:
        # Whitening fills in a sparse loading, so it is cut down afterwards.
        response = None if self.problem.weights.spectra else self.limits.response.levels
        return response, self.limits.predictor.levels

    def with_limits(self, limits: Restrictions) -> "JointObjective":
        return self._replace(limits=limits)

    def terms(self, point: JointPoint) -> Terms:
        """`point` as a model without regressors."""
        cp = None if point.cp is None else self.limits.to_cp(point.cp)
        return self.kinds.with_others(self._others(point))._replace(cp=cp)

    def point(self, terms: Terms) -> JointPoint:
        """The inverse of `terms`."""
        cp = None if terms.cp is None else self.limits.stacked(terms.cp)
        return JointPoint(cp, tuple(term.coef for term in terms.others))

    def model(self, point: JointPoint) -> tuple[Terms, Array]:
        """`point` with its best regressors, for the data as they were given; and its residuals."""
        problem, terms = self.problem, self.terms(point)
        regressors, E = problem.evaluate(terms)
        # A series that is not active is forecast at its centre, whatever the terms say.
        Y = problem.panel.Y[problem.spec.depth :]
        E = jnp.where(problem.panel.active[None], E[: problem.rows], jnp.where(jnp.isnan(Y), 0, Y))
        return problem.uncentre(terms, regressors), E

    def feasible(self, point: JointPoint) -> JointPoint:
        """`point` cut down to what the penalties allow."""
        others = [term.feasible(self.problem, self.penalties) for term in self._others(point)]
        cp = None if point.cp is None else self._feasible_cp(point.cp)
        return JointPoint(cp, tuple(term.coef for term in others))

    def loss(self, point: JointPoint) -> Array:
        return self._loss(point, self._residuals(point)[0])

    def energy(self) -> Array:
        return jnp.sum(self.problem.target * self.problem.weights.weigh(self.problem.target))

    def sweep(self, point: JointPoint, newton: Array | None) -> tuple[JointPoint, Array]:
        problem, penalties, cp = self.problem, self.penalties, point.cp
        (E, signal), others = self._residuals(point), self._others(point)
        for place in range(len(others)):
            others[: place + 1], E = others[place].update_after(
                others[:place], E, problem, penalties
            )
        if cp is not None:
            target, usable = E + signal, low_rank.usable_entries(problem, penalties)
            projection = low_rank.projection(cp.response, target, problem, usable)
            cp = gauss_newton(cp, projection, self.limits, newton)
            cp, F = predictor_step(cp, projection, self.limits)
            cp = low_rank.response_step(cp, F, target, problem, self.limits)
            E = target - low_rank.fitted(cp, F, problem)
        point = JointPoint(cp, tuple(term.coef for term in others))
        return point, self._loss(point, problem.net(E))

    def extrapolated(self, point: JointPoint) -> JointPoint:
        return point if point.cp is None else point._replace(cp=self.limits.extrapolated(point.cp))

    def coordinates(self, point: JointPoint, like: JointPoint) -> tuple[list[Array], list[Array]]:
        sizes, turns = point.cp.coordinates(like.cp) if point.cp and like.cp else ([], [])
        return [0 * self.limits.ridge, *sizes, *jax.tree.leaves(point.others)], turns

    def regression(self, point: JointPoint, with_cp: Array | bool) -> tuple[View, View]:
        """Whitening each response mode keeps the CP form. A gap holds the CP term's own fit."""
        problem, weights, n = self.problem, self.problem.weights, self.problem.rows
        E, signal = self._residuals(point)
        Y = (
            jnp.where(weights.cells[None] > 0, weights.mask(E), 0) + jnp.where(with_cp, signal, 0)
        )[:n]
        for mode, spectrum in enumerate(self._whiteners()):
            Y = mode_product(Y, spectrum.power(0.5), mode)
        X, gain = problem.predictors, jnp.sqrt(weights.rows[:n])
        coefficients = problem.columns.solver[:, :n] @ flatten(X[problem.spec.depth :])
        X = jnp.moveaxis(X - (problem.panel.columns @ coefficients).reshape(X.shape), 0, -1)
        shifts = {"lags": problem.view.lags, "skip": problem.view.skip}
        return View(X, gain=gain, **shifts), View(jnp.moveaxis(Y, 0, -1), gain=gain)  # type: ignore[arg-type]

    def components(self, point: JointPoint) -> Iterate:
        assert point.cp is not None
        return self._whitened(point.cp, 0.5)

    def with_components(self, point: JointPoint, iterate: Iterate) -> JointPoint:
        return point._replace(cp=self._feasible_cp(self._whitened(iterate, -0.5)))

    def refreshed(self, point: JointPoint, pace: Array) -> "JointObjective":
        return self._replace(problem=refresh(self.problem, self.terms(point), pace))

    def moving(self) -> tuple[Array, ...]:
        return self.problem.predictors, self.problem.trust

    def change_from(self, earlier: "JointObjective") -> Array:
        def parts(problem: Problem) -> list[Array]:
            matrices = [spectrum.power(-1) for spectrum in problem.weights.spectra]
            return [problem.trust, problem.variance, problem.target, problem.predictors, *matrices]

        pairs = zip(parts(self.problem), parts(earlier.problem), strict=True)
        return total([ratio(jnp.sum((a - b) ** 2), jnp.sum(a**2)) for a, b in pairs])

    def _others(self, point: JointPoint) -> list[Term]:
        return list(map(Term.with_coef, self.kinds.others, point.others))

    def _residuals(self, point: JointPoint) -> tuple[Array, Array]:
        """The residuals, and the CP term's fit, both net of the regressors."""
        problem, E = self.problem, self.problem.target
        signal = jnp.zeros_like(E)
        if point.cp is not None:
            F = problem.columns.net_rows(all_series(problem.view, point.cp.predictor))
            signal = low_rank.fitted(point.cp, F, problem)
        if others := self._others(point):
            E -= problem.pad(total([term.fitted(problem) for term in others]))
        return problem.net(E - signal), signal

    def _loss(self, point: JointPoint, E: Array) -> Array:
        parts = [term.penalty(self.problem, self.penalties) for term in self._others(point)]
        parts += [] if point.cp is None else [self.limits.penalty(point.cp)]
        return total([jnp.sum(E * self.problem.weights.weigh(E)), *parts])

    def _feasible_cp(self, cp: Iterate) -> Iterate:
        usable = low_rank.usable_entries(self.problem, self.penalties)[:, None]
        kept = self.limits.feasible(cp._replace(predictor=jnp.where(usable, cp.predictor, 0)))
        # A loading whose lags are all barred keeps its direction, at no weight, for later use.
        barred = jnp.all(~usable | (cp.predictor == 0), axis=-1, keepdims=True)
        whole = normalize(cp.predictor, axis=-1)[0]
        return kept._replace(predictor=jnp.where(barred, whole, kept.predictor))

    def _whiteners(self) -> list[ModeWeights]:
        modes = 0 if self.problem.spec.noise == "scalar" else self.problem.target.ndim - 1
        return [self.problem.weights.of_mode(mode) for mode in range(modes)]

    def _whitened(self, cp: Iterate, exponent: float) -> Iterate:
        weights, response, predictor = cp
        for mode, spectrum in enumerate(self._whiteners()):
            turned = response[mode, :, : len(spectrum.values)] @ spectrum.power(exponent)
            unit, lengths = normalize(widened(turned, response.shape[2]), axis=1)
            weights, response = weights * lengths, replace(response, mode, unit)
        return Iterate(weights, response, predictor)
