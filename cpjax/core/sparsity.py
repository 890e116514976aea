"""The forms that a `sparsity` argument takes."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

Sparsity = Any
"""`None`, one level for all modes, or one entry per mode, where `None` leaves a mode dense."""


def sparsity_levels(sparsity: Sparsity, order: int) -> tuple[Any, ...]:
    """One entry per mode: `None` for a dense mode, else a level, which may be traced."""
    if sparsity is None or (not isinstance(sparsity, Sequence) and jnp.ndim(sparsity) == 0):
        return (sparsity,) * order
    if len(sparsity) != order:
        raise ValueError(
            f"sparsity has {len(sparsity)} entries, but the coefficient has {order} modes: pass "
            "one level, or one entry per mode (the response's, the predictor's, then any lag)."
        )
    return tuple(sparsity)
