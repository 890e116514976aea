"""The solver loop."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.cp import CP, canonical, truncate
from cpjax.core.model import objective
from cpjax.core.sparsity import Sparsity, sparsity_levels
from cpjax.core.updates import sweep


class Status(enum.IntEnum):
    """How the solver ended."""

    CONVERGED = 0
    MAX_SWEEPS = 1
    NOT_FINITE = 2


class Solution(NamedTuple):
    """The solver's result.

    Attributes:
        coef: The estimate, in canonical order and signs.
        loss: The objective at `coef`.
        history: Shape `(max_sweeps + 1,)`: the objective at the start and after each sweep,
            then the last value repeated.
        sweeps: How many sweeps ran.
        status: A `Status`, as an integer.
    """

    coef: CP
    loss: Array
    history: Array
    sweeps: Array
    status: Array


@functools.partial(jax.jit, static_argnames="max_sweeps")
def solve(
    start: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    ridge: Array | float = 0.0,
    tol: Array | float = 1e-6,
    max_sweeps: int = 500,
) -> Solution:
    """Minimise the objective from `start`, with no intercept. Rows of zeros change nothing."""
    levels = sparsity_levels(sparsity, len(start.factors))
    kept = [f if s is None else truncate(f, s) for f, s in zip(start.factors, levels, strict=True)]
    start = canonical(CP(start.weights, tuple(kept)))

    def step(state):
        coef, history, i, _ = state
        coef = sweep(coef, X, Y, sparsity=sparsity, ridge=ridge)
        loss = objective(coef, X, Y, ridge)
        done = history[i] - loss <= tol * loss
        return coef, jnp.where(jnp.arange(max_sweeps + 1) > i, loss, history), i + 1, done

    history = jnp.full(max_sweeps + 1, objective(start, X, Y, ridge))
    coef, history, i, done = jax.lax.while_loop(
        lambda s: ~s[3] & (s[2] < max_sweeps), step, (start, history, 0, False)
    )
    status = jnp.where(jnp.isfinite(history[-1]), jnp.where(done, 0, 1), 2)
    return Solution(canonical(coef), history[-1], history, i, status)
