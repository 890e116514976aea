"""Random directions, and the random start."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import draw
from cpjax.core.cp import CP, normalize, unstack

PARALLEL_STARTS = 8  # They run side by side, as the rows of one matrix product.


def random_loadings(key: Array, dims: Sequence[int], count: int) -> Array:
    """`count` random unit loadings for each mode, stacked, in float32."""
    inside = np.arange(max(dims)) < np.array(dims)[:, None, None]
    draws = draw(jax.random.uniform, key, (len(dims), count, max(dims))) - 0.5
    return normalize(jnp.where(inside, draws, 0), axis=-1)[0]


def random_start(key: Array, shape: tuple[int, ...], rank: int, dtype: jnp.dtype) -> CP:
    """Random directions with zero weights, which the first sweep fits to the data's scale."""
    loadings = random_loadings(key, shape, rank).astype(dtype)
    return CP(jnp.zeros(rank, dtype), unstack(loadings, shape))
