"""Many small symmetric systems at once: one for each series, or for each row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import diagonal


def weighted_grams(weights: Array, vectors: Array) -> Array:
    """`sum_j weights[i, j] * outer(vectors[j], vectors[j])` for each `i`, by one product."""
    size = vectors.shape[1]
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return (weights @ (vectors[:, rows] * vectors[:, columns]))[:, place]


def inverses(grams: Array) -> Array:
    """A generalised inverse of each positive semi-definite matrix in `(batch, n, n)`.

    This is the sweep operator of regression. A variable that those before it explain to rounding
    error is left out, with a zero row and column, so least squares leaves it where it is.
    """
    size = grams.shape[-1]
    least = 16 * (size + 4) * jnp.finfo(grams.dtype).eps * jax.vmap(diagonal)(grams)

    def sweep(j: Array, matrices: Array) -> Array:
        column, own = matrices[:, j], (jnp.arange(size) == j)[None]
        usable = column[:, j] > jnp.maximum(least[:, j], jnp.finfo(grams.dtype).tiny)
        inverse = jnp.where(usable, 1 / jnp.where(usable, column[:, j], 1), 0)
        rest = jnp.where(own[:, :, None] | own[:, None, :], 0, matrices)
        column = jnp.where(own, -1, column)
        return rest - column[:, :, None] * (column * inverse[:, None])[:, None, :]

    return -jax.lax.fori_loop(0, size, sweep, grams)


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix of `(batch or 1, n, n)` times its vector of `(batch, n)`."""
    return jnp.sum(matrices * vectors[:, None, :], axis=-1)
