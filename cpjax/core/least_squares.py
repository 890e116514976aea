"""Small least-squares problems that stay solvable when they are singular.

Each is solved for a step from the current value, with a damping at the level of rounding error.
So the step never raises the loss, and the damping leaves no bias at convergence.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg
from cpjax.core.arrays import diagonal
from cpjax.core.cp import largest


def damped_solve(gram: Array, right: Array) -> Array:
    """Solve `gram @ x = right` for a positive semi-definite `gram`, damped by its diagonal."""
    guard = 4 * (len(gram) + 4) * jnp.finfo(gram.dtype).eps
    raised = jnp.where(gram > 0, (1 + guard) * gram, 1)
    damped = jnp.where(jnp.eye(len(gram), dtype=bool), raised, gram)
    return linalg.solve_positive(damped, right, symmetrize_input=False)


def regress(Z: Array, residual: Array, current: Array, ridge: ArrayLike) -> Array:
    """Minimise `|residual - (b - current) @ Z|^2 + ridge |b|^2`, where `Z` is `(q, T)`.

    A row of zeros in `Z`, such as a constant series after centring, gets no loading.
    """
    q, T = Z.shape
    if q <= max(2 * T, 64):
        gram, gradient = normal_equations(Z, residual, current, ridge)
        return jnp.where(diagonal(gram) > ridge, current + damped_solve(gram, gradient), 0)
    # Far more unknowns than rows: solve a T x T system instead.
    kernel = Z.T @ Z
    guard = jnp.sqrt(jnp.finfo(Z.dtype).eps) * jnp.trace(kernel) / T
    guard = jnp.where(guard > 0, guard, 1)
    anchor = jnp.where(jnp.any(Z != 0, axis=1), current * guard / (ridge + guard), 0)
    kernel += (ridge + guard) * jnp.eye(T, dtype=Z.dtype)
    return anchor + Z @ damped_solve(kernel, residual + (current - anchor) @ Z)


def regress_sparse(
    Z: Array, residual: Array, current: Array, ridge: ArrayLike, level: ArrayLike
) -> Array:
    """`regress` with at most `level` non-zero entries.

    Truncation alone can raise the loss when predictors are correlated. So this refits both on the
    current entries and on the largest of the unrestricted solution, and keeps the better.
    """
    gram, gradient = normal_equations(Z, residual, current, ridge)
    energy = diagonal(gram)

    def refit(support: Array) -> tuple[Array, Array]:
        support &= energy > ridge
        dropped = jnp.where(support, 0, current)
        block = jnp.where(support[:, None] & support[None], gram, 0)
        step = damped_solve(block, jnp.where(support, gradient + gram @ dropped, 0)) - dropped
        return current + step, step @ (gram @ step - 2 * gradient)

    free = current + damped_solve(gram, gradient)
    supports = largest(jnp.stack([current, free]), level, axis=1)
    loadings, changes = jax.vmap(refit)(supports)
    return loadings[jnp.argmin(changes)]


def exchange_step(gram: Array, gradient: Array, values: Array, groups: Array) -> Array:
    """The least-squares step for the non-zero `values`, after the best exchange of one of them.

    An entry may be exchanged for a zero one of its group. Every such pair is priced exactly, with
    all other entries refitted, and none is exchanged unless that lowers the loss.
    """
    support, energy = values != 0, diagonal(gram)
    inside = support[:, None] & support[None]
    inverse = damped_solve(jnp.where(inside, gram, 0), jnp.diag(support.astype(gram.dtype)))
    step = inverse @ gradient
    # Adding entry j: `shifts[:, j]` is how the others make room, `novelty[j]` what only j carries.
    shifts = inverse @ gram
    novelty = energy - jnp.sum(gram * shifts, axis=0)
    usable = ~support & (novelty > 64 * jnp.finfo(gram.dtype).eps * energy)
    novelty = jnp.where(usable, novelty, 1)
    added = (gradient - gram @ step) / novelty
    # Then dropping entry i costs its squared value over its variance.
    after = (values + step)[:, None] - shifts * added[None]
    variance = jnp.where(support, diagonal(inverse), 1)[:, None] + shifts**2 / novelty[None]
    allowed = support[:, None] & usable[None] & (groups[:, None] == groups[None])
    gain = jnp.where(allowed, (added**2 * novelty)[None] - after**2 / variance, 0)
    i, j = jnp.divmod(jnp.argmax(gain), len(gram))
    entry = jnp.arange(len(gram))
    entering = (entry == j).astype(gram.dtype) - shifts[:, j]
    leaving = inverse[i] - entering * shifts[i, j] / novelty[j]
    exchanged = step + added[j] * entering - leaving * after[i, j] / variance[i, j]
    return jnp.where(gain[i, j] > 0, jnp.where(entry == i, -values, exchanged), step)


def normal_equations(
    Z: Array, residual: Array, current: Array, ridge: ArrayLike
) -> tuple[Array, Array]:
    """The Gram matrix and the right-hand side for the step of `regress`."""
    return Z @ Z.T + ridge * jnp.eye(len(Z), dtype=Z.dtype), Z @ residual - ridge * current
