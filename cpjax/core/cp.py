"""The CP tensor and its algebra, all computed from the factors."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.precision import full_precision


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


def khatri_rao(factors: Sequence[Any]) -> Any:
    """The column-wise Kronecker product, `(prod of dims, R)`, in row-major order."""

    def pair(left: Any, right: Any) -> Any:
        product = left[..., :, None, :] * right[..., None, :, :]
        return product.reshape(*product.shape[:-3], -1, product.shape[-1])

    return functools.reduce(pair, factors)


@full_precision
def gram(left: Sequence[Array], right: Sequence[Array] | None = None) -> Array:
    """`khatri_rao(left).T @ khatri_rao(right)`, without forming either. Needs one mode or more."""
    pairs = zip(left, left if right is None else right, strict=True)
    return functools.reduce(jnp.multiply, [a.T @ b for a, b in pairs])


def gram_root(factors: Sequence[Array]) -> Array:
    """The triangular `U` of `khatri_rao(factors) = Q U`, at most `(R, R)`, so `U'U` is the Gram.

    Norms taken through `U` keep the digits that an expansion in the Gram matrix cancels.
    """
    root = jnp.linalg.qr(factors[0], mode="r")
    for factor in factors[1:]:
        root = jnp.linalg.qr(khatri_rao([root, factor]), mode="r")
    return root


@full_precision
def norm(coef: CP) -> Array:
    """The Frobenius norm."""
    return jnp.linalg.norm(gram_root(coef.factors) @ coef.weights)


def distance(a: CP, b: CP) -> Array:
    """The Frobenius distance between two CP tensors of one shape and any ranks."""
    if a.shape != b.shape:
        raise ValueError(f"a has shape {a.shape} and b has {b.shape}: pass tensors of one shape.")
    factors = tuple(jnp.hstack(pair) for pair in zip(a.factors, b.factors, strict=True))
    return norm(CP(jnp.concatenate([a.weights, -b.weights]), factors))


def matricize(coef: CP, response_order: int) -> Any:
    """The dense `(p_y, q_x)` matrix whose rows run over the first `response_order` modes."""
    rows = math.prod(coef.shape[:response_order])
    return coef.to_dense().reshape(*np.shape(coef.weights)[:-1], rows, -1)


def normalize(x: Array, fallback: ArrayLike = 0.0) -> tuple[Array, Array]:
    """The paper's Norm along the first axis: unit columns, and the lengths that they had.

    A zero column has no direction, and becomes `fallback`.
    """
    length = jnp.sqrt(jnp.sum(x * x, axis=0, keepdims=True))
    return jnp.where(length > 0, x / jnp.where(length > 0, length, 1), fallback), length[0]


def largest(x: Array, count: ArrayLike) -> Array:
    """A mask of the `count` entries of largest magnitude along the first axis; ties go first."""
    size = jnp.abs(x)
    index = jax.lax.broadcasted_iota(jnp.int32, x.shape, 0)
    if len(x) > 256:
        return jnp.argsort(jnp.argsort(-size, axis=0, stable=True), axis=0) < count
    # For short modes, comparing all pairs is one fused loop and far quicker than a sort.
    ahead = (size[:, None] > size[None]) | (
        (size[:, None] == size[None]) & (index[:, None] < index[None])
    )
    return jnp.sum(ahead, axis=0, dtype=jnp.int32) < count


def truncate(x: Array, count: ArrayLike) -> Array:
    """The paper's Truncate along the first axis. `count` may be traced."""
    return jnp.where(largest(x, count), x, 0)


def canonical(coef: CP) -> CP:
    """The same tensor with unit loadings and non-negative weights in falling order.

    In every mode but the first, the entry of largest magnitude is positive.
    """
    weights, factors = coef.weights, []
    for mode, factor in enumerate(coef.factors):
        unit, length = normalize(factor)
        if mode > 0:
            sign = _sign(jnp.sum(truncate(unit, 1), axis=0))
            unit, length = unit * sign[None], length * sign
        weights = weights * length
        factors.append(unit)
    factors[0] = factors[0] * _sign(weights)[None]
    order = jnp.argsort(-jnp.abs(weights))
    return CP(jnp.abs(weights)[order], tuple(factor[:, order] for factor in factors))


def match_components(coef: CP, reference: CP) -> CP:
    """The same tensor as `coef`, with the component order and the signs of `reference`.

    The order maximises the summed absolute cosine between components. Signs can only flip in
    pairs, so a component that opposes its reference keeps one opposed mode, the first.
    """
    # optax takes long to import, and a plain fit has no use for it.
    from optax.assignment import hungarian_algorithm

    if (coef.rank, coef.shape) != (reference.rank, reference.shape):
        raise ValueError(
            f"coef has rank {coef.rank} and shape {coef.shape}, reference has {reference.rank} "
            f"and {reference.shape}: pass tensors of one rank and shape."
        )
    rows, columns = hungarian_algorithm(-jnp.abs(gram(reference.factors, coef.factors)))
    order = columns[jnp.argsort(rows)]
    factors = [jnp.asarray(factor)[:, order] for factor in coef.factors]
    for mode in range(1, len(factors)):
        sign = _sign(jnp.sum(factors[mode] * reference.factors[mode], axis=0))[None]
        factors[mode], factors[0] = factors[mode] * sign, factors[0] * sign
    return CP(jnp.asarray(coef.weights)[order], tuple(factors))


def _sign(x: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)
