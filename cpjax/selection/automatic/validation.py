"""The held-out errors of recipes, and the average of them that errs least."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core.arrays import Values
from cpjax.core.terms import Terms
from cpjax.inference.calibration import Calibration, calibrate, rows_ahead, some_origins, well_seen
from cpjax.inference.ensemble import Ensemble
from cpjax.inference.predictive import usual_steps
from cpjax.models import guards
from cpjax.models.arrays import flatten
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.past import Past
from cpjax.models.sample import Sample
from cpjax.models.splits import Split, last_blocks
from cpjax.models.transform import Transform
from cpjax.runtime.threads import in_threads
from cpjax.selection.automatic.effort import effort_for
from cpjax.selection.automatic.recipes import Layout, Recipe
from cpjax.selection.automatic.solver import Solver

# The most errors that are kept for each candidate, of one step and of a horizon, which has more
# candidates. Beyond it, evenly spaced series stand for all.
_KEPT_ERRORS, _KEPT_OVER_HORIZON = 2**20, 2**18
# A row counts as if its squared error were at most this many times the rows' upper quartile. For
# one Gaussian series that is two deviations. Otherwise one crisis would choose the model.
_CRISIS = 3.0
# The ratios of two scores at which they differ at all, and at which they differ clearly.
_SLIGHT, _CLEAR = 1.001, 1.01
_PICKS = 8


class Tried(NamedTuple):
    """A recipe's errors, with a row for each origin, and its fit to each fold, in its layout."""

    errors: np.ndarray
    layout: Layout
    terms: Sequence[Terms]


def forward_splits(data: Sample) -> list[Split]:
    """Blocks of the last rows, each with all the rows before it."""
    effort, filled = effort_for(data), ~flatten(np.isnan(data.y.values)).all(axis=1)
    return last_blocks(filled, max(round(filled.sum() * effort.held), 1), effort.folds)


