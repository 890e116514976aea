"""The spectral radius of a matrix, without the nonsymmetric eigensolver that TPUs lack."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.envelope import envelope
from cpjax.core.precision import full_precision
from cpjax.core.unpooled import each_matrix


@full_precision
def _by_squaring(matrix: Array) -> Array:
    def square(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        power, log_radius = carry
        size = jnp.max(jnp.abs(power))
        power = power / jnp.where(size > 0, size, 1)
        return (power @ power, log_radius + share * jnp.log(size)), None

    shares = 0.5 ** jnp.arange(jnp.finfo(matrix.dtype).nmant + 4, dtype=matrix.dtype)
    (_, log_radius), _ = jax.lax.scan(square, (matrix, jnp.zeros_like(shares[0])), shares)
    return jnp.exp(log_radius)


def _radius_gradient(matrix: Array) -> list[Array]:
    values, left, right = jax.lax.linalg.eig(matrix)
    first = jnp.argmax(jnp.abs(values))
    u, v = left[:, first].conj(), right[:, first]
    return [jnp.real(jnp.outer(u, v) * jnp.sign(values[first]).conj() / jnp.sum(u * v))]


_radius = envelope(
    _by_squaring,
    lambda matrix: each_matrix(_radius_gradient, matrix, depth=0)[0],
    lambda gradient, matrix: jnp.sum(gradient * matrix),
    "The spectral radius",
)


def matrix_radius(matrix: Array) -> Array:
    """The largest modulus of an eigenvalue: the limit of `|C^k|^(1/k)`, by repeated squaring.

    The powers of a complex root turn, so their derivative is not the radius's. That comes from
    the leading eigenvectors instead, and does not lower for a TPU.
    """
    return _radius(matrix)
