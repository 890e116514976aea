"""Fitting and scoring candidates.

A candidate's first fold starts from an automatic fit to that fold at a higher rank, pruned, and
each later fold from the fold before. So no fit sees a later row, and a candidate's score does not
depend on which others were tried.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core import CP, Estimate, Status
from cpjax.models import algebra, engine
from cpjax.models.diagnostics import free_parameters, not_finite
from cpjax.models.options import Options, check_sparsity
from cpjax.models.sample import Sample, Series
from cpjax.runtime.threads import in_threads
from cpjax.selection.grid import Candidate, Grid
from cpjax.selection.pruning import live_components, prune

# Candidates need ranking, not polishing: only the winner is solved to the full tolerance.
_TOL, _MAX_SWEEPS = 3e-4, 20
# Validation predictors are clipped at this many training deviations. Otherwise one wild value would
# pick whichever candidate happens to ignore that predictor.
_WILD = 10


class Trial(NamedTuple):
    """A candidate's score, its error on each validation row, and its fit to the last fold."""

    score: float
    errors: np.ndarray
    coef: CP


class Trials:
    """The candidates tried so far on one sample.

    Args:
        sample: All rows, with the grid's most lags.
        grid: The candidates.
        options: The options that are not tuned.
        criterion: `"cv"`, `"aic"` or `"bic"`.
        ends: Where each training set ends. The rows up to the next end, or the last, validate it.
        report: Called after each batch with the number of new trials.
    """

    def __init__(
        self,
        sample: Sample,
        grid: Grid,
        options: Options,
        criterion: str,
        ends: Sequence[int],
        report: Callable[[int], object],
    ) -> None:
        self.grid, self.done = grid, dict[Candidate, Trial]()
        self._sample, self._options, self._criterion = sample, options, criterion
        self._ends, self._report = ends, report
        self._anchors: dict[Candidate, CP] = {}
        # Refuse a bad level now, not after a long search.
        for lags, sparsity in itertools.product(grid.values["lags"], grid.values["sparsity"]):
            self.options(Candidate(lags, 1, 0.0, sparsity))
        self._scalings = [(h.x.scaling, h.y.scaling) for h in map(sample.head, ends)]

    def run(self, candidates: Iterable[Candidate]) -> None:
        """Try those of `candidates` that are new, side by side."""
        new = [each for each in dict.fromkeys(candidates) if each not in self.done]
        anchors = [a for a in dict.fromkeys(map(self._anchor, new)) if a not in self._anchors]
        self._anchors.update(zip(anchors, in_threads(self._search, anchors), strict=True))
        self.done.update(zip(new, in_threads(self._try, new), strict=True))
        self._report(len(new))

    def options(self, candidate: Candidate) -> Options:
        """The options of a fit of `candidate`."""
        modes = dataclasses.replace(self._sample, lags=candidate.lags).modes
        sparsity = check_sparsity(candidate.sparsity, modes)
        return dataclasses.replace(
            self._options, rank=candidate.rank, ridge=candidate.ridge, sparsity=sparsity
        )

    def dense_start_serves(self, lags: int) -> bool:
        """Whether sparse candidates can start from a dense fit, which needs enough rows."""
        shape = dataclasses.replace(self._sample, lags=lags).predictor_shape
        rows = self._ends[0] - self._sample.lags
        return None in self.grid.values["sparsity"] and free_parameters(shape, 1, None) < rows

    def _anchor(self, candidate: Candidate) -> Candidate:
        lags, rank, ridge, sparsity = candidate
        sparsity = None if self.dense_start_serves(lags) else sparsity
        return Candidate(lags, self.grid.top_rank(rank), self.grid.anchor_ridge(ridge), sparsity)

    def _search(self, anchor: Candidate) -> CP:
        found = self._fit(anchor, *self._fold(anchor.lags, 0)[0], None)
        if found.status == Status.NOT_FINITE:
            raise ValueError(not_finite(self._options))
        return found.coef

    def _try(self, candidate: Candidate) -> Trial:
        anchor = self._anchor(candidate)
        coef, errors = self._anchors[anchor], []
        for fold in range(len(self._ends)):
            training, validation = self._fold(candidate.lags, fold)
            if fold == 0:
                centred = [v - v.mean(axis=0) * self._options.intercept for v in training]
                coef = prune(coef, centred[0], centred[1], candidate.rank, candidate.ridge)
            found = self._fit(candidate._replace(rank=anchor.rank), *training, coef)
            X, Y = validation if self._criterion == "cv" else training
            coef, residuals = found.coef, Y - found.intercept - algebra.predict(found.coef, X)
            # Score in the final model's units. In a fold's own, a series that was calm in the
            # training rows and wild afterwards would decide everything.
            units = np.ravel(self._scalings[fold][1].scale / self._sample.y.scaling.scale)
            errors.append(np.linalg.norm(residuals.reshape(len(Y), -1) * units, axis=1))
        norms = np.concatenate(errors)
        score = norms.mean() if self._criterion == "cv" else self._information(candidate, norms, Y)
        score = math.inf if np.isnan(score) else float(score)
        return Trial(score, norms, live_components(coef, candidate.rank))

    def _fit(self, candidate: Candidate, X: np.ndarray, Y: np.ndarray, init: CP | None) -> Estimate:
        options = dataclasses.replace(self.options(candidate), tol=_TOL, max_sweeps=_MAX_SWEEPS)
        length = engine.padded_length(self._ends[-1] - candidate.lags)
        return engine.estimate(X, Y, options, init, length)

    def _fold(self, lags: int, fold: int) -> tuple[engine.Design, engine.Design]:
        """A fold's training and validation rows, both scaled as the training rows suggest."""
        whole, (x_scaling, y_scaling) = self._sample, self._scalings[fold]
        x = Series(whole.x.values, whole.x.labels, x_scaling)
        X, Y = Sample(x, Series(whole.y.values, whole.y.labels, y_scaling), lags).design()
        # Likelihoods are comparable only on the same rows; forecasts may use all that they have.
        first = 0 if self._criterion == "cv" else whole.lags - lags
        end, stop = (row - lags for row in [*self._ends, len(whole.y.values)][fold : fold + 2])
        centre, reach = X[first:end].mean(axis=0), _WILD * X[first:end].std(axis=0)
        later = np.clip(X[end:stop], centre - reach, centre + reach)
        return (X[first:end], Y[first:end]), (later, Y[end:stop])

    def _information(self, candidate: Candidate, norms: np.ndarray, Y: np.ndarray) -> float:
        """The criterion per observation, for independent Gaussian errors of one variance."""
        sample = dataclasses.replace(self._sample, lags=candidate.lags)
        shape = sample.response_shape + sample.predictor_shape
        count = free_parameters(shape, candidate.rank, self.options(candidate).sparsity)
        if count >= Y.size - Y[0].size * self._options.intercept:
            return math.inf
        # Exact fits differ only by rounding, which must not outweigh the penalty.
        floor = np.finfo(self._options.dtype).eps * Y.var(axis=0).mean() + np.finfo(float).tiny
        price = 2 if self._criterion == "aic" else math.log(Y.size)
        return math.log(max(np.sum(norms**2) / Y.size, floor)) + price * count / Y.size
