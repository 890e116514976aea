"""The baselines for any predictors, each as its hyperparameters and a path of fits."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax
import numpy as np

from cpjax import core
from cpjax.baselines import pure
from cpjax.baselines.grids import Count, Penalty, centred, ridge_grid, values_of
from cpjax.baselines.pure.coefficients import Estimate
from cpjax.baselines.pure.least_squares import low_rank_path
from cpjax.baselines.pure.proximal import refine_on_working_sets
from cpjax.baselines.tuning import Baseline, Parameters, Task
from cpjax.checks import flag, integer, non_negative


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mean(Baseline):
    """The training mean, whatever the predictors. With `intercept=False`, the zero forecast."""

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{}]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        yield pure.mean(task.X, task.Y, intercept=self.intercept, rows=task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ridge(Baseline):
    """Ridge regression on vectorised data.

    Attributes:
        ridge: Adds `ridge * |B|_F^2` to the summed squared error.
    """

    ridge: Penalty = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{"ridge": ridge} for ridge in ridge_grid(self.ridge, X, self.intercept, 4)]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        pairs = [(None, chosen["ridge"]) for chosen in candidates]
        return low_rank_path(task.X, task.Y, pairs, self.intercept, task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LowRank(Baseline):
    """Reduced-rank ridge regression on vectorised data, solved exactly.

    Attributes:
        rank: The most that the coefficient matrix may have.
        ridge: Adds `ridge * |B|_F^2` to the summed squared error.
    """

    rank: Count = None
    ridge: Penalty = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        most = min(len(X), X[0].size, Y[0].size)
        ranks = values_of(self.rank, "rank", integer, np.geomspace(1, most, 16).round().astype(int))
        ridges = ridge_grid(self.ridge, X, self.intercept, 3)
        return [{"rank": rank, "ridge": ridge} for ridge in ridges for rank in ranks]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        pairs = [(chosen["rank"], chosen["ridge"]) for chosen in candidates]
        return low_rank_path(task.X, task.Y, pairs, self.intercept, task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lasso(Baseline):
    """The Lasso on vectorised data; see `pure.lasso`.

    Attributes:
        penalty: scikit-learn's `alpha`. The default path falls from the penalty that zeroes the
            coefficient, and ends once the validation error has clearly turned up.
        method: `"fista"`, or the paper's `"ista"`.
        tol: How nearly the optimality conditions must hold, as a share of the penalty.
        max_steps: The most iterations of one fit.
    """

    penalty: Penalty = None
    method: Literal["fista", "ista"] = "fista"
    tol: float = 1e-3
    max_steps: int = 10_000

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        cross = centred(X, self.intercept).T @ centred(Y, self.intercept) / len(X)
        grid = (np.abs(cross).max() or 1.0) * np.logspace(0, -6, 37)
        penalties = values_of(self.penalty, "penalty", non_negative, grid)
        if penalties[0] == 0:
            raise ValueError("penalty has a 0: pass values above it, or use Ridge(ridge=0).")
        return [{"penalty": penalty} for penalty in reversed(penalties)]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        tol, steps = non_negative(self.tol, "tol"), integer(self.max_steps, "max_steps")
        coef = pure.DenseCoef(np.zeros(task.Y.shape[1:] + task.X.shape[1:]))
        tol *= 10 if task.trial else 1  # Ranking penalties takes fewer digits.
        for chosen in candidates:
            if self.method == "fista" and task.X[0].size > 12 * len(task.X):
                coef = refine_on_working_sets(
                    task.X, task.Y, chosen["penalty"], coef, self.intercept, task.rows, tol
                )
            found = pure.lasso(
                *task[:2],
                **chosen,
                method=self.method,
                init=coef,
                intercept=self.intercept,
                rows=task.rows,
                tol=tol,
                max_steps=steps,
            )
            coef = found.coef
            yield found

    def _gives_up(self, errors: list[float]) -> bool:
        # Each smaller penalty costs more, so stop after four that are worse than an earlier one.
        best = min(errors)
        return self.penalty is None and min(errors[-4:]) > best and errors[-1] > 1.01 * best


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tucker(Baseline):
    """Tucker regression by gradient descent; see `pure.tucker`.

    Attributes:
        ranks: A tuple with one rank per mode, or a list of such tuples. By default, every mode
            at rank 1, 2, 3 or 4, or at its size if that is less. Each tuple compiles anew.
        ridge: Adds `ridge * |B|_F^2` to the summed squared error.
        cp_start: Whether to start from a CP fit to the same rows as well as from their leading
            subspaces. The lower loss wins.
        seed: The seed of that CP fit.
        tol: The relative gain below which the solver stops.
        max_steps: The most iterations of one fit.
    """

    ranks: Sequence[int] | Sequence[Sequence[int]] | None = None
    ridge: Penalty = None
    cp_start: bool = True
    seed: int = 0
    tol: float = 1e-6
    max_steps: int = 5000

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        given: Any = self.ranks
        if given is None:
            given = [[min(rank, d) for d in Y.shape[1:] + X.shape[1:]] for rank in (1, 2, 3, 4)]
        if not (np.iterable(given) and list(given)):
            raise ValueError(f"ranks is {given!r}: pass a tuple with one rank for each mode.")
        tuples = given if all(map(np.iterable, given)) else [given]
        ranks = {tuple(integer(rank, "An entry of ranks") for rank in one) for one in tuples}
        ridges = ridge_grid(self.ridge, X, self.intercept, 1.5)
        pairs = itertools.product(sorted(ranks, key=math.prod), ridges)
        return [{"ranks": one, "ridge": ridge} for one, ridge in pairs]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        key = jax.random.key(integer(self.seed, "seed", 0))
        tol, steps = non_negative(self.tol, "tol"), integer(self.max_steps, "max_steps")
        for chosen in candidates:
            shared = {"ridge": chosen["ridge"], "intercept": self.intercept, "rows": task.rows}
            problem = {"X": task.X, "Y": task.Y, "ranks": chosen["ranks"], **shared}
            found = [pure.tucker(**problem, tol=tol, max_steps=steps)]
            if flag(self.cp_start, "cp_start"):
                X, Y = jax.device_put((task.X, task.Y))
                start = core.fit(key, X, Y, max(chosen["ranks"]), **shared).coef
                found.append(pure.tucker(**problem, init=start, tol=tol, max_steps=steps))
            yield min(found, key=lambda estimate: np.nan_to_num(float(estimate.loss), nan=np.inf))
