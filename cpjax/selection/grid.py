"""The candidates of a selection."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cpjax.checks import integer, non_negative
from cpjax.models.sample import Sample

_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32, 40, 48)
_LEVELS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_RIDGE_SHARES = (0, 1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 100)
# Ranks up to each of these share a start and a compiled program.
_TIERS = (8, 24, math.inf)
# Up to this many entries in the design, spare lags cost less than a second compilation.
_SMALL_DESIGN = 2**18

Lags = int | tuple[int, ...]
Sparsity = int | tuple[int | None, ...] | Mapping[str, int | None] | None
Value = TypeVar("Value")


def lag_list(lags: Lags) -> tuple[int, ...]:
    """The lags that a number or a list of them stands for."""
    return tuple(range(1, lags + 1)) if isinstance(lags, int) else lags


class Candidate(NamedTuple):
    """One setting. `lags` is 0 in a regression, and `sparsity` is hashable."""

    lags: Lags
    rank: int
    ridge: float
    sparsity: Sparsity


class CandidateGrid(NamedTuple):
    """The values of each field of `Candidate`.

    Attributes:
        values: Each field's values: rising, but for sparsity, which begins at its densest.
        given: The fields whose values the caller chose, all of which are tried.
        ridge_unit: The ridge that halves the weight on a predictor of average variance.
        shared_lags: The lags of a program that serves all candidates, if the data are small.
        no_cp: Whether rank 0 is a candidate too. It is not among the `values`.
    """

    values: dict[str, tuple[Any, ...]]
    given: frozenset[str]
    ridge_unit: float
    shared_lags: tuple[int, ...] = ()
    no_cp: bool = False

    def top_rank(self, rank: int) -> int:
        """The highest rank in the tier of `rank`."""
        tier = next(tier for tier in _TIERS if rank <= tier)
        return max(other for other in self.values["rank"] if other <= tier)

    def is_diffuse(self, candidate: Candidate) -> bool:
        """Whether `candidate` has many components, all shrunk, which need no careful start."""
        return candidate.rank > _TIERS[0] and self.is_substantial(candidate.ridge)

    def wide_rank(self, candidate: Candidate) -> int:
        """The rank of the program that fits `candidate`."""
        rank = self.values["rank"][-1] if self.is_diffuse(candidate) else candidate.rank
        return self.top_rank(rank)

    def wide_lags(self, lags: Lags) -> tuple[int, ...]:
        """The lags of the program that fits a candidate with these."""
        return self.shared_lags or lag_list(lags)

    def dense_and_sparse(self) -> tuple[Sparsity, Sparsity]:
        """The densest sparsity, and a fairly sparse one."""
        levels = self.values["sparsity"]
        return levels[0], levels[2 * len(levels) // 3]

    def is_substantial(self, ridge: float) -> bool:
        """Whether `ridge` shrinks the fit by more than a trifle."""
        return ridge >= 0.015 * self.ridge_unit

    def anchor_ridge(self, ridge: float) -> float:
        """The ridge at which the start for `ridge` is searched: the least, or a substantial one.

        Strong signals are found without shrinkage and weak ones with it, and a solver that begins
        in one regime seldom finds the other's minimum.
        """
        ridges = self.values["ridge"]
        if not self.is_substantial(ridge):
            return ridges[0]
        substantial = [other for other in ridges if self.is_substantial(other)]
        return min(substantial, key=lambda other: abs(math.log(2 * other / self.ridge_unit)))


class Levels(dict):  # type: ignore[type-arg]
    """Sparsity levels by mode name that can be part of a key."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def make_grid(
    training: Sample,
    lags: tuple[Lags, ...],
    ranks: object,
    ridges: object,
    sparsities: object,
    given: set[str],
) -> CandidateGrid:
    """The caller's values, with defaults that suit the earliest `training` set for the rest."""
    X = training.x.completed(training.x.typical)
    unit = float(len(X) * X.var(axis=0).mean()) or 1.0
    shape = [mode.size for mode in training.modes]
    longest = max(training.response_shape + training.x.labels.shape, default=1)
    # No tensor needs more components than this, and the rows cannot tell more apart.
    most = min(math.prod(shape) // max(shape), 2 * len(X))
    defaults = {
        "rank": (*(rank for rank in _RANKS if rank < most), min(most, _RANKS[-1])),
        "ridge": tuple(float(f"{share * unit:.2g}") for share in _RIDGE_SHARES),
        "sparsity": (None, *(level for level in _LEVELS[::-1] if level < longest)),
    }
    asked = (
        [0] if ranks is None else candidates(ranks, "ranks", functools.partial(integer, minimum=0))
    )
    if ranks is not None and not any(asked):
        raise ValueError(f"ranks is {ranks!r}: pass a rank of 1 or more to compare it with.")
    chosen = {
        "rank": sorted(filter(None, asked)),
        "ridge": ridges is not None and sorted(candidates(ridges, "ridges", non_negative)),
        "sparsity": sparsities is not None and _densest_first(sparsities),
    }
    values = {name: tuple(dict.fromkeys(chosen[name] or defaults[name])) for name in defaults}
    given = given | {name for name, listed in chosen.items() if listed}
    shared = training.lag_list if X.size * len(training.lag_list) <= _SMALL_DESIGN else ()
    return CandidateGrid({"lags": lags, **values}, frozenset(given), unit, shared, 0 in asked)


def candidates(values: object, name: str, check: Callable[[Any, str], Value]) -> list[Value]:
    """One value or several as a list, each checked."""
    single = isinstance(values, str | Mapping) or getattr(values, "ndim", 1) == 0
    if single or not isinstance(values, Iterable):
        return [check(values, name)]
    checked = [check(value, f"{name}[{i}]") for i, value in enumerate(values)]
    if not checked:
        raise ValueError(f"{name} is empty: pass one value or more, or None for the default.")
    return checked


def _densest_first(sparsities: object) -> list[Sparsity]:
    def hashable(sparsity: Sparsity, name: str) -> Sparsity:
        if isinstance(sparsity, Mapping):
            return Levels(sparsity)
        if isinstance(sparsity, list | tuple | np.ndarray):
            return tuple(np.asarray(sparsity, object).tolist())
        return None if sparsity is None else integer(sparsity, name)

    def density(sparsity: Sparsity) -> float:
        return math.inf if sparsity is None else sparsity if isinstance(sparsity, int) else 0

    return sorted(candidates(sparsities, "sparsities", hashable), key=density, reverse=True)
