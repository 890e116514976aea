"""What a fit holds between two of its stages."""

import enum
from typing import NamedTuple, Protocol, Self, cast

import jax.numpy as jnp
from jax import Array

from cpjax.core.descent import Objective, Point
from cpjax.core.iterate import Iterate, Restrictions
from cpjax.core.predictors import View
from cpjax.core.settling import Run
from cpjax.core.starts.exchange import Stakes
from cpjax.core.starts.two_stage import Levels, PartialStart
from cpjax.core.starts.whitening import RowSpace


class Searchable(Objective[Point], Protocol[Point]):
    """An objective whose CP term the automatic start can look for, as in the paper's model."""

    @property
    def limits(self) -> Restrictions:
        """Those of the CP term."""

    @property
    def levels(self) -> Levels:
        """The sparsity of the response and of the predictor, in the coordinates of `regression`."""

    @property
    def is_adaptive(self) -> bool:
        """Whether it is `settling.Adaptive`."""

    @property
    def learns(self) -> bool:
        """Whether `regression` with the CP term depends on the point."""

    def with_limits(self, limits: Restrictions) -> Self:
        """The same objective under other constraints."""

    def regression(self, point: Point, with_cp: Array | bool) -> tuple[View, View]:
        """Unweighted predictors and residuals, to which the CP term may be added back."""

    def components(self, point: Point) -> Iterate:
        """The CP term, as a coefficient of `regression`."""

    def with_components(self, point: Point, iterate: Iterate) -> Point:
        """The inverse of `components`, made feasible."""


class Stage(enum.IntEnum):
    """What a fit does next."""

    DESCEND = 0
    PROPOSE = 1
    SEARCH = 2
    BEGIN = 3
    JUDGE = 4
    DONE = 5


class FitInputs(NamedTuple):
    """What the stages read."""

    key: Array
    objective: Searchable | None  # None if it is adaptive: each run then holds its own.
    rows: RowSpace | None  # None if the start is given.
    tol: Array
    max_sweeps: Array
    pause: Array  # The most sweeps or stages in one call, which has no effect on the result.


class Position(NamedTuple):
    """Where a fit stands. A batch has one position for all its members."""

    stage: Array | int
    attempt: Array | int = 0
    component: Array | int = 0
    group: Array | int = 0  # Of the rounds of that component's search.
    sweeps: Array | int = 2**31 - 1  # The most that the descent takes,
    then: Array | int = Stage.JUDGE  # and the stage after it.
    relaxed: Array | int = 0  # Whether it ignores sparsity.

    def packed(self) -> Array:
        """As one array, which takes one kernel to compile, not seven."""
        return jnp.stack([jnp.asarray(count).astype(jnp.int32) for count in self])


class StartSearch(NamedTuple):
    """The automatic start's memory."""

    partial: PartialStart
    scale: Array  # From the weights of `partial` to the data's.
    stakes: Stakes
    best: Run
    in_doubt: Array  # Whether the fit makes the present attempt.
    explained: Array  # Whether the two-stage start explained every component down to the noise.
    weakest: Array  # A mask of the component to exchange.
    failures: Array  # Exchanges in a row that did not lower the loss.


class FitState(NamedTuple):
    """A fit between two stages. When it is done, `run` is its result."""

    position: Array  # A packed `Position`.
    run: Run
    search: StartSearch | None

    @property
    def at(self) -> Position:
        """Where it stands."""
        return Position(*(self.position[place] for place in range(len(Position._fields))))


def objective_of(run: Run, fixed: Searchable | None) -> Searchable:
    """The objective that `run` descends."""
    return cast(Searchable, fixed if run.refreshes is None else run.refreshes.objective)