class Validation:
    """The recipes tried so far on one sample.

    Without a horizon, the score is the mean squared error of one step. With one, it is the mean
    absolute error of all its steps, which suits quantiles, and series that are skewed.

    Args:
        data: The standardised sample, with no calendar and no transform.
        splits: Its folds.
        base: The options that are not tuned.
        report: Called after each recipe.
        horizon: The steps to forecast from each origin.
    """

    def __init__(
        self,
        data: Sample,
        splits: Sequence[Split],
        base: Options,
        report: Callable[[], object],
        horizon: int | None = None,
    ) -> None:
        self.data, self.splits, self.base, self._report = data, splits, base, report
        self.effort, self.horizon = effort_for(data), horizon
        self.tried: dict[Recipe, Tried] = {}
        self.doubtful: set[Recipe] = set()  # Not to be built on, nor carried over a horizon.
        self.held = np.flatnonzero(np.any([split.held for split in splits], axis=0))
        self.steps, self._power = min(horizon or 1, len(self.held)), 1 if horizon else 2
        self._origins = self._origins_by_fold(self.steps if horizon else None)
        values, count = flatten(data.y.values), sum(map(len, self._origins))
        kept = _KEPT_OVER_HORIZON if horizon else _KEPT_ERRORS
        self._series = slice(None, None, math.ceil(count * self.steps * values.shape[1] / kept))
        values, varies = values[:, self._series], data.varies.ravel()[self._series]
        self._actual = [rows_ahead(values, rows, self.steps) for rows in self._origins]
        for actual, split in zip(self._actual, splits, strict=True):
            actual[..., ~well_seen(~np.isnan(values[split.training]) & varies)] = np.nan
        self._scored = ~np.isnan(_by_origin(self._actual))
        self._counts, self._weights = self._scored.sum(axis=1), np.ones(count)
        self._solvers: list[Solver] = []
        self._pasts: dict[Transform, Past] = {}
        self._scores: dict[Recipe, float] = {}

    def use(self, recipes: Iterable[Recipe]) -> None:
        """Turn to the program that holds these recipes."""
        layout = Layout.around(recipes, self.data)
        self._solvers = [Solver(self.data, layout, s.training, self.base) for s in self.splits]

    def walk(self, path: Iterable[Recipe], sweeps: int | None = None) -> Recipe:
        """The best recipe of a path. Each starts from the one before, until they stop gaining."""
        fits: Sequence[Terms] = []
        walked: list[Recipe] = []
        for recipe in path:
            starts = fits or [solver.blank(recipe) for solver in self._solvers]
            fits = self._try(recipe, starts, sweeps or self.effort.path_sweeps)
            walked.append(recipe)
            if _has_ended([self.score(each) for each in walked], self.effort.patience):
                break
        return self.best(walked)

    def best(self, recipes: Iterable[Recipe]) -> Recipe:
        """That of the least score, and the first of any that tie."""
        return min(recipes, key=self.score)

    def score(self, recipe: Recipe) -> float:
        """Its mean loss, in standard units."""
        if recipe not in self._scores:
            self._scores[recipe] = self._mean_loss(self.tried[recipe].errors)
        return self._scores[recipe]

    def joint_score(self, picks: Counter[Recipe]) -> float:
        """The score of the recipes' mean forecast."""
        return self._mean_loss(np.mean([self.tried[r].errors for r in picks.elements()], axis=0))

    def clearly_beats(self, recipe: Recipe, other: Recipe) -> bool:
        """Whether `recipe` errs clearly less than `other`, and less in each third of the rows."""
        ours, theirs = (self._losses(self.tried[each].errors) for each in (recipe, other))
        is_steady = all(
            third.sum() < 0 for third in np.array_split(self._weights * (ours - theirs), 3)
        )
        return is_steady and _CLEAR * self.score(recipe) < self.score(other)

    def discount_crises(self, recipe: Recipe) -> None:
        """From here on, give less weight to the origins from which `recipe` misses by far."""
        counts = self._counts
        losses = self._losses(self.tried[recipe].errors) / np.maximum(counts, 1)
        usual = np.quantile(losses[counts > 0], 0.75) if counts.any() else 0
        if (limit := _CRISIS ** (self._power / 2) * usual) > 0:
            self._weights, self._scores = limit / np.maximum(losses, limit), {}

    def blend(
        self, recipes: Iterable[Recipe], is_allowed: Callable[[Recipe], bool]
    ) -> Counter[Recipe]:
        """Recipes picked one at a time, with repeats, each to lower their mean's error most.

        The picking ends with the fewest recipes that score next to as well as any more would.
        """
        barred = self.doubtful if self.horizon else set()
        pool = [each for each in recipes if each not in barred and self.score(each) < math.inf]
        total, picks, stages = np.zeros(self._scored.shape, np.float32), Counter[Recipe](), []
        for _ in range(_PICKS):
            pool.sort(key=lambda recipe: self._mean_loss(total + self.tried[recipe].errors))
            while not is_allowed(pool[0]):
                del pool[0]
            total, picks = total + self.tried[pool[0]].errors, picks + Counter(pool[:1])
            stages.append((self._mean_loss(total / picks.total()), picks))
        limit = _SLIGHT * min(score for score, _ in stages)
        return min(
            (len(picks), score, place, picks)
            for place, (score, picks) in enumerate(stages)
            if score <= limit
        )[-1]

    def model(self, recipe: Recipe, fold: int = -1) -> Model:
        """Its fit to a fold's training rows, as a model of all the rows."""
        _, layout, terms = self.tried[recipe]
        return layout.model(terms[fold], recipe, self.data, self.base)

    def is_stationary(self, recipe: Recipe) -> bool:
        """False if it has own lags alone and their last fit is explosive, which is cheap to see."""
        is_shared = recipe.rank or recipe.mode_lags
        return bool(is_shared or not recipe.own_lags or self.model(recipe).operator.is_stationary)

    def calibration(self, picks: Counter[Recipe]) -> Calibration:
        """What the held-out errors of their mean say of its future ones."""
        weights = np.array([*picks.values()]) / picks.total()
        steps = self.steps if self.horizon else usual_steps(len(self.data.y.values))
        ensembles = [
            Ensemble(tuple(self.model(recipe, fold) for recipe in picks), weights, True, split.end)
            for fold, split in enumerate(self.splits)
        ]
        return calibrate([*zip(ensembles, self._origins_by_fold(steps), strict=True)], steps)

    def _origins_by_fold(self, steps: int | None) -> list[np.ndarray]:
        rows = self.held if steps is None else some_origins(self.data, self.held, steps)
        return [rows[split.held[rows]] for split in self.splits]

    def _losses(self, errors: np.ndarray) -> np.ndarray:
        """Each origin's summed loss."""
        return np.abs(errors).sum(axis=1) if self.horizon else np.einsum("ij,ij->i", errors, errors)

    def _mean_loss(self, errors: np.ndarray) -> float:
        count = max(self._weights @ self._counts, np.finfo(float).tiny)
        with np.errstate(over="ignore", invalid="ignore"):
            loss = float(self._weights @ self._losses(errors) / count)
        return loss if math.isfinite(loss) else math.inf

    def _try(self, recipe: Recipe, starts: Sequence[Terms], sweeps: int) -> Sequence[Terms]:
        def solve(fold: int) -> tuple[Terms, Values]:
            state = self._solvers[fold].solve(recipe, starts[fold], sweeps)
            return state.terms, flatten(state.residuals[self._origins[fold]])[None, :, self._series]

        fits, held = zip(*in_threads(solve, range(len(self.splits))), strict=True)
        layout = self._solvers[-1].layout
        with np.errstate(over="ignore", invalid="ignore"):
            if self.horizon or recipe.transform:
                held = self._forecast_errors(
                    [layout.model(fit, recipe, self.data, self.base) for fit in fits]
                )
            errors = np.where(self._scored, _by_origin(held), 0).astype(np.float32)
        if recipe not in self.tried:
            self._report()
        self.tried[recipe] = Tried(errors, layout, fits)
        self._scores.pop(recipe, None)
        return fits

    def _forecast_errors(self, models: Sequence[Model]) -> tuple[np.ndarray, ...]:
        """Each fold's errors in standard units, `(steps, origins, series)`."""
        sample = models[0].sample
        if sample.transform not in self._pasts:
            # Filling gaps is slow, so the first model of each transform fills them for all.
            self._pasts[sample.transform] = guards.anchored(sample, Past.of_training(models[-1]))
        past = dataclasses.replace(self._pasts[sample.transform], columns=sample.columns())
        floor, inverse = guards.floor(self.data, past.values[-1:]), self.data.y.scaling.inverse

        def errors(model: Model, origins: np.ndarray, actual: np.ndarray) -> np.ndarray:
            ahead = guards.capped(
                sample, past.values[-1:], past.forecasts(model, origins, self.steps)
            )
            ahead = np.maximum(ahead, floor).reshape(*actual.shape[:2], floor.size)
            return (actual - ahead[..., self._series]) * inverse.ravel()[self._series]

        return tuple(map(errors, models, self._origins, self._actual))


def _by_origin(folds: Sequence[np.ndarray]) -> np.ndarray:
    """From each fold's `(steps, origins, series)` to one row for each origin."""
    return flatten(np.concatenate(folds, axis=1).swapaxes(0, 1))


def _has_ended(scores: list[float], patience: int) -> bool:
    """Whether a path has turned up, or has fallen and levelled off. It may begin level."""
    if len(scores) <= patience:
        return False
    before, lately = min(scores[:-patience]), min(scores[-patience:])
    has_fallen = scores[0] > _CLEAR * before
    return lately > before * (1 / _SLIGHT if has_fallen else _SLIGHT)
