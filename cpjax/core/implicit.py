"""Derivatives of a minimum, by the implicit function theorem.

At a minimum the objective's gradient `g` is zero, and stays zero as the problem changes. So the
coefficient moves by `-H^+ dg`, where `H` is the Hessian. No sweep is stored or replayed.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.core import linalg
from cpjax.core.arrays import diagonal
from cpjax.core.cp import normalize
from cpjax.core.descent import Objective
from cpjax.core.iterate import Iterate
from cpjax.core.precision import full_precision


@jax.custom_jvp
def differentiable(minimum: Iterate, loss: Array, problem: Objective) -> tuple[Iterate, Array]:
    """`minimum` and its `loss`, as functions of the `problem` that they solve."""
    return minimum, loss


@differentiable.defjvp
@full_precision
def _derivative(primals: tuple[Iterate, Array, Objective], tangents: tuple) -> tuple[tuple, tuple]:
    minimum, loss = differentiable(*primals)
    problem, change = primals[2], tangents[2]
    origin, unravel = ravel_pytree(minimum)
    # Padding, entries that a constraint holds at zero and components that are off all stay there.
    free = origin != 0

    def iterate(values: Array) -> Iterate:
        weights, *sides = unravel(jnp.where(free, values, 0))
        return Iterate(weights, *(normalize(side, axis=-1)[0] for side in sides))

    def objective(values: Array, problem: Objective) -> Array:
        return problem.loss(iterate(values))

    def slope(problem: Objective) -> tuple[Array, Array]:
        return jax.value_and_grad(objective)(origin, problem)

    def curvature(direction: Array) -> Array:
        return jax.jvp(
            lambda values: jax.grad(objective)(values, problem), (origin,), (direction,)
        )[1]

    def stretch(values: Array) -> Array:
        """Pins the lengths of the loadings, which the objective ignores."""
        sides = unravel(values)[1:]
        return jnp.concatenate([jnp.sum(side**2, axis=-1).ravel() for side in sides])

    # One column at a time, since each takes as much memory as the data.
    hessian = jax.lax.map(curvature, jnp.eye(len(origin), dtype=origin.dtype))
    _, (loss_change, slope_change) = jax.jvp(slope, (problem,), (change,))
    move = -_inverse(hessian, jax.jacfwd(stretch)(origin)) @ slope_change
    return (minimum, loss), (jax.jvp(iterate, (origin,), (move,))[1], loss_change)


def _inverse(hessian: Array, pinned: Array) -> Array:
    """A generalised inverse. A matrix coefficient, for one, can rotate at no cost."""
    size = jnp.abs(diagonal(hessian))
    size = jnp.where(size > 0, size, 1)
    hessian += pinned.T @ ((pinned**2 @ size)[:, None] * pinned)
    scale = jax.lax.rsqrt(jnp.where(diagonal(hessian) > 0, diagonal(hessian), 1))
    scale = jnp.outer(scale, scale)
    values, vectors = linalg.eigh(scale * hessian)
    kept = jnp.abs(values) > len(values) * jnp.finfo(values.dtype).eps * values[-1]
    inverted = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    return scale * ((vectors * inverted[None]) @ vectors.T)
