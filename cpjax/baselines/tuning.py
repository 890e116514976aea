"""What all baselines share: checked input, and hyperparameters chosen in time order."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from cpjax.baselines.pure.coefficients import Estimate, flatten
from cpjax.baselines.results import BaselineFit
from cpjax.checks import ConvergenceWarning, flag, integer, warn
from cpjax.labelled.times import check_order
from cpjax.models.sample import Sample

Parameters = dict[str, Any]

_VALIDATION_SHARE = 0.3


class Task(NamedTuple):
    """One fit: a design, the rows to use, and whether it only serves to score a candidate."""

    X: Any
    Y: Any
    rows: Any
    trial: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Baseline:
    """The base of all baselines.

    A hyperparameter is one value, a list of candidates, or `None` for a grid scaled to the data.
    To choose, the last 30% of the rows are cut into `folds` blocks, and each is predicted by a
    fit to all rows before it. The least mean of `|Y_t - prediction_t|_F` wins, and is refitted.

    Attributes:
        intercept: Whether to fit one.
        standardize: Whether to give each series mean 0 and variance 1 first. The scaling is
            learned once from all rows, so the validation blocks share it.
        folds: The number of validation blocks.
    """

    intercept: bool = True
    standardize: bool = False
    folds: int = 3

    def fit(self, X: Any, Y: Any) -> BaselineFit:
        """Fit a regression. `X` and `Y` are as in `cpjax.fit`."""
        return self._fit(Sample.regression(X, Y, standardize=self.standardize))

    def fit_tar(self, Y: Any, *, lags: int = 1) -> BaselineFit:
        """Fit an autoregression. `Y` is as in `cpjax.fit_tar`."""
        return self._fit(Sample.autoregression(Y, lags, standardize=self.standardize))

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
        X, Y = sample.design()
        name, candidates = type(self).__name__, self._candidates(X, Y)
        if len(candidates) > 1:
            check_order(sample.time, "Y")
        with jax.enable_x64(jax.default_backend() != "tpu"):
            errors = self._validate(X, Y, candidates) if len(candidates) > 1 else []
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
        return BaselineFit(name, sample, found, best, scores)

    def _validate(self, X: np.ndarray, Y: np.ndarray, candidates: list[Parameters]) -> list[float]:
        T, folds = len(X), integer(self.folds, "folds")
        block = max(1, round(_VALIDATION_SHARE * T / folds))
        if T - folds * block < 2:
            raise ValueError(
                f"folds is {folds}, which needs more than the {T} rows to fit: pass fewer folds, "
                "or one value for each hyperparameter."
            )
        cuts = range(T - folds * block, T, block)
        paths = [self._path(Task(X, Y, np.arange(T) < cut, True), candidates) for cut in cuts]
        errors: list[float] = []
        for estimates in zip(*paths, strict=True):
            misses = [
                Y[cut : cut + block] - _on_host(found).predict(X[cut : cut + block])
                for cut, found in zip(cuts, estimates, strict=True)
            ]
            error = np.linalg.norm(flatten(np.concatenate(misses)), axis=1).mean()
            errors.append(float(error) if np.isfinite(error) else np.inf)
            if self._gives_up(errors):
                break
        return errors


def _on_host(found: Estimate) -> Estimate:
    return jax.tree.map(np.asarray, found)
