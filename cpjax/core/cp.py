"""The CP tensor and its algebra, all computed from the factors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg
from cpjax.core.meshes import within_shards
from cpjax.core.precision import floats, full_precision


class CP(NamedTuple):
    """`B = sum_r weights[r] * factors[0][:, r] o ... o factors[-1][:, r]`.

    The modes of a coefficient are the response's, then the predictor's, then the lag if there
    is more than one. The arrays are JAX's in the core and NumPy's in a fitted model.

    Attributes:
        weights: Shape `(R,)`.
        factors: One `(dim, R)` matrix per mode, with unit columns.
    """

    weights: Any
    factors: tuple[Any, ...]

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.weights.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense tensor."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @full_precision
    def to_dense(self) -> Any:
        """The dense tensor, after any leading replication axes. It can be very large."""
        # Split in two halves so that no intermediate is R times the size of the result.
        half = len(self.factors) // 2
        left = khatri_rao([self.weights[..., None, :], *self.factors[:half]])
        dense = left @ khatri_rao(self.factors[half:]).swapaxes(-1, -2)
        return dense.reshape(*self.weights.shape[:-1], *self.shape)


@runtime_checkable
class _Structured(Protocol):
    def to_dense(self) -> Any: ...


Coefficient = _Structured | Array | np.ndarray


def khatri_rao(factors: Sequence[Any]) -> Any:
    """The column-wise Kronecker product, `(prod of dims, R)`, in row-major order."""

    def pair(left: Any, right: Any) -> Any:
        product = left[..., :, None, :] * right[..., None, :, :]
        return product.reshape(*product.shape[:-3], -1, product.shape[-1])

    return functools.reduce(pair, factors)


@full_precision
def gram(left: Sequence[Array], right: Sequence[Array] | None = None) -> Array:
    """`khatri_rao(left).T @ khatri_rao(right)`, without forming either. Needs one mode or more."""
    left, right = floats((left, left if right is None else right))
    pairs = zip(left, right, strict=True)
    return functools.reduce(jnp.multiply, [a.T @ b for a, b in pairs])


def gram_root(factors: Sequence[Array]) -> Array:
    """The triangular `U` of `khatri_rao(factors) = Q U`, at most `(R, R)`, so `U'U` is the Gram.

    Norms taken through `U` keep the digits that an expansion in the Gram matrix cancels.
    """
    root = linalg.qr_r(factors[0])
    for factor in factors[1:]:
        root = linalg.qr_r(khatri_rao([root, factor]))
    return root


def norm(coef: CP) -> Array:
    """The Frobenius norm. At the zero tensor its derivative is taken as 0."""
    return _norm(floats(coef))


@jax.custom_jvp
@full_precision
def _norm(coef: CP) -> Array:
    return jnp.linalg.norm(gram_root(coef.factors) @ coef.weights)


@_norm.defjvp
@full_precision
def _norm_derivative(primals: tuple[CP], tangents: tuple[CP]) -> tuple[Array, Array]:
    """Through the Gram matrix, since QR has no derivative where columns are dependent."""
    size = _norm(*primals)
    _, change = jax.jvp(lambda x: x.weights @ gram(x.factors) @ x.weights, primals, tangents)
    return size, change * jnp.where(size == 0, 0, 0.5 / jnp.where(size == 0, 1, size))


def distance(a: Coefficient, b: Coefficient) -> Array:
    """The Frobenius distance between two coefficients of one shape.

    Each is a CP tensor of any rank, a baseline's `coef` or a dense array. Dense tensors are formed
    unless both are CP, or one is CP and the other Tucker.
    """
    if not isinstance(a, CP) or not isinstance(b, CP):
        return jnp.asarray(mixed_distance(a, b))
    if a.shape != b.shape:
        raise ValueError(f"a has shape {a.shape} and b has {b.shape}: pass tensors of one shape.")
    a, b = floats((a, b))
    factors = tuple(jnp.hstack(pair) for pair in zip(a.factors, b.factors, strict=True))
    return norm(CP(jnp.concatenate([a.weights, -b.weights]), factors))


def mixed_distance(a: Coefficient, b: Coefficient) -> Any:
    """`distance` where one is not CP, in the kind of array that they hold."""
    for one, other in ((a, b), (b, a)):
        if isinstance(other, CP) and hasattr(one, "distance"):
            return one.distance(other)
    first, second = (x.to_dense() if isinstance(x, _Structured) else x for x in (a, b))
    if not isinstance(first, Array | np.ndarray) or not isinstance(second, Array | np.ndarray):
        raise ValueError(
            f"a is a {type(a).__name__} and b a {type(b).__name__}: pass two coefficients, such as "
            "a cpjax.CP or an array. For a fit, pass its coef."
        )
    if first.shape != second.shape:
        raise ValueError(
            f"a has shape {first.shape} and b has {second.shape}: pass tensors of one shape."
        )
    return ((first - second) ** 2).sum() ** 0.5


def matricize(coef: CP, response_order: int) -> Any:
    """The dense `(p_y, q_x)` matrix whose rows run over the first `response_order` modes."""
    rows = math.prod(coef.shape[:response_order])
    with jax.numpy_dtype_promotion("standard"):
        return coef.to_dense().reshape(*np.shape(coef.weights)[:-1], rows, -1)


def normalize(x: Array, fallback: ArrayLike = 0.0, *, axis: int = 0) -> tuple[Array, Array]:
    """The paper's Norm: unit vectors along `axis`, and the lengths that they had.

    A zero vector has no direction, and becomes `fallback`, with derivatives of 0.
    """
    x = floats(x)
    square = jnp.sum(x * x, axis=axis, keepdims=True)
    length = jnp.sqrt(jnp.where(square == 0, 1, square))
    unit = jnp.where(square == 0, jnp.asarray(fallback).astype(x.dtype), x / length)
    return unit, jnp.where(square == 0, 0, length).squeeze(axis)


@full_precision
def orthonormal(columns: Array) -> Array:
    """An orthonormal basis, built from each column in turn. A column of zeros adds one of zeros.

    It is Gram-Schmidt, twice over for rounding: a GPU would form each member's Q of a QR in turn.
    """

    def extend(basis: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        column, place = step
        for _ in range(2):
            column = normalize(column - basis @ (column @ basis))[0]
        return basis + jnp.outer(column, place), None

    columns = columns[:, : len(columns)]
    identity = jnp.eye(columns.shape[1], dtype=columns.dtype)
    return jax.lax.scan(extend, jnp.zeros_like(columns), (columns.T, identity))[0]


def largest(x: Array, count: ArrayLike, *, axis: int = 0) -> Array:
    """A mask of the `count` entries of largest magnitude along `axis`; ties go to the first."""
    size = jnp.moveaxis(jnp.abs(jax.lax.stop_gradient(x)), axis, -1)
    if size.shape[-1] > 256:
        place = jnp.argsort(jnp.argsort(-size, stable=True)).astype(jnp.int32)
    else:
        # For short modes, comparing all pairs is one fused loop and far quicker than a sort.
        own, other = size[..., None], size[..., None, :]
        earlier = jnp.broadcast_to(np.tri(size.shape[-1], k=-1, dtype=bool), (own + other).shape)
        # No entry meets itself: XLA may compute the two copies with different rounding.
        ahead = (earlier & (other >= own)) | (earlier.swapaxes(-1, -2) & (other > own))
        place = jnp.sum(ahead, axis=-1, dtype=jnp.int32)
    return jnp.moveaxis(place, -1, axis) < jnp.asarray(count).astype(jnp.int32)


def truncate(x: Array, count: ArrayLike, *, axis: int = 0) -> Array:
    """The paper's Truncate: keep the `count` largest entries along `axis`; it may be traced."""
    return jnp.where(largest(x, count, axis=axis), x, 0)


