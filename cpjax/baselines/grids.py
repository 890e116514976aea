"""The candidates for a baseline's hyperparameters: the caller's, or a grid scaled to the data."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, cast

import numpy as np

from cpjax.checks import non_negative
from cpjax.models.arrays import flatten

Penalty = float | Sequence[float] | None
Count = int | Sequence[int] | None
Number = TypeVar("Number", int, float)


def values_of(
    given: object, name: str, check: Callable[..., Number], default: Iterable[float]
) -> list[Number]:
    """The distinct candidates for one hyperparameter, in rising order."""
    given = default if given is None else given
    several = isinstance(given, Iterable) and np.iterable(given)
    values = sorted(
        {check(value, name) for value in (cast(Iterable, given) if several else [given])}
    )
    if not values:
        raise ValueError(f"{name} is empty: pass a value, candidates, or None to search.")
    return values


def ridge_grid(given: Penalty, X: np.ndarray, intercept: bool, per_decade: float) -> list[float]:
    """From a penalty that flattens the strongest direction to one that spares the typical one."""
    squares = np.linalg.svd(centred(X, intercept), compute_uv=False) ** 2
    squares = squares[squares > 1e-24 * squares[0]] if squares[0] else np.ones(1)
    low, high = np.median(squares) / 1000, 100 * squares[0]
    grid = np.geomspace(low, high, 1 + round(per_decade * math.log10(high / low)))
    return values_of(given, "ridge", non_negative, grid)[::-1]


def centred(data: np.ndarray, intercept: bool) -> np.ndarray:
    """One row per period, less the means if there is an intercept."""
    return flatten(data - data.mean(axis=0) if intercept else data)
