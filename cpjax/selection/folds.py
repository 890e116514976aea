"""Fits of candidates to the training sets of a selection, by as few programs as will do.

A candidate runs in a wider model whose spare components and lags are switched off, and every
training set is padded to one length. So ranks, lags, penalties and folds share their programs.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.checks import warn
from cpjax.core import CP, Estimate, Status
from cpjax.core.devices import platform
from cpjax.core.terms import Terms
from cpjax.fitting.results import Fit
from cpjax.fitting.single import fit_sample
from cpjax.fitting.tar import result
from cpjax.models import algebra, engine, joint
from cpjax.models.arrays import flatten
from cpjax.models.diagnostics import not_finite
from cpjax.models.model import Model
from cpjax.models.options import Options, check_sparsity
from cpjax.models.sample import Sample
from cpjax.runtime.memory import BatchSize
from cpjax.runtime.scopes import outside_mesh
from cpjax.runtime.threads import in_threads
from cpjax.selection.grid import Candidate, CandidateGrid, Lags, lag_list
from cpjax.selection.pruning import live_components, prune
from cpjax.selection.widening import keep_lags, random_start

# Candidates need ranking, not polishing: only the winner is solved to the full tolerance.
_TOL = 3e-4
MOST_SWEEPS = 20
# Validation predictors are clipped at this many training deviations. Otherwise one wild value would
# pick whichever candidate happens to ignore that predictor.
_WILD = 10
_BATCH = 16  # A search seldom has more fits of one shape at once, and spare places cost time.


class Job(NamedTuple):
    """One fit of a candidate to one training set."""

    candidate: Candidate
    fold: int
    start: Terms
    sweeps: int


class Outcome(NamedTuple):
    """A job's estimate, its error on each scored row, and its parameters outside the CP term."""

    terms: Terms
    errors: np.ndarray
    parameters: int = 0


