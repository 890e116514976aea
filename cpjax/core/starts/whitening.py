"""Mixing the rows of a regression so that no direction of the predictors dominates.

It takes eigenvectors of the smaller Gram matrix, since a GPU takes a batch's SVDs one at a time.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import diagonal, ratio
from cpjax.core.batching import when
from cpjax.core.contractions import moments, row_products
from cpjax.core.predictors import View

_ROUNDING = 16  # Multiples of the precision, below which an eigenvalue counts as zero.
_CLEAR = 100  # Multiples of the precision, above which a singular value keeps two digits.
_RESOLVED = 1e-11  # Of the largest eigenvalue, above which one in float64 has enough digits.
_COMPRESSION = 1 / 8  # A second pass sees the first's eigenvalues to this power.
_LARGE = 2**22  # Entries. Below this a second copy of the predictors costs nothing to speak of.


class RowSpace(NamedTuple):
    """The predictors in the basis of their `k = min(T, q_x)` left singular vectors.

    Attributes:
        X: It has `k` orthonormal rows, or zero ones past its rank, and is read in float32.
        mix: What turns the data's rows into those.
        singular: The singular values, relative to the `median` one.
        median: The median singular value.
        rows: How many of the data's rows are in use.
    """

    X: View
    mix: Annotated[Array, "(k, T)"]
    singular: Annotated[Array, "(k,)"]
    median: Array
    rows: Array


class Whitened(NamedTuple):
    """A regression in float32 whose row `i` has noise variance proportional to `noise[i]`.

    `scale` turns a coefficient of these data into one of the original data.
    """

    X: View
    Y: View
    noise: Array
    scale: Array


class _Whitener(NamedTuple):
    """`matrix` makes the rows of an array orthonormal. `basis` is near their singular vectors."""

    matrix: Array
    basis: Array


def row_space(X: View) -> RowSpace:
    """The basis of what `X` can explain."""
    if X.size < X.rows:
        # Transposed, the predictors are the rows, and their Gram matrix is the smaller one.
        flat = X.dense().reshape(X.size, -1)
        whitener, used = _whitener(View(flat.T)), jnp.any(flat != 0, axis=0)
        mix = (whitener.matrix @ whitener.basis).T @ (whitener.matrix @ flat)
    else:
        whitener, used = _whitener(X), diagonal(row_products(X)) > 0
        mix = whitener.matrix
    singular = ratio(1, jnp.linalg.norm(whitener.matrix, axis=1))
    mix, median = jnp.where(singular[:, None] > 0, mix, 0), singular[jnp.sum(singular > 0) // 2]
    if X.size * X.rows > _LARGE and max(X.dims) * X.rows <= X.size:
        # Mixing the rows of each contraction then costs less than the contraction itself.
        predictor = dataclasses.replace(X, centring=None, mix=X.unmap_rows(mix).T, gain=None)
    else:
        predictor = View(moments(X, mix).astype(jnp.float32).reshape(X.size, -1), flattened=X.dims)
    relative = ratio(singular, median).astype(jnp.float32)
    return RowSpace(predictor, mix, relative, median, jnp.sum(used, dtype=mix.dtype))


def is_resolved(rows: RowSpace) -> Array:
    """Whether at least half of the directions stand clear of the largest one's rounding error."""
    if rows.mix.dtype == jnp.float64:
        return jnp.ones((), bool)
    clear = rows.singular > _CLEAR * jnp.finfo(rows.mix.dtype).eps * jnp.max(rows.singular)
    count = jnp.sum(clear, dtype=rows.rows.dtype)
    return 2 * (count + 1) >= jnp.minimum(rows.rows, len(clear))


def whitened_predictors(rows: RowSpace, softness: Array | float) -> View:
    """Rows weighed alike, but for those whose squared singular value is below `softness`."""
    gain = rows.singular**2 / (rows.singular**2 + softness)
    return dataclasses.replace(rows.X, gain=ratio(gain, jnp.max(gain)))


def whiten(rows: RowSpace, Y: View, softness: Array | float) -> Whitened:
    """Project the response on what `X` can explain, as reduced-rank regression does."""
    X, response = whitened_predictors(rows, softness), moments(Y, rows.mix)
    assert X.gain is not None
    shrink = jnp.minimum(rows.singular, 1).astype(response.dtype) ** 2
    scale = jnp.max(jnp.abs(View(response, gain=shrink).dense()))
    scale = jnp.where(scale > 0, scale, 1)
    white = View((response / scale).astype(jnp.float32), gain=X.gain)
    return Whitened(X, white, ratio(X.gain**2, rows.singular**2), scale)


def _whitener(X: View) -> _Whitener:
    products = row_products(X)
    squares, basis = _eigen(products)
    # The products lose the small singular values: often in float32, and in float64 only when a few
    # directions dwarf the rest.
    if X.values.dtype != jnp.float64:
        return _refined((X, basis))
    rough = _Whitener(_inverse_roots(squares)[:, None] * basis.T, basis)
    median = squares[jnp.sum(diagonal(products) > 0) // 2]
    return when(median < _RESOLVED * squares[0], _refined, rough, (X, basis))


def _refined(rough: tuple[View, Array]) -> _Whitener:
    """A second pass, on the data in the first's basis and with its large directions scaled down."""
    X, basis = rough
    rotation = X.unmap_rows(basis.T).T
    windows = jnp.stack([X.spread(rotation.T, lag).T for lag in X.lags])
    gram = jnp.sum(jax.lax.map(lambda mix: row_products(View(X.values @ mix)), windows), axis=0)
    floor = _ROUNDING * jnp.finfo(gram.dtype).eps * jnp.max(diagonal(gram))
    scales = jnp.maximum(ratio(diagonal(gram), floor), 1) ** ((_COMPRESSION - 1) / 2)
    squares, turn = _eigen(gram * jnp.outer(scales, scales))
    matrix = (_inverse_roots(squares)[:, None] * turn.T * scales[None]) @ basis.T
    return _Whitener(matrix, basis @ turn)


def _eigen(gram: Array) -> tuple[Array, Array]:
    """The largest eigenvalue first."""
    values, vectors = linalg.eigh(gram)
    return values[::-1], vectors[:, ::-1]


def _inverse_roots(squares: Array) -> Array:
    """Zero for those that could be the first one's rounding error."""
    kept = squares > _ROUNDING * jnp.finfo(squares.dtype).eps * squares[0]
    return jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, squares, 1)), 0)
