"""What all baselines share: checked input, and hyperparameters chosen in time order."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cpjax.baselines.adjustment import Adjustment
from cpjax.baselines.pure.coefficients import Estimate
from cpjax.baselines.results import BaselineFit
from cpjax.checks import ConvergenceWarning, flag, integer, warn
from cpjax.labelled.times import check_order
from cpjax.models.arrays import flatten
from cpjax.models.forms import Data
from cpjax.models.sample import Sample
from cpjax.models.seasons import SeasonLike
from cpjax.models.splits import last_blocks
from cpjax.runtime.compilation import host_scope

Parameters = dict[str, Any]

_VALIDATION_SHARE = 0.3


class Task(NamedTuple):
    """One fit: a design, the rows to use, and whether it only serves to score a candidate."""

    X: np.ndarray
    Y: np.ndarray
    rows: np.ndarray
    trial: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Baseline:
    """The base of all baselines.

    A hyperparameter is one value, a list of candidates, or `None` for a grid scaled to the data.
    To choose, the last 30% of the rows are cut into `folds` blocks, and each is predicted by a
    fit to all rows before it. The least mean of `|Y_t - prediction_t|_F` wins, and is refitted.
    Each fit learns its scaling and its means from its own rows. NaN marks a gap, which takes its
    series' mean in the fit and is never scored. A regression's `predict` fills gaps as ours does.

    Attributes:
        intercept: Whether to fit one.
        standardize: Whether to give each series mean 0 and variance 1 first.
        folds: The number of validation blocks.
        season: Periods, as in `cpjax.fit`. Each series' seasonal means are taken out before the
            fit, and added to its predictions.
    """

    intercept: bool = True
    standardize: bool = False
    folds: int = 3
    season: SeasonLike = None

    def fit(self, X: Data, Y: Data) -> BaselineFit:
        """Fit a regression. `X` and `Y` are as in `cpjax.fit`."""
        sample = Sample.regression(X, Y, standardize=self.standardize, missing="model")
        return self._fit(sample.with_calendar(self.season))

    def fit_tar(self, Y: Data, *, lags: int | Sequence[int] = 1) -> BaselineFit:
        """Fit an autoregression. `Y` and `lags` are as in `cpjax.fit_tar`."""
        sample = Sample.autoregression(Y, lags, standardize=self.standardize, missing="model")
        return self._fit(sample.with_calendar(self.season))

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        """The hyperparameters to try, the simplest model first."""
        raise NotImplementedError("Baseline is a base class: use Lasso, Ridge or another.")

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        """The estimate for each candidate in turn."""
        raise NotImplementedError

    def _gives_up(self, errors: list[float]) -> bool:
        """Whether the candidates that remain are not worth their cost."""
        return False

    def _fit(self, sample: Sample) -> BaselineFit:
        flag(self.intercept, "intercept")
        adjustment = Adjustment.learn(sample, sample.time.size)
        X, Y = adjustment.design()
        name, candidates = type(self).__name__, self._candidates(X, Y)
        if len(candidates) > 1:
            check_order(sample.time, "Y")
        with host_scope():
            errors = self._validate(sample, candidates) if len(candidates) > 1 else []
            best = candidates[int(np.argmin(errors)) if errors else 0]
            found = _on_host(next(self._path(Task(X, Y, np.ones(len(X), bool), False), [best])))
        if not np.isfinite(found.loss):
            raise ValueError(f"{name} overflowed: rescale X and Y, or pass standardize=True.")
        if not found.converged:
            warn(
                ConvergenceWarning,
                f"{name} with {best} has not converged in {found.steps} steps: raise max_steps "
                "or the penalty, or pass standardize=True.",
            )
        scores = pd.DataFrame(candidates[: len(errors)]).assign(error=errors)
        return BaselineFit(name, adjustment, found, best, scores)

    def _validate(self, sample: Sample, candidates: list[Parameters]) -> list[float]:
        T, folds = sample.time.size, integer(self.folds, "folds")
        block = max(1, round(_VALIDATION_SHARE * T / folds))
        if T - folds * block < 2:
            raise ValueError(
                f"folds is {folds}, which needs more than the {T} rows to fit: pass fewer folds, "
                "or one value for each hyperparameter."
            )
        splits = last_blocks(np.ones(T, bool), folds * block, folds)
        blocks = [slice(split.end, split.end + block) for split in splits]
        adjustments = [Adjustment.learn(sample, split.end) for split in splits]
        tasks = [
            Task(*adjustment.design(), split.training, True)
            for adjustment, split in zip(adjustments, splits, strict=True)
        ]
        errors: list[float] = []
        for estimates in zip(*(self._path(task, candidates) for task in tasks), strict=True):
            misses = [
                adjustment.errors(task.Y[rows] - _on_host(found).predict(task.X[rows]), rows)
                for adjustment, task, rows, found in zip(
                    adjustments, tasks, blocks, estimates, strict=True
                )
            ]
            error = np.linalg.norm(flatten(np.concatenate(misses)), axis=1).mean()
            errors.append(float(error) if np.isfinite(error) else np.inf)
            if self._gives_up(errors):
                break
        return errors


def _on_host(found: Estimate) -> Estimate:
    return jax.tree.map(np.asarray, found)
