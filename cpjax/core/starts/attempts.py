"""The plan of the automatic start.

First comes the two-stage start, and where it leaves doubt, its rivals. The best is solved to the
end. Then, for as long as its residuals hold a component that may beat one of its own, the two are
exchanged. Last, a sparse fit of collinear components is solved as a dense one and cut down again.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index
from cpjax.core.starts.two_stage import GROUPS

# How much `whiten` spares the weak directions of the predictors, by the signal that it suits.
_STRONG, _MODERATE, _FAINT = 0.1, 0.5, 3.0
_SHORT_SEARCH, _RESIDUAL_SEARCH = 4, 11  # Rounds.
_LOW_RANK = 4  # Above this rank, a component's rounds fall in proportion.
_COMPONENTS = 64  # The most that the rivals together search for, if there are over two.
_TRIAL_SWEEPS = 15
_EXCHANGE_SWEEPS = 60  # Enough for the others to absorb a dropped component, even if collinear.
_MOST_EXCHANGES = 8
_ALL_SWEEPS = 2**31 - 1


class Move(enum.IntEnum):
    """What an attempt does. The first three are rivals."""

    DECOMPOSE = 0  # The two-stage start.
    DRAW = 1  # Random loadings, and then any search.
    REVISIT = 2  # A new search for each of the best fit's predictor loadings.
    PROBE = 3  # A search for one component in the best fit's residuals, with no descent.
    ADD = 4  # The same in the last fit's residuals, to take the place of a dropped component.
    DROP = 5  # The best fit without its least useful component.
    FINISH = 6  # The best fit goes on to the end.
    RELAX = 7  # The best fit without its sparsity, so that components can trade entries.
    TIGHTEN = 8  # The last fit, cut down to its sparsity.


class Attempt(NamedTuple):
    """One step of the plan.

    Attributes:
        move: A `Move`.
        sweeps: The most that its descent takes.
        softness: See `whitened_predictors`.
        rounds: Of the search, for one component.
    """

    move: Array | int
    sweeps: Array | int
    softness: Array | float = _STRONG
    rounds: Array | int = 0

    def makes(self, *moves: Move) -> Array:
        """Whether the move is one of these."""
        return functools.reduce(
            jnp.logical_or, [jnp.equal(self.move, move.value) for move in moves]
        )


class Plan(NamedTuple):
    """The attempts in order, and the places at which their later parts begin."""

    attempts: list[Attempt]
    finish: int
    relax: int


def plan(response_order: int, rank: int, learns: bool, sparse: bool) -> Plan:
    """An attempt costs more at a high rank, so there are fewer and shorter.

    If the fit `learns` other terms, gaps or noise, the first is made again in their light.
    """
    if response_order > 1:
        long = max(GROUPS[-1] * _LOW_RANK // max(rank, _LOW_RANK), _SHORT_SEARCH)
        rivals = [
            (Move.DECOMPOSE, _STRONG, long),
            (Move.DRAW, _STRONG, 0),
            (Move.DECOMPOSE, _FAINT, _SHORT_SEARCH),
            (Move.REVISIT, _STRONG, long // 2),
            (Move.DECOMPOSE, _MODERATE, _SHORT_SEARCH),
            (Move.REVISIT, _MODERATE, _SHORT_SEARCH),
        ]
    else:
        # A vector's decomposition is not unique, so many short attempts beat a few long ones.
        rounds = 2 if rank <= 2 * _LOW_RANK else 1
        rivals = [(Move.DECOMPOSE, _FAINT, rounds), (Move.DRAW, _STRONG, 0)]
        for softness in (_STRONG, _FAINT, _STRONG, _STRONG):
            rivals += [(Move.DRAW, softness, rounds), (Move.REVISIT, _STRONG, rounds)]
    rivals = rivals[:learns] + rivals[: max(2, _COMPONENTS // rank)]
    finish = Attempt(Move.FINISH, _ALL_SWEEPS)
    exchange = [
        Attempt(Move.PROBE, 0, rounds=_RESIDUAL_SEARCH),
        Attempt(Move.DROP, _EXCHANGE_SWEEPS),
        Attempt(Move.ADD, _EXCHANGE_SWEEPS, rounds=_RESIDUAL_SEARCH),
        finish,
    ]
    trials = [Attempt(move, _TRIAL_SWEEPS, softness, rounds) for move, softness, rounds in rivals]
    attempts = [*trials, finish, *exchange * min(2 * rank, _MOST_EXCHANGES)]
    last = [Attempt(Move.RELAX, _EXCHANGE_SWEEPS), Attempt(Move.TIGHTEN, _EXCHANGE_SWEEPS), finish]
    return Plan(attempts + last * sparse, len(trials), len(attempts))


def look_up(attempts: list[Attempt], index: Index) -> Attempt:
    """The attempt at a traced position."""
    columns = zip(zip(*attempts, strict=True), ("int32", "int32", "float32", "int32"), strict=True)
    return Attempt(*(jnp.asarray(column, dtype)[index] for column, dtype in columns))
