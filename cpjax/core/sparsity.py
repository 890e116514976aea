"""The forms that a `sparsity` argument takes."""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
from jax.typing import ArrayLike

from cpjax.core.arrays import Values

Sparsity = ArrayLike | Sequence[ArrayLike | None] | None
"""`None`, one level for all modes, or one entry per mode, where `None` leaves a mode dense."""
ModeLevels = tuple[Values | int | None, ...]
"""A `Sparsity` with one entry per mode."""


def sparsity_levels(sparsity: Sparsity, order: int) -> ModeLevels:
    """One entry per mode: `None` for a dense mode, else a level, which may be traced."""
    if sparsity is None or (not isinstance(sparsity, Sequence) and jnp.ndim(sparsity) == 0):
        return cast(ModeLevels, (sparsity,) * order)
    levels = cast(ModeLevels, sparsity)
    if len(levels) != order:
        raise ValueError(
            f"sparsity has {len(levels)} entries, but the coefficient has {order} modes: pass "
            "one level, or one entry per mode (the response's, the predictor's, then any lag)."
        )
    return tuple(levels)
