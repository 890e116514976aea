"""Fits of recipes to some rows of a sample, by the joint estimator's own steps."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from cpjax.core import Status, canonical, terms
from cpjax.core.terms import Problem, State, Terms
from cpjax.models.diagnostics import not_finite
from cpjax.models.engine import padded_length
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.sample import Sample
from cpjax.runtime.compilation import compiler_options, host_scope
from cpjax.runtime.threads import raise_if_cancelled
from cpjax.selection.automatic.recipes import Layout, Recipe

Function = TypeVar("Function", bound=Callable[..., object])

# Recipes share their first row, and so their Gram matrices, if that costs them under this share.
_SPARE_ROWS = 0.05
# A series seen in under half the rows may never show some phases of a season. A ridge of this many
# rows keeps its curve near its mean there.
_SHORT_SERIES_RIDGE = 1.0
# How often a final fit re-estimates its noise. Gaps settle after one refill from a warm start.
_REFRESHES = 2


class Solver:
    """One layout's fits to one training set.

    Args:
        data: The standardised sample, with no calendar.
        layout: The model in which the recipes run.
        training: Whether each row of `y` is fitted.
        base: The options that are not tuned.
    """

    def __init__(self, data: Sample, layout: Layout, training: np.ndarray, base: Options) -> None:
        self.data, self.layout, self.training, self.base = data, layout, training, base
        self._prepared: tuple[object, Problem] | None = None

    def blank(self, recipe: Recipe) -> Terms:
        """A start for `recipe` that knows nothing of the data."""
        return self.layout.blank(recipe, self.data, self.base.seed)

    def solve(self, recipe: Recipe, start: Terms, sweeps: int, rounds: int = 1) -> State:
        """Go on from `start`. A new design's gaps, and any noise, are refreshed in each round."""
        raise_if_cancelled()
        design = recipe.calendar, self._first_row(recipe), recipe.noise
        penalties, tol = self._penalties(recipe), self._real(self.base.tol)

        def descend(start: Terms, problem: Problem, sweeps: int) -> State:
            return _jit(_descend)(self._bare(start), problem, penalties, tol, np.int32(sweeps))

        with host_scope(self.base.dtype == "float64"):
            if self._prepared is not None and self._prepared[0] == design:
                problem, is_stale = self._prepared[1], False
            else:
                self._prepared = None  # Its memory is free before the next one needs as much.
                problem = _jit(terms.prepare, 1)(*self._pose(recipe))
                if is_stale := problem.spec.gaps and bool(self.data.lags):
                    start = descend(start, problem, 1).terms
            for _ in range(rounds if is_stale or recipe.noise != "scalar" else 0):
                problem = _jit(terms.refresh)(problem, self._bare(start))
                start = (state := descend(start, problem, sweeps)).terms
            if not is_stale and recipe.noise == "scalar":
                state = descend(start, problem, sweeps)
            self._prepared, found = (design, problem), jax.device_get(state)
        return found._replace(residuals=found.residuals[: len(self.training)])

    def model(self, recipe: Recipe, start: Terms) -> Model:
        """`recipe` solved to its tolerance, as a model with only its own terms."""
        self._prepared, rounds = None, 1 if recipe.noise == "scalar" else _REFRESHES
        state = self.solve(recipe, start, self.base.max_sweeps, rounds)
        if not np.isfinite(state.loss):
            raise ValueError(not_finite(self.base))
        assert self._prepared is not None
        problem, sample = self._prepared[1], recipe.sample(self.data)
        found = self.layout.narrowed(state.terms, recipe, len(sample.column_owners))
        if found.cp is not None:
            with host_scope(self.base.dtype == "float64"):
                found = found._replace(cp=_jit(canonical)(found.cp))
        return dataclasses.replace(
            Model.from_terms(sample, recipe.options(self.base), found),
            status=Status.CONVERGED if state.converged else Status.MAX_SWEEPS,
            own_ridge=recipe.own_ridge * np.asarray(problem.own_scale) if recipe.own_lags else None,
            noise_cov=None if recipe.noise == "scalar" else np.asarray(problem.variance),
        )

    def _first_row(self, recipe: Recipe) -> int:
        depth = max(self.layout.lags, default=0)
        is_cheap = depth <= _SPARE_ROWS * len(self.training) and not self.training.all()
        return depth if is_cheap else min(recipe.lags[-1], depth)

    def _pose(self, recipe: Recipe) -> tuple[terms.Data, terms.Spec]:
        """The data between rows of no weight: as many as the longest lag, and some to fill up."""
        data, layout, count = self.data, self.layout, len(self.training)
        margins = max(layout.lags, default=0), padded_length(count) - count

        def padded(rows: np.ndarray) -> np.ndarray:
            return np.pad(self._real(rows), [margins] + [(0, 0)] * (rows.ndim - 1))

        # As a constant, a series that never exists spares the program the cost of gaps.
        Y = np.where(data.exists, data.series(), 0)
        X = (
            None
            if data.lags
            else data.x.completed(data.x.values).reshape(-1, *data.predictor_shape)
        )
        given = dataclasses.replace(data, calendar=recipe.calendar).columns()
        columns = padded(np.pad(given, [(0, 0), (0, layout.columns - given.shape[1])]))
        columns[:, 0] = 1
        weights = self.training & (np.arange(count) >= self._first_row(recipe))
        seen = np.mean(~np.isnan(Y[self.training]), axis=0)
        ridge = _SHORT_SERIES_RIDGE * (seen.min() < 0.5) * (np.arange(layout.columns) > 0)
        posed = terms.Data(
            padded(Y), X if X is None else padded(X), columns, padded(weights), self._real(ridge)
        )
        return posed, terms.Spec(
            lags=layout.lags,
            own_lags=bool(layout.lags),
            mode_lags=layout.mode_lags,
            direct=layout.direct,
            gaps=bool(np.isnan(Y).any()),
            noise="diagonal" if recipe.noise == "diagonal" else "scalar",
        )

    def _penalties(self, recipe: Recipe) -> terms.Penalties:
        lags = np.array(self.layout.lags)
        # A ridge stands for a prior, whatever the rows. A threshold must keep pace with the noise.
        direct = np.inf if recipe.direct is None else recipe.direct * self.training.mean() ** 0.5
        return terms.Penalties(
            ridge=self._real(recipe.ridge),
            own=self._real(recipe.own_ridge),
            modes=self._real(recipe.mode_ridge or 0),
            direct=self._real(direct),
            cp_lags=lags <= max(recipe.shared_lags, 1) if len(lags) else None,
            own_lags=np.isin(lags, recipe.own_lags) if len(lags) else None,
            mode_lags=np.arange(self.layout.mode_lags) < recipe.mode_lags,
        )

    def _bare(self, start: Terms) -> Terms:
        """Every start in one form, so that none compiles anew."""
        return jax.tree.map(self._real, start._replace(regressors=None, active=None))

    def _real(self, values: object) -> np.ndarray:
        return np.asarray(values, self.base.dtype)


def _descend(
    start: Terms, problem: Problem, penalties: terms.Penalties, tol: jax.Array, sweeps: jax.Array
) -> State:
    return terms.descend(terms.init(start, problem, penalties), problem, penalties, tol, sweeps)


@functools.cache
def _jit(function: Function, *static: int) -> Function:
    """Jitted on first use, since asking for the options starts JAX's backend."""
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options())  # type: ignore[return-value]
