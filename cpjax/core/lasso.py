"""The Lasso on vectorised data, by proximal gradient descent (Beck and Teboulle, 2009).

This is the one part of the core that forms a dense `(p_y, q_x)` coefficient.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg


def proximal_lasso(
    x: Array,
    y: Array,
    penalty: ArrayLike,
    start: Array,
    *,
    momentum: bool,
    tol: ArrayLike,
    max_steps: Array | int,
) -> tuple[Array, Array, Array]:
    """Minimise `|y - x B'|^2 / 2 + penalty * |B|_1` by ISTA, or with `momentum` by FISTA.

    Returns `B`, the number of steps, and whether the optimality conditions hold to a share `tol`
    of the penalty.
    """
    T, q = x.shape
    gram = x.T @ x if q <= 2 * T else x @ x.T
    curvature = linalg.eigvalsh(gram)[-1]
    rate = 1 / jnp.where(curvature > 0, curvature, 1)
    threshold, cross = jnp.asarray(penalty, x.dtype) * rate, y.T @ x

    def step(state: tuple) -> tuple:
        B, ahead, age, _, steps = state
        gradient = ahead @ gram - cross if q <= 2 * T else (ahead @ x.T - y.T) @ x
        moved = ahead - rate * gradient
        new = moved - jnp.clip(moved, -threshold, threshold)
        violation = jnp.max(jnp.abs(new - ahead))
        if not momentum:
            return None, new, age, violation, steps + 1
        # A response's momentum restarts whenever it points uphill.
        uphill = jnp.sum((ahead - new) * (new - B), axis=1, keepdims=True) > 0
        age = jnp.where(uphill, 0, age + 1)
        return new, new + age / (age + 3) * (new - B), age, violation, steps + 1

    age, unknown = jnp.zeros_like(cross[:, :1]), jnp.full((), jnp.inf, x.dtype)
    first: tuple = start if momentum else None, start, age, unknown, 0
    B, ahead, _, violation, steps = jax.lax.while_loop(
        lambda state: (state[3] > tol * threshold) & (state[4] < max_steps),
        step,
        first,
    )
    return B if momentum else ahead, steps, violation <= tol * threshold
