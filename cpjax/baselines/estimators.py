"""The baselines, each as its hyperparameters, their default grids and a path of fits."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import numpy as np

from cpjax import core
from cpjax.baselines import pure
from cpjax.baselines.pure.coefficients import Estimate, flatten
from cpjax.baselines.pure.least_squares import low_rank_path
from cpjax.baselines.pure.proximal import refine_on_working_sets
from cpjax.baselines.tuning import Baseline, Parameters, Task
from cpjax.checks import flag, integer, non_negative

Penalty = float | Sequence[float] | None
Count = int | Sequence[int] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mean(Baseline):
    """The training mean, whatever the predictors. With `intercept=False`, the zero forecast."""

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{}]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        yield pure.mean(task.X, task.Y, intercept=self.intercept, rows=task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AR(Baseline):
    """A least-squares autoregression of each series on its own past. Use `fit_tar`.

    Attributes:
        order: How many of the `lags` to use, the same for all series.
    """

    order: Count = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        lags = X.shape[-1] if X.ndim > Y.ndim else 1
        orders = _values(self.order, "order", integer, range(1, lags + 1))
        if max(orders) > lags:
            raise ValueError(f"order is {self.order} and lags is {lags}: pass more lags.")
        return [{"order": order} for order in orders]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        for chosen in candidates:
            yield pure.ar(*task[:2], **chosen, intercept=self.intercept, rows=task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ridge(Baseline):
    """Ridge regression on vectorised data.

    Attributes:
        ridge: Adds `ridge * |B|_F^2` to the summed squared error.
    """

    ridge: Penalty = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{"ridge": ridge} for ridge in _ridges(self.ridge, X, self.intercept, 4)]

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
        ranks = _values(self.rank, "rank", integer, np.geomspace(1, most, 16).round().astype(int))
        ridges = _ridges(self.ridge, X, self.intercept, 3)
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
        cross = _centred(X, self.intercept).T @ _centred(Y, self.intercept) / len(X)
        grid = (np.abs(cross).max() or 1.0) * np.logspace(0, -6, 37)
        penalties = _values(self.penalty, "penalty", non_negative, grid)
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
        ridges = _ridges(self.ridge, X, self.intercept, 1.5)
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
                start = core.fit(key, task.X, task.Y, max(chosen["ranks"]), **shared).coef
                found.append(pure.tucker(**problem, init=start, tol=tol, max_steps=steps))
            yield min(found, key=lambda estimate: np.nan_to_num(float(estimate.loss), nan=np.inf))


def _values(given: Any, name: str, check: Callable[[Any, str], Any], default: Any) -> list[Any]:
    """The distinct candidates for one hyperparameter, in rising order."""
    given = default if given is None else given
    values = sorted({check(value, name) for value in (given if np.iterable(given) else [given])})
    if not values:
        raise ValueError(f"{name} is empty: pass a value, candidates, or None to search.")
    return values


def _ridges(given: Penalty, X: np.ndarray, intercept: bool, per_decade: float) -> list[float]:
    """From a penalty that flattens the strongest direction to one that spares the typical one."""
    squares = np.linalg.svd(_centred(X, intercept), compute_uv=False) ** 2
    squares = squares[squares > 1e-24 * squares[0]] if squares[0] else np.ones(1)
    low, high = np.median(squares) / 1000, 100 * squares[0]
    grid = np.geomspace(low, high, 1 + round(per_decade * math.log10(high / low)))
    return _values(given, "ridge", non_negative, grid)[::-1]


def _centred(data: np.ndarray, intercept: bool) -> np.ndarray:
    return flatten(data - data.mean(axis=0) if intercept else data)
