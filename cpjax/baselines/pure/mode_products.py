"""The Kronecker autoregression, by alternating least squares.

`Y_t = c + sum_l sum_r Y_(t-l) x_1 A_1lr ... x_m A_mlr + E_t` is the model of `tenAR.est` in R's
tensorTS. With two modes, one lag and one term it is the matrix autoregression `A Y_(t-1) B'`.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.baselines.pure.centring import centre, check_lagged
from cpjax.baselines.pure.coefficients import Estimate, KroneckerCoef, project
from cpjax.core.least_squares import damped_solve
from cpjax.core.precision import full_precision
from cpjax.models.arrays import flatten, mode_products

Matrices = tuple[Array, ...]


@functools.partial(jax.jit, static_argnames="terms")
@full_precision
def kronecker(
    X: Array,
    Y: Array,
    terms: int = 1,
    *,
    ridge: ArrayLike = 0.0,
    init: KroneckerCoef | None = None,
    intercept: ArrayLike = True,
    rows: Array | None = None,
    tol: ArrayLike = 1e-6,
    max_steps: Array | int = 1000,
) -> Estimate:
    """Minimise the summed squared error plus `ridge` times each Kronecker product's `|.|_F^2`.

    Args:
        X: The lags of `Y`, as `core.lagged` gives them.
        Y: Shape `(T, p...)`.
        terms: The number of Kronecker products at each lag.
        ridge: The penalty.
        init: A warm start. By default each lag's first term starts from identity matrices.
        intercept: Whether to fit `c`.
        rows: A boolean mask of the rows to use.
        tol: Stop once a sweep lowers the loss by less than this share.
        max_steps: The most sweeps.
    """
    check_lagged(X, Y)
    data = centre(X, Y, intercept, rows)
    past = jnp.moveaxis(data.X.reshape(*Y.shape, -1), -1, 0)
    start = _start(len(past), terms, Y.shape[1:], past.dtype) if init is None else init

    def refit_term(past: Array, left: Array, matrices: Matrices) -> tuple[Array, Matrices]:
        target = left + mode_products(past, matrices)
        matrices = _refit(matrices, past, target, ridge)
        return target - mode_products(past, matrices), matrices

    def refit_lag(left: Array, lag: tuple[Array, Matrices]) -> tuple[Array, Matrices]:
        return jax.lax.scan(functools.partial(refit_term, lag[0]), left, lag[1])

    def sweep(state: tuple) -> tuple:
        matrices, left, before, steps, _ = state
        left, matrices = jax.lax.scan(refit_lag, left, (past, matrices))
        sizes = functools.reduce(jnp.multiply, (jnp.sum(m**2, axis=(2, 3)) for m in matrices))
        loss = jnp.sum(left**2) + ridge * jnp.sum(sizes)
        return matrices, left, loss, steps + 1, before - loss <= tol * loss

    left, unknown = data.Y - start.apply(data.X), jnp.full((), jnp.inf, past.dtype)
    matrices, _, loss, steps, converged = jax.lax.while_loop(
        lambda state: ~state[4] & (state[3] < max_steps),
        sweep,
        (start.matrices, left, unknown, 0, jnp.zeros((), bool)),
    )
    return data.estimate(KroneckerCoef(matrices), loss, steps, converged)


def _refit(matrices: Matrices, past: Array, target: Array, ridge: ArrayLike) -> Matrices:
    """Least squares for each matrix of one product in turn."""
    found = list(matrices)
    for mode in range(len(found)):
        eye = jnp.eye(len(found[mode]), dtype=past.dtype)
        others = [eye if other == mode else m.T for other, m in enumerate(found)]
        Z, E = (flatten(jnp.moveaxis(v, 1 + mode, 0)) for v in (project(past, others), target))
        size = math.prod(jnp.sum(m**2) for other, m in enumerate(found) if other != mode)
        found[mode] = damped_solve(Z @ Z.T + ridge * size * eye, Z @ E.T).T
    return tuple(found)


def _start(lags: int, terms: int, shape: tuple[int, ...], dtype: jnp.dtype) -> KroneckerCoef:
    """A zero coefficient. Terms differ by shifts of the identity, or they would stay equal."""
    shifts = [
        jnp.stack([jnp.roll(jnp.eye(d, dtype=dtype), r, 0) for r in range(terms)]) for d in shape
    ]
    first, *rest = (jnp.broadcast_to(shift, (lags, *shift.shape)) for shift in shifts)
    return KroneckerCoef((0 * first, *rest))
