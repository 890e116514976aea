"""Small least-squares problems that stay solvable when they are singular.

Each is solved for a step from the current value, with a damping at the level of rounding error.
So the step never raises the loss, and the damping leaves no bias at convergence.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg
from cpjax.core.arrays import Index, diagonal
from cpjax.core.devices import launches_kernels

Refit = Callable[[Index, Array], Array]
"""From a component and its `(T,)` residual to its new coefficients."""

_BY_HAND = 4  # Up to this size, elimination written out fuses into a kernel or two.


def damped_solve(gram: Array, right: Array) -> Array:
    """Solve `gram @ x = right` for a positive semi-definite `gram`, damped by its diagonal."""
    if len(gram) <= _BY_HAND and launches_kernels():
        return _eliminate(_damped(gram), right)
    return linalg.solve_positive(_damped(gram), right, symmetrize_input=False)


def regressions(Z: Array, current: Array, ridges: Array) -> Refit:
    """`regress` for each of `R` designs `(R, q, T)`, with all systems factorised in one call."""
    if _is_wide(*Z.shape[1:]):
        return lambda r, residual: regress(Z[r], residual, current[r], ridges[r])
    grams = ridge_grams(Z, ridges)
    roots = linalg.cholesky(jax.vmap(_damped)(grams), symmetrize_input=False)
    used, pull = jnp.any(Z != 0, axis=2), ridges[:, None] * current
    if launches_kernels():
        # Solving for every row of the design takes more arithmetic, but a single call.
        solved = linalg.cho_solve(roots, jnp.concatenate([Z, pull[..., None]], axis=2))

    def refit(r: Index, residual: Array) -> Array:
        if launches_kernels():
            step = jnp.sum(solved[r] * jnp.append(residual, -jnp.ones_like(ridges[0]))[None], 1)
        else:
            step = linalg.cho_solve(roots[r], Z[r] @ residual - pull[r])
        return jnp.where(used[r], current[r] + step, 0)

    return refit


def ridge_grams(Z: Array, ridges: Array) -> Array:
    """`Z[r] @ Z[r].T + ridges[r] * I`, shape `(R, q, q)`."""
    eye = jnp.eye(Z.shape[1], dtype=Z.dtype)
    return jnp.einsum("rpt,rqt->rpq", Z, Z) + ridges[:, None, None] * eye[None]


def regress(Z: Array, residual: Array, current: Array, ridge: ArrayLike) -> Array:
    """Minimise `|residual - (b - current) @ Z|^2 + ridge |b|^2`, where `Z` is `(q, T)`.

    It solves a `T x T` system, and so suits far more unknowns than rows. A row of zeros in `Z`,
    such as a constant series after centring, gets no loading.
    """
    T, kernel = Z.shape[1], Z.T @ Z
    guard = jnp.sqrt(jnp.finfo(Z.dtype).eps) * jnp.trace(kernel) / T
    guard = jnp.where(guard > 0, guard, 1)
    anchor = jnp.where(jnp.any(Z != 0, axis=1), current * guard / (ridge + guard), 0)
    kernel += (ridge + guard) * jnp.eye(T, dtype=Z.dtype)
    return anchor + Z @ damped_solve(kernel, residual + (current - anchor) @ Z)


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


def _is_wide(unknowns: int, rows: int) -> bool:
    return unknowns > max(2 * rows, 64)


def _damped(gram: Array) -> Array:
    guard = 4 * (len(gram) + 4) * jnp.finfo(gram.dtype).eps
    raised = jnp.where(gram > 0, (1 + guard) * gram, 1)
    return jnp.where(jnp.eye(len(gram), dtype=bool), raised, gram)


def _eliminate(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix."""
    size = len(matrix)
    rows = [[matrix[i, j] for j in range(size)] + [right[i]] for i in range(size)]
    for k in range(size):
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in set(range(size)) - {k}:
            rows[i] = [
                own - rows[i][k] * pivot for own, pivot in zip(rows[i], rows[k], strict=True)
            ]
    return jnp.stack([row[-1] for row in rows])
