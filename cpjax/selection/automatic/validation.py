"""The held-out errors of recipes, and the average of them that errs least."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core.terms import Terms
from cpjax.models.arrays import flatten
from cpjax.models.options import Options
from cpjax.models.sample import Sample
from cpjax.models.splits import Split, last_blocks
from cpjax.runtime.threads import in_threads
from cpjax.selection.automatic.effort import effort_for
from cpjax.selection.automatic.recipes import Layout, Recipe
from cpjax.selection.automatic.solver import Solver

# The most errors that are kept for each candidate. Beyond it, evenly spaced series stand for all.
_KEPT_ERRORS = 2**20
# A row counts as if its squared error were at most this many times the rows' upper quartile. For
# one Gaussian series that is two deviations. Otherwise one crisis would choose the model.
_CRISIS = 3.0
# The ratios of two scores at which they differ at all, and at which they differ clearly.
_SLIGHT, _CLEAR = 1.001, 1.01
_PICKS = 8


class Tried(NamedTuple):
    """A recipe's errors on the held rows, and its fit to the last fold, in its layout."""

    errors: np.ndarray
    layout: Layout
    terms: Terms


def forward_splits(data: Sample) -> list[Split]:
    """Blocks of the last rows, each with all the rows before it."""
    effort, filled = effort_for(data), ~flatten(np.isnan(data.y.values)).all(axis=1)
    return last_blocks(filled, max(round(filled.sum() * effort.held), 1), effort.folds)


class Validation:
    """The recipes tried so far on one sample.

    Args:
        data: The standardised sample, with no calendar.
        splits: Its folds.
        base: The options that are not tuned.
        report: Called after each recipe.
    """

    def __init__(
        self, data: Sample, splits: Sequence[Split], base: Options, report: Callable[[], object]
    ) -> None:
        self.data, self.splits, self.base, self._report = data, splits, base, report
        self.effort = effort_for(data)
        self.tried: dict[Recipe, Tried] = {}
        seen = ~np.isnan(data.y.values).reshape(len(data.y.values), -1) & data.varies.ravel()
        rows = sum(split.held.sum() for split in splits)
        self._series = slice(None, None, math.ceil(rows * seen.shape[1] / _KEPT_ERRORS))
        scored = [seen[split.held] & _well_seen(seen[split.training]) for split in splits]
        self._scored = np.concatenate(scored)[:, self._series]
        self._weights = np.ones(rows)
        self._solvers: list[Solver] = []

    def use(self, recipes: Iterable[Recipe]) -> None:
        """Turn to the program that holds these recipes."""
        layout = Layout.around(recipes, self.data)
        self._solvers = [Solver(self.data, layout, s.training, self.base) for s in self.splits]

    def walk(self, path: Iterable[Recipe], sweeps: int | None = None) -> Recipe:
        """The best recipe of a path. Each starts from the one before, until they stop gaining."""
        fits: list[Terms] = []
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

    def score(self, *recipes: Recipe) -> float:
        """The mean squared error of the recipes' mean forecast, in standard units."""
        count = max(self._weights @ self._scored.sum(axis=1), np.finfo(float).tiny)
        score = float(self._weights @ self._squares(*recipes) / count)
        return score if math.isfinite(score) else math.inf

    def clearly_beats(self, recipe: Recipe, other: Recipe) -> bool:
        """Whether `recipe` errs clearly less than `other`, and less in each third of the rows."""
        gaps = self._weights * (self._squares(recipe) - self._squares(other))
        is_steady = all(third.sum() < 0 for third in np.array_split(gaps, 3))
        return is_steady and _CLEAR * self.score(recipe) < self.score(other)

    def discount_crises(self, recipe: Recipe) -> None:
        """From here on, give less weight to the rows that `recipe` misses by far."""
        counts = self._scored.sum(axis=1)
        squares = self._squares(recipe) / np.maximum(counts, 1)
        if counts.any() and (limit := _CRISIS * np.quantile(squares[counts > 0], 0.75)) > 0:
            self._weights = limit / np.maximum(squares, limit)

    def blend(self, recipes: Iterable[Recipe]) -> Counter[Recipe]:
        """Recipes picked one at a time, with repeats, each to lower their mean's error most."""
        pool = [recipe for recipe in recipes if self.score(recipe) < math.inf]
        gram = np.zeros((len(pool), len(pool)))
        for row, weight in enumerate(self._weights):
            errors = np.array([self.tried[recipe].errors[row] for recipe in pool], float)
            gram += weight * errors @ errors.T
        picks: list[int] = []
        for _ in range(_PICKS):
            picks.append(int(np.argmin(np.diag(gram) + 2 * gram[picks].sum(axis=0))))
        return Counter(pool[pick] for pick in picks)

    def _squares(self, *recipes: Recipe) -> np.ndarray:
        """Each held row's summed squared error, for the recipes' mean forecast."""
        errors = np.mean([self.tried[recipe].errors for recipe in recipes], axis=0)
        return np.square(errors, dtype=float).sum(axis=1)

    def _try(self, recipe: Recipe, starts: list[Terms], sweeps: int) -> list[Terms]:
        def solve(fold: int) -> tuple[Terms, np.ndarray]:
            state = self._solvers[fold].solve(recipe, starts[fold], sweeps)
            held = np.asarray(state.residuals)[self.splits[fold].held]
            return state.terms, held.reshape(len(held), -1)[:, self._series]

        fits, held = zip(*in_threads(solve, range(len(self.splits))), strict=True)
        with np.errstate(over="ignore"):
            errors = np.where(self._scored, np.concatenate(held), 0).astype(np.float32)
        if recipe not in self.tried:
            self._report()
        self.tried[recipe] = Tried(errors, self._solvers[-1].layout, fits[-1])
        return list(fits)


def _has_ended(scores: list[float], patience: int) -> bool:
    """Whether a path has turned up, or has fallen and levelled off. It may begin level."""
    if len(scores) <= patience:
        return False
    before, lately = min(scores[:-patience]), min(scores[-patience:])
    has_fallen = scores[0] > _CLEAR * before
    return lately > before * (1 / _SLIGHT if has_fallen else _SLIGHT)


def _well_seen(seen: np.ndarray) -> np.ndarray:
    """The series with at least half the usual number of values. Others' errors are mostly luck."""
    counts = seen.sum(axis=0)
    return counts >= (np.median(counts[counts > 0]) / 2 if counts.any() else 1)