def stack(factors: Sequence[Array]) -> Array:
    """The factors as one zero-padded `(modes, R, largest dim)` array.

    XLA compiles every operation on its own, so working on all modes at once, or looping over
    them, compiles several times quicker than repeating the code for each.
    """
    width = max(len(factor) for factor in factors)
    return jnp.stack([jnp.pad(factor.T, ((0, 0), (0, width - len(factor)))) for factor in factors])


def unstack(loadings: Array, dims: Sequence[int]) -> tuple[Array, ...]:
    """The inverse of `stack`."""
    return tuple(loadings[mode, :, :dim].T for mode, dim in enumerate(dims))


def canonical(coef: CP, *, keep_signs: Sequence[int] = ()) -> CP:
    """The same tensor with unit loadings and non-negative weights in falling order.

    In every mode but the first, the entry of largest magnitude is positive. The modes in
    `keep_signs` are left as they are, and the first of the others takes the first's part.
    """
    coef = floats(coef)
    loadings, lengths = normalize(stack(coef.factors), axis=-1)
    signs = _sign(jnp.max(loadings, axis=-1) + jnp.min(loadings, axis=-1))
    weights = coef.weights * jnp.prod(lengths, axis=0)
    modes = np.arange(len(signs))[:, None]
    carrier = modes == next((mode for mode in range(len(signs)) if mode not in keep_signs), 0)
    signs = jnp.where(carrier | np.isin(modes, keep_signs), 1, signs)
    signs = jnp.where(carrier, (_sign(weights) * jnp.prod(signs, axis=0))[None], signs)
    order = jnp.argsort(-jnp.abs(weights))
    return CP(jnp.abs(weights)[order], unstack((loadings * signs[..., None])[:, order], coef.shape))


@within_shards
def match_components(coef: CP, reference: CP) -> CP:
    """The same tensor as `coef`, with the component order and the signs of `reference`.

    The order maximises the summed absolute cosine between components. Signs can only flip in
    pairs, so a component that opposes its reference keeps one opposed mode, the first.

    The result has the larger of the two ranks. Components that `reference` has no partner for come
    last. Where `coef` has no partner, the weight and the loadings are 0.
    """
    # optax takes long to import, and a plain fit has no use for it.
    from optax.assignment import hungarian_algorithm

    if coef.shape != reference.shape:
        raise ValueError(
            f"coef has shape {coef.shape} and reference has {reference.shape}: pass tensors of "
            "one shape."
        )
    rank = max(coef.rank, reference.rank)
    coef, reference = (_with_rank(part, rank) for part in floats((coef, reference)))
    costs = jax.lax.stop_gradient(-jnp.abs(gram(reference.factors, coef.factors)))
    with jax.numpy_dtype_promotion("standard"):  # optax mixes booleans and integers.
        rows, columns = hungarian_algorithm(costs)
    order = columns[jnp.argsort(rows)]
    factors = [factor[:, order] for factor in coef.factors]
    for mode in range(1, len(factors)):
        sign = _sign(jnp.sum(factors[mode] * reference.factors[mode], axis=0))[None]
        factors[mode], factors[0] = factors[mode] * sign, factors[0] * sign
    return CP(coef.weights[order], tuple(factors))


def unit_loadings(coef: CP) -> CP:
    """The same tensor with the lengths of its loadings moved into the weights."""
    factors, lengths = zip(*map(normalize, coef.factors), strict=True)
    return CP(functools.reduce(jnp.multiply, lengths, coef.weights), factors)


def _with_rank(coef: CP, rank: int) -> CP:
    spare = (0, rank - coef.rank)
    return jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [spare]), coef)


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)
