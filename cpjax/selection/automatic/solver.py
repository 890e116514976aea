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
from cpjax.models.arrays import ratio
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
# With more than this share of gaps, a candidate refills them itself, and this many times. Otherwise
# it can be judged with those that another candidate filled.
_MANY_GAPS, _REFILLS = 0.15, 3
# Gaps and noise have settled when their squared change is this share of the tolerance. Refills can
# chase the estimate in a circle, so after some rounds they go only part of the way.
_SETTLED, _FULL_ROUNDS, _SLOW_PACE = 0.01, 15, 0.5


class Solver:
    """One layout's fits to one training set.

    Args:
        data: The standardised sample, with no calendar and no transform.
        layout: The model in which the recipes run.
        training: Whether each row of `y` is fitted.
        base: The options that are not tuned.
    """

    def __init__(self, data: Sample, layout: Layout, training: np.ndarray, base: Options) -> None:
        self.data, self.layout, self.training, self.base = data, layout, training, base
        self._design: object = None
        self._problem: Problem

    def blank(self, recipe: Recipe) -> Terms:
        """A start for `recipe` that knows nothing of the data."""
        return self.layout.blank(recipe, self.data, self.base.seed)

    def solve(self, recipe: Recipe, start: Terms, sweeps: int) -> State:
        """Go on from `start`. A new design's gaps, and any noise, are refreshed on the way."""
        raise_if_cancelled()
        with host_scope(self.base.dtype == "float64"):
            is_new = self._prepare(recipe)
            rounds = int(recipe.noise != "scalar")
            if self._has_lagged_gaps and (is_new or self._is_sparse):
                start = self._descend(recipe, start, 1).terms
                rounds = _REFILLS if self._is_sparse else 1
            for remaining in reversed(range(rounds)):
                self._refresh(start)
                start = self._descend(recipe, start, 1).terms if remaining else start
            state = jax.device_get(self._descend(recipe, start, sweeps))
        return state._replace(residuals=state.residuals[: len(self.training)])

    def model(self, recipe: Recipe, start: Terms, rounds: int) -> Model:
        """`recipe` solved to its tolerance, with up to `rounds` refreshes of its gaps and noise."""
        self._design = None
        with host_scope(self.base.dtype == "float64"):
            self._prepare(recipe)
            is_settled = not self._has_lagged_gaps and recipe.noise == "scalar"
            state = self._descend(recipe, start, self.base.max_sweeps if is_settled else 1)
            for count in range(0 if is_settled else rounds):
                raise_if_cancelled()
                before = self._problem
                self._refresh(state.terms, 1.0 if count < _FULL_ROUNDS else _SLOW_PACE)
                if (
                    is_settled := count > 0
                    and _change(self._problem, before) <= _SETTLED * self.base.tol
                ):
                    break
                state = self._descend(recipe, state.terms, self.base.max_sweeps)
            state, problem = jax.device_get(state), self._problem
            if not np.isfinite(state.loss):
                raise ValueError(not_finite(self.base))
            sample = recipe.sample(self.data)
            found = self.layout.narrowed(state.terms, recipe, len(sample.column_owners))
            if found.cp is not None:
                found = found._replace(cp=_jit(canonical)(found.cp))
        return dataclasses.replace(
            Model.from_terms(sample, recipe.options(self.base), found),
            status=Status.CONVERGED if state.converged and is_settled else Status.MAX_SWEEPS,
            own_ridge=recipe.own_ridge * np.asarray(problem.own_scale) if recipe.own_lags else None,
            noise_cov=None if recipe.noise == "scalar" else np.asarray(problem.variance),
        )

    @property
    def _has_lagged_gaps(self) -> bool:
        return self._problem.spec.gaps and bool(self.data.lags)

    @functools.cached_property
    def _is_sparse(self) -> bool:
        """Whether many gaps lie just before a value, and so stand in its lags."""
        seen = ~np.isnan(self.data.y.values)
        return bool(np.sum(seen[1:] & ~seen[:-1]) > _MANY_GAPS * seen.sum())

    def _prepare(self, recipe: Recipe) -> bool:
        """Turn to the problem of `recipe`, and say whether it is a new one."""
        design = recipe.transform, recipe.calendar, self._first_row(recipe), recipe.noise
        if is_new := design != self._design:
            vars(self).pop("_problem", None)  # Its memory is free before the next needs as much.
            self._design, self._problem = design, _jit(terms.prepare, 1)(*self._pose(recipe))
        return is_new

    def _refresh(self, found: Terms, pace: float = 1.0) -> None:
        self._problem = _jit(terms.refresh)(self._problem, self._bare(found), self._real(pace))

    def _descend(self, recipe: Recipe, start: Terms, sweeps: int) -> State:
        penalties, tol = self._penalties(recipe), self._real(self.base.tol)
        return _jit(_descend)(self._bare(start), self._problem, penalties, tol, np.int32(sweeps))

    def _first_row(self, recipe: Recipe) -> int:
        depth = max(self.layout.lags, default=0)
        is_cheap = depth <= _SPARE_ROWS * len(self.training) and not self.training.all()
        return depth if is_cheap else min(recipe.lags[-1], depth)

    def _pose(self, recipe: Recipe) -> tuple[terms.Data, terms.Spec]:
        """The data between rows of no weight: as many as the longest lag, and some to fill up."""
        data, layout, lost = recipe.sample(self.data), self.layout, recipe.transform.lost
        count, training = len(self.training), self.training[lost:]
        margins = max(layout.lags, default=0) + lost, padded_length(count) - count

        def padded(rows: np.ndarray) -> np.ndarray:
            return np.pad(self._real(rows), [margins] + [(0, 0)] * (rows.ndim - 1))

        # As a constant, a series that never exists spares the program the cost of gaps.
        Y = np.where(data.exists, data.series(), 0)
        X = (
            None
            if data.lags
            else data.x.completed(data.x.values).reshape(-1, *data.predictor_shape)
        )
        given = data.columns()
        columns = padded(np.pad(given, [(0, 0), (0, layout.columns - given.shape[1])]))
        columns[:, 0] = 1
        weights = training & (np.arange(len(training)) >= self._first_row(recipe))
        seen = np.mean(~np.isnan(Y[training]), axis=0)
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


def _change(new: Problem, old: Problem) -> float:
    """The squared relative change of what stands in the gaps, and of the noise."""
    pairs = jax.device_get([(new.predictors, old.predictors), (new.variance, old.variance)])
    return sum(float(ratio(np.sum((a - b) ** 2), np.sum(a**2))) for a, b in pairs)


@functools.cache
def _jit(function: Function, *static: int) -> Function:
    """Jitted on first use, since asking for the options starts JAX's backend."""
    return jax.jit(function, static_argnums=static, compiler_options=compiler_options())  # type: ignore[return-value]
