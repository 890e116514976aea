"""Mixing the rows of a regression so that no direction of the predictors dominates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class RowSpace(NamedTuple):
    """The data in the basis of the left singular vectors of `X`, in float32.

    Attributes:
        X: Shape `(min(T, q_x), q...)`, with orthonormal rows, or zero ones past its rank.
        Y: The response in the same basis, each row divided by its singular value.
        singular: The singular values, relative to the median one.
        scale: What turns a coefficient of these data into one of the original data.
    """

    X: Array
    Y: Array
    singular: Array
    scale: Array


class Whitened(NamedTuple):
    """A regression whose row `i` has noise variance proportional to `noise[i]`."""

    X: Array
    Y: Array
    noise: Array


def row_space(X: Array, Y: Array) -> RowSpace:
    """Project the response on what `X` can explain, as reduced-rank regression does."""
    flat = X.reshape(len(X), -1)
    tall = flat if flat.shape[1] <= len(X) else jnp.linalg.qr(flat.T, mode="r").T
    basis, singular, _ = jnp.linalg.svd(tall, full_matrices=False)
    kept = singular > 16 * jnp.finfo(X.dtype).eps * singular[0]
    inverse = jnp.where(kept, 1 / jnp.where(kept, singular, 1), 0)
    median = singular[jnp.sum(kept) // 2]
    relative = jnp.where(kept, singular / jnp.where(median > 0, median, 1), 0)
    mix = basis.T * inverse[:, None]
    X, Y = jnp.tensordot(mix, X, axes=1), jnp.tensordot(mix, Y, axes=1)
    shrunk = _scale_rows(Y, jnp.minimum(relative, 1) ** 2)
    scale = jnp.max(jnp.abs(shrunk))
    scale = jnp.where(scale > 0, scale, 1)
    single = jnp.float32
    return RowSpace(X.astype(single), (Y / scale).astype(single), relative.astype(single), scale)


def whiten(rows: RowSpace, softness: Array) -> Whitened:
    """Weigh the rows alike, but for those whose squared singular value is below `softness`."""
    power = rows.singular**2
    gain = power / (power + softness)
    gain /= jnp.maximum(gain[0], jnp.finfo(gain.dtype).tiny)
    noise = gain**2 / jnp.where(power > 0, power, 1)
    return Whitened(_scale_rows(rows.X, gain), _scale_rows(rows.Y, gain), noise)


def _scale_rows(data: Array, gain: Array) -> Array:
    return data * jnp.expand_dims(gain, range(1, data.ndim))