class Folds:
    """The training sets of the paper's model.

    Args:
        sample: All rows, with every lag of the grid.
        grid: The candidates.
        options: The options that are not tuned.
        ends: Where each training set ends. The rows up to the next end, or the last, validate it.
            A training set of all rows is scored on itself.
    """

    def __init__(
        self, sample: Sample, grid: CandidateGrid, options: Options, ends: Sequence[int]
    ) -> None:
        self.sample, self.grid, self.base, self.ends = sample, grid, options, list(ends)
        self.in_sample = ends[0] == len(sample.y.values)
        self.samples = [_scaled_as(sample, sample.head(end)) for end in ends]
        self._batches: dict[object, BatchSize] = {}

    def at(self, lags: Lags, fold: int | None = None) -> Sample:
        """All rows at these lags, with the scaling of one training set or of all rows."""
        sample = self.sample if fold is None else self.samples[fold]
        return sample.with_lags(lags) if lags else sample

    def options(self, candidate: Candidate) -> Options:
        """The options of a fit of `candidate`."""
        used = lag_list(candidate.lags)
        return dataclasses.replace(
            self.base,
            rank=candidate.rank,
            ridge=candidate.ridge,
            sparsity=check_sparsity(candidate.sparsity, self.at(candidate.lags).modes),
            own_lags=tuple(lag for lag in self.base.own_lags if lag in used),
            mode_lags=min(self.base.mode_lags, len(used)),
        )

    def anchor(self, candidate: Candidate) -> Terms:
        """The automatic start's fit to the first training set, or a random start for many weak
        components, where a search gains nothing."""
        rank = self.grid.wide_rank(candidate)
        terms = Terms(random_start(self.base.seed, self._shape(candidate), rank, rank))
        if self.grid.is_diffuse(candidate):
            return terms
        found = engine.estimate(
            *self._target(candidate, 0, terms),
            self._trial(candidate, MOST_SWEEPS),
            None,
            self._length(),
        )
        if found.status == Status.NOT_FINITE:
            raise ValueError(not_finite(self.base))
        return Terms(found.coef)

    def without_cp(self, candidate: Candidate, fold: int) -> Outcome:
        """The outcome of a candidate of rank 0."""
        Y = self._design(candidate, fold)[1]
        mean = Y[self._training(candidate, fold)].mean(axis=0) * self.base.intercept
        return Outcome(Terms(None), self._norms(Y[self._scored(fold)] - mean, fold))

    def pruned(self, terms: Terms, candidate: Candidate, fold: int) -> Terms:
        """`terms` with only as many live components as `candidate` has."""
        assert terms.cp is not None
        X, Y = (
            v - v.mean(axis=0) * self.base.intercept for v in self._target(candidate, fold, terms)
        )
        return terms._replace(cp=prune(terms.cp, X, Y, candidate.rank, candidate.ridge))

    def solve(self, jobs: Sequence[Job]) -> list[Outcome]:
        """Run the jobs: one on each core of a CPU, and in batches on an accelerator."""
        if platform() == "cpu":
            return in_threads(self._solve_one, jobs)
        outcomes: dict[int, Outcome] = {}
        kinds = [self._program(job) for job in jobs]
        for kind in dict.fromkeys(kinds):
            places = [place for place, other in enumerate(kinds) if other == kind]
            batch = self._batches.setdefault(kind, BatchSize(_BATCH, "fit"))
            with outside_mesh():
                found = batch.map(self._solve_batch, [jobs[place] for place in places])
            outcomes.update(zip(places, found, strict=True))
        return [outcomes[place] for place in range(len(jobs))]

    def final(self, candidate: Candidate, start: Terms) -> Fit:
        """`candidate` fitted to all rows, by the program of its trials."""
        sample, options = self.at(candidate.lags), self.options(candidate)
        X, Y = (part[sample.lags :] for part in self._design(candidate, None))
        with outside_mesh():
            found = engine.estimate(X, Y, self._widened(candidate), start.cp, self._length())
        if found.status == Status.NOT_FINITE:
            raise ValueError(not_finite(options))
        found = found._replace(coef=self._narrowed(found.coef, candidate))
        model = Model.from_estimate(sample, options, found)
        for problem in model.problems:
            warn(problem.category, problem.message)
        return result(model)

    def _solve_one(self, job: Job) -> Outcome:
        X, Y = self._design(job.candidate, job.fold)
        rows, options = (
            self._training(job.candidate, job.fold),
            self._trial(job.candidate, job.sweeps),
        )
        return self._score(
            job, engine.estimate(X[rows], Y[rows], options, job.start.cp, self._length())
        )

    def _solve_batch(self, jobs: Sequence[Job], size: int) -> list[Outcome]:
        designs = [self._target(job.candidate, job.fold, job.start) for job in jobs]
        options = [self._trial(job.candidate, job.sweeps) for job in jobs]
        starts = [job.start.cp for job in jobs]
        found = engine.estimate_batch(designs, options, starts, size, self._length())
        return [self._score(job, each) for job, each in zip(jobs, found, strict=True)]

    def _score(self, job: Job, found: Estimate) -> Outcome:
        X, Y = self._design(job.candidate, job.fold)
        training, scored = X[self._training(job.candidate, job.fold)], self._scored(job.fold)
        centre, reach = training.mean(axis=0), _WILD * training.std(axis=0)
        later = X[scored] if self.in_sample else np.clip(X[scored], centre - reach, centre + reach)
        residuals = Y[scored] - found.intercept - algebra.predict(found.coef, later)
        return Outcome(Terms(found.coef), self._norms(residuals, job.fold))

    def _norms(self, residuals: np.ndarray, fold: int) -> np.ndarray:
        # Score in the final model's units. In a fold's own, a series that was calm in the
        # training rows and wild afterwards would decide everything.
        units = np.ravel(self.samples[fold].y.scaling.scale * self.sample.y.scaling.inverse)
        return np.linalg.norm(flatten(residuals) * units, axis=1)

    def _design(self, candidate: Candidate, fold: int | None) -> engine.Design:
        """The predictors and the response at every row of `y`, with zeros at the spare lags."""
        sample = self.sample if fold is None else self.samples[fold]
        Y = sample.y.completed(sample.y.typical).reshape(-1, *sample.response_shape)
        if not sample.lags:
            return sample.x.completed(sample.x.typical).reshape(-1, *sample.predictor_shape), Y
        wide = self.grid.wide_lags(candidate.lags)
        X = np.zeros((*Y.shape, len(wide)))
        for lag in lag_list(candidate.lags):
            X[lag:, ..., wide.index(lag)] = Y[:-lag]
        return X if len(wide) > 1 else X[..., 0], Y

    def _target(self, candidate: Candidate, fold: int, terms: Terms) -> engine.Design:
        """The training predictors, and what the CP term has to explain."""
        (X, Y), rows = self._design(candidate, fold), self._training(candidate, fold)
        return X[rows], Y[rows]

    def _training(self, candidate: Candidate, fold: int) -> slice:
        # Likelihoods are comparable only on the same rows; forecasts may use all that they have.
        first = self.sample.lags if self.in_sample else max(lag_list(candidate.lags), default=0)
        return slice(first, self.ends[fold])

    def _scored(self, fold: int) -> slice:
        if self.in_sample:
            return slice(self.sample.lags, None)
        return slice(*[*self.ends, None][fold : fold + 2])

    def _length(self) -> int:
        return engine.padded_length(len(self.sample.y.values) - bool(self.sample.lags))

    def _shape(self, candidate: Candidate) -> tuple[int, ...]:
        return tuple(mode.size for mode in self.at(self.grid.wide_lags(candidate.lags)).modes)

    def _program(self, job: Job) -> object:
        options = self._trial(job.candidate, job.sweeps)
        return self._shape(job.candidate), options.rank, options.sparsity is None, job.sweeps

    def _widened(self, candidate: Candidate) -> Options:
        options = self.options(candidate)
        levels, shape = options.sparsity, self._shape(candidate)
        if levels is not None:
            levels = tuple(level or size for level, size in itertools.zip_longest(levels, shape))
        rank = candidate.rank and self.grid.wide_rank(candidate)
        return dataclasses.replace(options, rank=rank, sparsity=levels)

    def _trial(self, candidate: Candidate, sweeps: int) -> Options:
        return dataclasses.replace(self._widened(candidate), tol=_TOL, max_sweeps=sweeps)

    def _narrowed(self, coef: CP, candidate: Candidate) -> CP:
        """A wide coefficient without its spare components and lags."""
        coef, wide = live_components(coef, candidate.rank), self.grid.wide_lags(candidate.lags)
        return keep_lags(coef, np.isin(wide, lag_list(candidate.lags)))


