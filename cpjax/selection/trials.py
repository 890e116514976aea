"""Scoring candidates, each from a warm start that has seen no later row.

A candidate starts from an anchor, a fit to the first training set at a higher rank, pruned; and
each later fold from the fold before. Under a substantial ridge the solution moves smoothly with
the settings, so there each fold goes on from its nearest candidate, in a few sweeps.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core.terms import Terms
from cpjax.models.diagnostics import free_parameters
from cpjax.models.model import is_plain
from cpjax.models.options import Options
from cpjax.models.sample import Sample
from cpjax.runtime.threads import in_threads
from cpjax.selection.folds import MOST_SWEEPS, Folds, Job, JointFolds, Outcome
from cpjax.selection.grid import Candidate, CandidateGrid, Lags

# Under a substantial ridge: the sweeps from an anchor or an earlier fold, and from a neighbour.
_OPENING_SWEEPS, _PATH_SWEEPS = 6, 2


class Trial(NamedTuple):
    """A candidate's score, its error on each validation row, and its fit to each fold."""

    score: float
    errors: np.ndarray
    fits: tuple[Terms, ...]


class Trials:
    """The candidates tried so far on one sample.

    Args:
        sample: All rows, with every lag of the grid.
        grid: The candidates.
        options: The options that are not tuned.
        criterion: `"cv"`, `"aic"` or `"bic"`.
        ends: Where each training set ends. The rows up to the next end, or the last, validate it.
        report: Called after each batch with the number of new trials.
    """

    def __init__(
        self,
        sample: Sample,
        grid: CandidateGrid,
        options: Options,
        criterion: str,
        ends: Sequence[int],
        report: Callable[[int], object],
    ) -> None:
        self.grid, self.done = grid, dict[Candidate, Trial]()
        self.folds = (Folds if is_plain(sample, options) else JointFolds)(
            sample, grid, options, ends
        )
        self._criterion, self._report = criterion, report
        self._anchors: dict[Candidate, Terms] = {}
        # Refuse a bad level now, not after a long search.
        for lags, sparsity in itertools.product(grid.values["lags"], grid.values["sparsity"]):
            self.folds.options(Candidate(lags, 1, 0.0, sparsity))

    def run(self, candidates: Iterable[Candidate]) -> None:
        """Try those of `candidates` that are new, side by side."""
        new = [each for each in dict.fromkeys(candidates) if each not in self.done]
        nearest = {each: self._nearest(each) for each in new}
        cold = [each for each in new if nearest[each] is None]
        anchors = [a for a in dict.fromkeys(map(self._anchor, cold)) if a not in self._anchors]
        self._anchors.update(zip(anchors, in_threads(self.folds.anchor, anchors), strict=True))
        folds, found = range(len(self.folds.ends)), dict[tuple[Candidate, int], Outcome]()
        jobs = [
            self._path(each, old, fold) for each, old in nearest.items() if old for fold in folds
        ]
        for fold in folds:
            jobs += [self._opening(each, fold, found.get((each, fold - 1))) for each in cold]
            if jobs:
                found.update(zip((job[:2] for job in jobs), self.folds.solve(jobs), strict=True))
            jobs = []
        self.done.update({c: self._trial(c, [found[c, fold] for fold in folds]) for c in new})
        self._report(len(new))

    def run_without_cp(self, lags: Lags) -> None:
        """Try rank 0 at these lags."""
        candidate = Candidate(lags, 0, 0.0, None)
        outcomes = [self.folds.without_cp(candidate, fold) for fold in range(len(self.folds.ends))]
        self.done[candidate] = self._trial(candidate, outcomes)
        self._report(1)

    def dense_start_serves(self, lags: Lags) -> bool:
        """Whether sparse candidates can start from a dense fit, which needs enough rows."""
        rows = self.folds.ends[0] - self.folds.sample.lags
        needed = free_parameters(self.folds.at(lags).predictor_shape, 1, None)
        return None in self.grid.values["sparsity"] and needed < rows

    def _anchor(self, candidate: Candidate) -> Candidate:
        lags, _, ridge, sparsity = candidate
        sparsity = None if self.dense_start_serves(lags) else sparsity
        return Candidate(
            lags, self.grid.wide_rank(candidate), self.grid.anchor_ridge(ridge), sparsity
        )

    def _nearest(self, candidate: Candidate) -> Candidate | None:
        """The nearest finished candidate from which a path leads to this one."""
        grid = self.grid

        def family(each: Candidate) -> object:
            kind = grid.is_substantial(each.ridge), each.sparsity is None
            return each.lags, grid.wide_rank(each), kind

        def steps(other: Candidate) -> int:
            pairs = zip(Candidate._fields, other, candidate, strict=True)
            return sum(abs(grid.values[f].index(a) - grid.values[f].index(b)) for f, a, b in pairs)

        if not grid.is_substantial(candidate.ridge):
            return None
        related = [
            other
            for other, trial in self.done.items()
            if family(other) == family(candidate)
            and other.rank >= candidate.rank
            and trial.score < math.inf
        ]
        return min(related, key=steps, default=None)

    def _opening(self, candidate: Candidate, fold: int, before: Outcome | None) -> Job:
        sweeps = _OPENING_SWEEPS if self.grid.is_substantial(candidate.ridge) else MOST_SWEEPS
        if before is not None:
            return Job(candidate, fold, before.terms, sweeps)
        anchor = self._anchor(candidate)
        start = self._anchors[anchor]
        if candidate.rank < anchor.rank or not self.grid.is_diffuse(anchor):
            start = self.folds.pruned(start, candidate, fold)
        return Job(candidate, fold, start, sweeps)

    def _path(self, candidate: Candidate, neighbour: Candidate, fold: int) -> Job:
        start = self.done[neighbour].fits[fold]
        if candidate.rank < neighbour.rank:
            start = self.folds.pruned(start, candidate, fold)
        return Job(candidate, fold, start, _PATH_SWEEPS)

    def _trial(self, candidate: Candidate, outcomes: list[Outcome]) -> Trial:
        errors = np.concatenate([outcome.errors for outcome in outcomes])
        is_cv = self._criterion == "cv"
        score = errors.mean() if is_cv else self._information(candidate, outcomes[0])
        fits = tuple(outcome.terms for outcome in outcomes)
        return Trial(math.inf if np.isnan(score) else float(score), errors, fits)

    def _information(self, candidate: Candidate, outcome: Outcome) -> float:
        """The criterion per observation, for independent Gaussian errors of one variance."""
        sample, options = self.folds.sample, self.folds.options(candidate)
        shape = [mode.size for mode in self.folds.at(candidate.lags).modes]
        count = free_parameters(shape, candidate.rank, options.sparsity) + outcome.parameters
        cells = int(sample.observed.sum())
        if count >= cells - sample.exists.sum() * options.intercept:
            return math.inf
        # Exact fits differ only by rounding, which must not outweigh the penalty.
        variance = sample.y.completed(sample.y.typical).var(axis=0).mean()
        floor = np.finfo(options.dtype).eps * variance + np.finfo(float).tiny
        price = 2 if self._criterion == "aic" else math.log(cells)
        return math.log(max(np.sum(outcome.errors**2) / cells, floor)) + price * count / cells
