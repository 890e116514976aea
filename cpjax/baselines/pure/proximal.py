"""The Lasso on vectorised data, by proximal gradient descent (Beck and Teboulle, 2009)."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.baselines.pure.centring import centre
from cpjax.baselines.pure.coefficients import DenseCoef, Estimate
from cpjax.core.lasso import proximal_lasso
from cpjax.core.precision import full_precision
from cpjax.models.arrays import flatten


@functools.partial(jax.jit, static_argnames="method")
@full_precision
def lasso(
    X: Array,
    Y: Array,
    penalty: ArrayLike,
    *,
    method: Literal["fista", "ista"] = "fista",
    init: DenseCoef | None = None,
    intercept: ArrayLike = True,
    rows: Array | None = None,
    tol: ArrayLike = 1e-3,
    max_steps: Array | int = 10_000,
) -> Estimate:
    """Minimise `sum_t |Y_t - c - <B, X_t>|^2 / (2 T) + penalty * |B|_1`, as scikit-learn does.

    Args:
        X: Shape `(T, q...)`.
        Y: Shape `(T, p...)`.
        penalty: Above 0.
        method: `"ista"` as in the paper, or `"fista"`, which adds momentum and restarts it for a
            response whenever it points uphill.
        init: A warm start. Zero by default.
        intercept: Whether to fit `c`.
        rows: A boolean mask of the rows to use.
        tol: Stop once the optimality conditions hold to this share of the penalty.
        max_steps: The most iterations.
    """
    if method not in ("fista", "ista"):
        raise ValueError(f'method is {method!r}: pass "fista" or "ista".')
    data = centre(X, Y, intercept, rows)
    x, y = (flatten(part) / jnp.sqrt(data.rows) for part in (data.X, data.Y))
    size = (y.shape[1], x.shape[1])
    start = (
        jnp.zeros(size, x.dtype)
        if init is None
        else jnp.asarray(init.tensor, x.dtype).reshape(size)
    )
    B, steps, converged = proximal_lasso(
        x, y, penalty, start, momentum=method == "fista", tol=tol, max_steps=max_steps
    )
    coef = DenseCoef(B.reshape(Y.shape[1:] + X.shape[1:]))
    loss = data.squared_error(coef) / (2 * data.rows) + penalty * jnp.sum(jnp.abs(coef.tensor))
    return data.estimate(coef, loss, steps, converged)


@jax.jit
@full_precision
def refine_on_working_sets(
    X: Array,
    Y: Array,
    penalty: ArrayLike,
    coef: DenseCoef,
    intercept: bool,
    rows: Array,
    tol: float,
) -> DenseCoef:
    """A start for `lasso` that is all but its solution, when predictors far outnumber rows.

    A response needs at most `T` predictors. So each is solved on a few times that many, its
    current ones and those with the steepest gradients, until none outside would enter.
    """
    data = centre(X, Y, intercept, rows)
    x, y = flatten(data.X), flatten(data.Y)

    def solve(B: Array, response: Array, chosen: Array) -> Array:
        options = {"intercept": False, "rows": rows, "tol": tol / 2, "max_steps": 500}
        found = lasso(x[:, chosen], response, penalty, init=DenseCoef(B[chosen]), **options)
        return jnp.zeros_like(B).at[chosen].set(found.coef.tensor)

    def steepness(B: Array) -> Array:
        return jnp.abs((B @ x.T - y.T) @ x) / (data.rows * penalty)

    def again(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        B, steep, rounds = state
        _, chosen = jax.lax.top_k(jnp.where(B != 0, jnp.inf, steep).astype("float32"), 3 * len(x))
        B = jax.vmap(solve)(B, y.T, chosen)
        return B, steepness(B), rounds + 1

    B = jnp.asarray(coef.tensor, x.dtype).reshape(-1, x.shape[1])
    B, _, _ = jax.lax.while_loop(
        lambda state: (jnp.max(state[1]) > 1 + tol) & (state[2] < 20), again, (B, steepness(B), 0)
    )
    return DenseCoef(B.reshape(coef.tensor.shape))