class JointFolds(Folds):
    """The training sets of a model with other terms, gaps or weights. Later rows get no weight."""

    def solve(self, jobs: Sequence[Job]) -> list[Outcome]:
        """Run the jobs side by side."""
        return in_threads(self._solve_one, jobs)

    def final(self, candidate: Candidate, start: Terms) -> Fit:
        """`candidate` fitted to all rows."""
        assert start.cp is not None
        coef = self._narrowed(start.cp, candidate)
        return fit_sample(self.at(candidate.lags), self.options(candidate), coef)

    def without_cp(self, candidate: Candidate, fold: int) -> Outcome:
        """The outcome of a candidate of rank 0."""
        return self._solve_one(Job(candidate, fold, Terms(None), MOST_SWEEPS))

    def _solve_one(self, job: Job) -> Outcome:
        model = self._model(job.candidate, job.fold, job.start)
        errors = np.pad(self._norms(model.residuals(), job.fold), (model.sample.lags, 0))
        if self.sample.weights is not None:
            errors *= np.sqrt(self.sample.weights)
        others = dataclasses.replace(model, options=dataclasses.replace(model.options, rank=0))
        return Outcome(model.terms, errors[self._scored(job.fold)], others.parameter_count)

    def _model(self, candidate: Candidate, fold: int, start: Terms) -> Model:
        sample, rows = (
            self.at(self.grid.wide_lags(candidate.lags), fold),
            self._training(candidate, fold),
        )
        weights = np.zeros(len(sample.y.values))
        weights[rows] = 1 if sample.weights is None else sample.weights[rows]
        # Each limit on the sweeps would compile anew, so the tolerance ends a warm start.
        options = self._trial(candidate, MOST_SWEEPS)
        options = dataclasses.replace(options, cp_lags=lag_list(candidate.lags) or None)
        return joint.estimate(dataclasses.replace(sample, weights=weights), options, start)

    def _target(self, candidate: Candidate, fold: int, terms: Terms) -> engine.Design:
        assert terms.cp is not None
        off = CP(0 * terms.cp.weights, tuple(0 * factor for factor in terms.cp.factors))
        model = self._model(candidate, fold, Terms(off))
        X, first = self._design(candidate, fold)[0], model.sample.lags
        residuals = model.residuals()
        assert model.row_weights is not None
        residuals[model.row_weights == 0] = 0  # A row of no weight must not steer the start.
        return X[first : self.ends[fold]], residuals[: self.ends[fold] - first]


def _scaled_as(sample: Sample, head: Sample) -> Sample:
    """All rows of `sample`, with the scaling that `head` has learned."""
    y = dataclasses.replace(sample.y, scaling=head.y.scaling)
    x = y if sample.lags else dataclasses.replace(sample.x, scaling=head.x.scaling)
    return dataclasses.replace(sample, x=x, y=y)
