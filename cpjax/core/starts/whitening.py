"""Mixing the rows of a regression so that no direction of the predictors dominates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import diagonal
from cpjax.core.batching import when
from cpjax.core.contractions import moments, row_products
from cpjax.core.predictors import View

_ROUNDING = 16  # Multiples of the precision, below which a singular value counts as zero.
_RESOLVED = 1e-11  # Of the largest eigenvalue, above which one in float64 has enough digits.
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
    if X.size <= X.rows:
        tall = X.dense().reshape(X.size, -1).T
        basis, singular, _ = linalg.svd(tall)
        return basis, _above_rounding(singular)
    products = row_products(X)
    squares, basis = (part[..., ::-1] for part in linalg.eigh(products))
    # The products lose the small singular values: often in float32, and in float64 only when a few
    # directions dwarf the rest.
    if X.values.dtype != jnp.float64:
        return _refined((X, basis))
    rough = basis, jnp.sqrt(_above_rounding(squares))
    median = squares[jnp.sum(diagonal(products) > 0) // 2]
    return when(median < _RESOLVED * squares[0], _refined, rough, (X, basis))


def _refined(rough: tuple[View, Array]) -> tuple[Array, Array]:
    """In a rough basis the rows have their own scales, which a root of their correlations keeps."""
    X, basis = rough
    rotation = X.unmap_rows(basis.T).T
    windows = jnp.stack([X.spread(rotation.T, lag).T for lag in X.lags])
    gram = jnp.sum(jax.lax.map(lambda mix: row_products(View(X.values @ mix)), windows), axis=0)
    lengths = jnp.sqrt(diagonal(gram))
    unit = jnp.where(lengths > 0, lengths, 1)
    values, vectors = linalg.eigh(gram / jnp.outer(unit, unit))
    root = lengths[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    turn, singular, _ = linalg.svd(root)
    return basis @ turn, _above_rounding(singular)


def _above_rounding(values: Array) -> Array:
    """Falling `values`, with zero for those that could be the first one's rounding error."""
    return jnp.where(values > _ROUNDING * jnp.finfo(values.dtype).eps * values[0], values, 0)
