"""The baselines that only an autoregression has, since they tie a series to its own past."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cpjax.baselines import pure
from cpjax.baselines.grids import Count, Penalty, ridge_grid, values_of
from cpjax.baselines.pure.coefficients import Estimate, SeriesCoef
from cpjax.baselines.pure.own_past import decompose, solve_augmented
from cpjax.baselines.results import BaselineFit
from cpjax.baselines.tuning import Baseline, Parameters, Task
from cpjax.checks import integer, non_negative
from cpjax.labelled import times
from cpjax.models.forms import Data
from cpjax.models.sample import Sample

# From pooled to all but separate, as shares of the energy of a series' lag.
_SHRINKAGE_SHARES = (100, 3, 0.3, 0.03, 0.003)
_FACTORS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_KRONECKER_SHARES = (100, 30, 10, 3, 1, 0.3, 0.1, 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeasonalNaive(Baseline):
    """Each series' value one season earlier, or its mean if that is missing. Use `fit_tar`.

    The period is `season`, rounded; or else the shortest that the dates suggest; or else 1.
    """

    def fit_tar(self, Y: Data, *, lags: int | Sequence[int] = 1) -> BaselineFit:
        """Fit it. The period takes the place of `lags`."""
        sample = Sample.autoregression(Y, 1, standardize=self.standardize, missing="model")
        if self.season is None:
            period = min(times.seasons(sample.y.labels.time), default=1)
        elif self.season == 1:
            period = 1
        else:
            period = sample.clock.length(
                sample.with_calendar(self.season).calendar.seasons[0].period
            )
        return self._fit(sample.with_lags([round(period)]))

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{}]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        shape, loss = task.Y.shape[1:], np.sum((task.Y - task.X) ** 2)
        yield Estimate(SeriesCoef(np.ones((*shape, 1))), np.zeros(shape), loss, 0, True)

    def fit(self, X: Data, Y: Data) -> BaselineFit:
        """Refused, since it has no predictors but the past."""
        raise ValueError("SeasonalNaive repeats a series' own past: use fit_tar.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class AR(Baseline):
    """A least-squares autoregression of each series on its own past. Use `fit_tar`.

    Attributes:
        order: How many of the `lags` to use, the same for all series.
    """

    order: Count = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{"order": order} for order in _orders(self.order, "order", X, Y)]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        for chosen in candidates:
            yield pure.ar(*task[:2], **chosen, intercept=self.intercept, rows=task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PooledAR(Baseline):
    """`AR`, with each series' slopes shrunk towards those that all share. Use `fit_tar`.

    Attributes:
        order: How many of the `lags` to use.
        shrinkage: Adds `shrinkage * sum_i |phi_i - pooled|^2` to the summed squared error.
    """

    order: Count = None
    shrinkage: Penalty = None

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        pairs = itertools.product(
            _orders(self.order, "order", X, Y), _shrinkages(self.shrinkage, X)
        )
        return [{"order": order, "shrinkage": shrinkage} for order, shrinkage in pairs]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        for chosen in candidates:
            yield pure.pooled_ar(*task[:2], **chosen, intercept=self.intercept, rows=task.rows)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Augmented(Baseline):
    shrinkage: Penalty = None
    shared_lags: Count = None

    def _shared(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        raise NotImplementedError

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        counts = _orders(self.shared_lags, "shared_lags", X, Y)
        return [
            {"shared_lags": count, "shrinkage": shrinkage, **shared}
            for count in (counts[:2] if self.shared_lags is None else counts)
            for shared in self._shared(X if X.ndim == Y.ndim else X[..., :count], Y)
            for shrinkage in _shrinkages(self.shrinkage, X)
        ]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        for count, group in itertools.groupby(candidates, key=lambda each: each["shared_lags"]):
            parts = decompose(task.X, task.Y, count, self.intercept, task.rows)
            for each in group:
                ridge, factors = each.get("ridge", 0.0), each.get("factors", len(task.X))
                yield solve_augmented(parts, each["shrinkage"], ridge, factors)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RidgeAR(_Augmented):
    """`PooledAR` at all the lags, with a ridge regression on every series. Use `fit_tar`.

    Attributes:
        shrinkage: As in `PooledAR`.
        shared_lags: How many of the lags the ridge regression sees. By default 1 or 2.
        ridge: Its penalty.
    """

    ridge: Penalty = None

    def _shared(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        return [{"ridge": ridge} for ridge in ridge_grid(self.ridge, X, self.intercept, 2)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FactorAR(_Augmented):
    """`PooledAR` at all the lags, with the principal components of all series. Use `fit_tar`.

    Attributes:
        shrinkage: As in `PooledAR`.
        shared_lags: How many of the lags the components are taken from. By default 1 or 2.
        factors: The number of components.
    """

    factors: Count = None

    def _shared(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        usual = [count for count in _FACTORS if count == 1 or count < min(len(X) / 2, X[0].size)]
        return [{"factors": count} for count in values_of(self.factors, "factors", integer, usual)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kronecker(Baseline):
    """The autoregression of R's tensorTS, with a ridge; see `pure.kronecker`. Use `fit_tar`.

    Attributes:
        terms: The number of Kronecker products at each lag. Each number compiles anew.
        ridge: The penalty on their squared norms. With 0 it is tensorTS's least squares.
        tol: The relative gain below which the solver stops.
        max_steps: The most sweeps of one fit.
    """

    terms: Count = 1
    ridge: Penalty = None
    tol: float = 1e-5
    max_steps: int = 1000

    def _candidates(self, X: np.ndarray, Y: np.ndarray) -> list[Parameters]:
        usual = [share * _energy(X) for share in _KRONECKER_SHARES]
        ridges = values_of(self.ridge, "ridge", non_negative, usual)[::-1]
        pairs = itertools.product(values_of(self.terms, "terms", integer, (1, 2)), ridges)
        return [{"terms": terms, "ridge": ridge} for terms, ridge in pairs]

    def _path(self, task: Task, candidates: list[Parameters]) -> Iterator[Estimate]:
        tol, steps = non_negative(self.tol, "tol"), integer(self.max_steps, "max_steps")
        tol *= 10 if task.trial else 1  # Ranking penalties takes fewer digits.
        for chosen in candidates:
            yield pure.kronecker(
                *task[:2],
                **chosen,
                intercept=self.intercept,
                rows=task.rows,
                tol=tol,
                max_steps=steps,
            )


def _orders(given: Count, name: str, X: np.ndarray, Y: np.ndarray) -> list[int]:
    lags = X.shape[-1] if X.ndim > Y.ndim else 1
    orders = values_of(given, name, integer, range(1, lags + 1))
    if max(orders) > lags:
        raise ValueError(f"{name} is {given} and lags is {lags}: pass more lags.")
    return orders


def _shrinkages(given: Penalty, X: np.ndarray) -> list[float]:
    usual = [share * _energy(X) for share in _SHRINKAGE_SHARES]
    return values_of(given, "shrinkage", non_negative, usual)[::-1]


def _energy(X: np.ndarray) -> float:
    """The summed squares of a predictor of average variance."""
    return float(len(X) * X.var(axis=0).mean()) or 1.0
