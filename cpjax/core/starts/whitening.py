"""Mixing the rows of a regression so that no direction of the predictors dominates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import diagonal
from cpjax.core.contractions import moments, row_products
from cpjax.core.predictors import View

_ROUNDING = 16  # Multiples of the precision, below which a singular value counts as zero.
_LARGE = 2**22  # Entries. Below this a second copy of the predictors costs nothing to speak of.


class RowSpace(NamedTuple):
    """The data in the basis of the left singular vectors of `X`, read in float32.

    Attributes:
        X: It has `min(T, q_x)` orthonormal rows, or zero ones past its rank.
        Y: The response in the same basis, each row divided by its singular value.
        singular: The singular values, relative to the median one.
        scale: What turns a coefficient of these data into one of the original data.
    """

    X: View
    Y: View
    singular: Array
    scale: Array


class Whitened(NamedTuple):
    """A regression whose row `i` has noise variance proportional to `noise[i]`."""

    X: View
    Y: View
    noise: Array


def row_space(X: View, Y: View) -> RowSpace:
    """Project the response on what `X` can explain, as reduced-rank regression does."""
    basis, singular = _left_singular(X)
    kept = singular > 0
    median = singular[jnp.sum(kept) // 2]
    relative = singular / jnp.where(median > 0, median, 1)
    mix = basis.T * jnp.where(kept, 1 / jnp.where(kept, singular, 1), 0)[:, None]
    response = moments(Y, mix)
    shrunk = View(response, gain=jnp.minimum(relative, 1) ** 2).dense()
    scale = jnp.max(jnp.abs(shrunk))
    scale = jnp.where(scale > 0, scale, 1)
    if X.size * X.rows > _LARGE and max(X.dims) * X.rows <= X.size:
        # Mixing the rows of each contraction then costs less than the contraction itself.
        predictor = View(X.values, mix=X.unmap_rows(mix).T, lags=X.lags, skip=X.skip)
    else:
        predictor = View(moments(X, mix).astype(jnp.float32))
    response = (response / scale).astype(jnp.float32)
    return RowSpace(predictor, View(response), relative.astype(jnp.float32), scale)


def whiten(rows: RowSpace, softness: Array | float) -> Whitened:
    """Weigh the rows alike, but for those whose squared singular value is below `softness`."""
    power = rows.singular**2
    gain = power / (power + softness)
    gain /= jnp.where(gain[0] > 0, gain[0], 1)
    X, Y = (dataclasses.replace(side, gain=gain) for side in (rows.X, rows.Y))
    return Whitened(X, Y, gain**2 / jnp.where(power > 0, power, 1))


def _left_singular(X: View) -> tuple[Array, Array]:
    """The left singular vectors, and the singular values in falling order."""
    noise = _ROUNDING * jnp.finfo(X.values.dtype).eps
    if X.size <= X.rows:
        tall = X.dense().reshape(X.size, -1).T
        basis, singular, _ = linalg.svd(tall)
        return basis, jnp.where(singular > noise * singular[0], singular, 0)
    squares, basis = (part[..., ::-1] for part in linalg.eigh(row_products(X)))
    if X.values.dtype == jnp.float64:
        return basis, jnp.sqrt(jnp.where(squares > noise * squares[0], squares, 0))
    # In float32 the products lose the small singular values. In this first basis the rows have
    # their own scales, which a square root of their correlations keeps apart.
    rotation = X.unmap_rows(basis.T).T
    windows = jnp.stack([X.spread(rotation.T, lag).T for lag in X.lags])
    gram = jnp.sum(jax.lax.map(lambda mix: row_products(View(X.values @ mix)), windows), axis=0)
    lengths = jnp.sqrt(diagonal(gram))
    unit = jnp.where(lengths > 0, lengths, 1)
    values, vectors = linalg.eigh(gram / jnp.outer(unit, unit))
    root = lengths[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    turn, singular, _ = linalg.svd(root)
    return basis @ turn, jnp.where(singular > noise * singular[0], singular, 0)
