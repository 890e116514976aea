"""The plan of the automatic start: the two-stage start, then rivals to it where it leaves doubt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.starts.two_stage import WAVES

# How much `whiten` spares the weak directions of the predictors, by the signal that it suits.
_STRONG, _MODERATE, _FAINT = 0.1, 0.5, 3.0
_SHORT_SEARCH = 4  # Rounds.
_LOW_RANK = 4  # Above this rank, a component's rounds fall in proportion.
_COMPONENTS = 64  # The most that all attempts together search for, if there are over two.


class Attempt(NamedTuple):
    """One way to a start.

    Attributes:
        keep: Search from an estimate's residuals, not from a new decomposition.
        random: That estimate is a random one, not the best so far.
        softness: See `whiten`.
        rounds: Of the search, for one component. With 0 the estimate is tried as it is.
    """

    keep: Array | bool
    random: Array | bool
    softness: Array | float
    rounds: Array | int


def plan(response_order: int, rank: int) -> list[Attempt]:
    """The attempts, in order. Each costs more at a high rank, so there are fewer and shorter."""

    def decompose(softness: float, rounds: int) -> Attempt:
        return Attempt(keep=False, random=False, softness=softness, rounds=rounds)

    def revisit(softness: float, rounds: int) -> Attempt:
        return Attempt(keep=True, random=False, softness=softness, rounds=rounds)

    def draw(softness: float, rounds: int) -> Attempt:
        return Attempt(keep=True, random=True, softness=softness, rounds=rounds)

    if response_order > 1:
        long = max(WAVES[-1] * _LOW_RANK // max(rank, _LOW_RANK), _SHORT_SEARCH)
        attempts = [
            decompose(_STRONG, long),
            draw(_STRONG, 0),
            decompose(_FAINT, _SHORT_SEARCH),
            revisit(_STRONG, long // 2),
            decompose(_MODERATE, _SHORT_SEARCH),
            revisit(_MODERATE, _SHORT_SEARCH),
        ]
    else:
        # A vector's decomposition is not unique, so many short attempts beat a few long ones.
        rounds = 2 if rank <= 2 * _LOW_RANK else 1
        attempts = [decompose(_FAINT, rounds), draw(_STRONG, 0)]
        for softness in (_STRONG, _FAINT, _STRONG, _STRONG):
            attempts += [draw(softness, rounds), revisit(_STRONG, rounds)]
    return attempts[: max(2, _COMPONENTS // rank)]


def look_up(attempts: list[Attempt], index: Array) -> Attempt:
    """The attempt at a traced position."""
    columns = zip(zip(*attempts, strict=True), ("bool", "bool", "float32", "int32"), strict=True)
    return Attempt(*(jnp.asarray(column, dtype)[index] for column, dtype in columns))
