"""Into and out of a wider coefficient, in which candidates of several sizes share one program.

It is all NumPy, so that a search compiles nothing but its solver.
"""

from collections.abc import Sequence

import numpy as np

from cpjax.core import CP


def random_start(seed: int | Sequence[int], shape: Sequence[int], rank: int, live: int) -> CP:
    """Zero weights, with random directions for the first `live` components and the others off."""
    draws, on = np.random.default_rng(seed), np.arange(rank) < live
    factors = [draws.normal(size=(size, rank)) for size in shape]
    return CP(np.zeros(rank), tuple(on * f / np.linalg.norm(f, axis=0) for f in factors))


def keep_lags(coef: CP, kept: np.ndarray) -> CP:
    """`coef` at the lags in the mask `kept`, its others being zero. One lag has no lag mode."""
    if len(kept) < 2:
        return coef
    *factors, lags = coef.factors
    lags = lags[kept]
    if len(lags) > 1:
        return CP(coef.weights, (*factors, lags))
    signs = np.where(lags < 0, -1, 1).astype(lags.dtype)
    return CP(coef.weights, (factors[0] * signs, *factors[1:]))
