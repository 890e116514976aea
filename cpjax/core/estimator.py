"""The whole fit, start included, as one pure function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP
from cpjax.core.model import predict
from cpjax.core.precision import full_precision
from cpjax.core.problem import prepare
from cpjax.core.solver import finish, solve
from cpjax.core.sparsity import Sparsity
from cpjax.core.starts.automatic import automatic_run
from cpjax.core.starts.lasso import lasso_start
from cpjax.core.starts.random import random_start
from cpjax.core.tar import lagged


class Estimate(NamedTuple):
    """A `Solution` with its intercept, which is shaped like one response."""

    coef: CP
    intercept: Array
    loss: Array
    history: Array
    sweeps: Array
    status: Array


def fit(
    key: Array,
    X: Array,
    Y: Array,
    rank: int,
    *,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
    init: CP | str | None = None,
    rows: Array | None = None,
    tol: ArrayLike = 1e-6,
    max_sweeps: int = 500,
) -> Estimate:
    """Fit `Y_t = c + <B, X_t> + E_t`, with `B` of this CP rank. Runs under `jit` and `vmap`.

    Args:
        key: The PRNG key of the start.
        X: Shape `(T, q...)`.
        Y: Shape `(T, p...)` or `(T,)`.
        rank: The number of components.
        sparsity: The most non-zero entries in a loading: one level, or one entry per mode, where
            `None` leaves a mode dense.
        ridge: Adds `ridge * sum_r w_r^2` to the summed squared error.
        intercept: Whether to fit `c`.
        init: `None` for the automatic start, `"lasso"`, `"random"`, or a `CP` to start from.
        rows: A boolean mask of the rows to use, so that samples of several lengths can share one
            compiled program. The other rows have no effect.
        tol: The solver's tolerance.
        max_sweeps: The solver's limit.
    """
    if X.ndim < 2 or Y.ndim < 1 or len(X) != len(Y):
        raise ValueError(
            f"X has shape {X.shape} and Y has {Y.shape}: pass (T, q...) and (T, p...), with the "
            "same number of rows."
        )
    if rank < 1:
        raise ValueError(f"rank is {rank}: pass 1 or more.")
    shape = Y.shape[1:] + X.shape[1:]
    start, method = (init, None) if isinstance(init, CP) else (None, init)
    if start is not None and (start.rank, start.shape) != (rank, shape):
        raise ValueError(
            f"init has rank {start.rank} and shape {start.shape}: pass a CP of rank {rank} and "
            f"shape {shape}."
        )
    if method not in (None, "lasso", "random"):
        raise ValueError(f'init is {init!r}: pass None, "lasso", "random" or a CP.')
    rows = jnp.ones(len(X), bool) if rows is None else rows
    return _fit(key, X, Y, start, rows, sparsity, ridge, intercept, tol, rank, method, max_sweeps)


def fit_tar(key: Array, Y: Array, rank: int, *, lags: int = 1, **options: Any) -> Estimate:
    """Fit `Y_t = c + sum_l <B_l, Y_(t-l)> + E_t`: `fit` on `lagged(Y, lags)`, with its options."""
    return fit(key, *lagged(Y, lags), rank, **options)


@functools.partial(jax.jit, static_argnames=("rank", "method", "max_sweeps"))
@full_precision
def _fit(
    key: Array,
    X: Array,
    Y: Array,
    start: CP | None,
    rows: Array,
    sparsity: Sparsity,
    ridge: Array,
    intercept: Array,
    tol: Array,
    rank: int,
    method: str | None,
    max_sweeps: int,
) -> Estimate:
    dtype = jnp.result_type(X, Y, float)
    X, x_mean, x_unit = _centre_and_scale(X.astype(dtype), rows, intercept)
    Y, y_mean, y_unit = _centre_and_scale(Y.astype(dtype), rows, intercept)
    ridge = jnp.asarray(ridge, dtype) / x_unit / x_unit
    if start is not None:
        start = start._replace(weights=start.weights.astype(dtype) * (x_unit / y_unit))
    elif method == "random":
        start = random_start(key, Y.shape[1:] + X.shape[1:], rank, dtype)
    elif method == "lasso":
        start = lasso_start(key, X, Y, rows, rank)
    if start is None:
        problem = prepare(X, Y, sparsity, ridge)
        found = finish(automatic_run(key, X, problem, rank, tol, max_sweeps), problem)
    else:
        found = solve(start, X, Y, sparsity=sparsity, ridge=ridge, tol=tol, max_sweeps=max_sweeps)
    coef = found.coef._replace(weights=found.coef.weights * (y_unit / x_unit))
    loss, history = found.loss * y_unit**2, found.history * y_unit**2
    return Estimate(coef, (y_mean - predict(coef, x_mean))[0], loss, history, *found[3:])


def _centre_and_scale(data: Array, rows: Array, centre: Array) -> tuple[Array, Array, Array]:
    """The data with unused rows zeroed and entries of at most 1, their mean, and their unit."""
    mask = jnp.expand_dims(rows, range(1, data.ndim))
    # Measuring from a row of the data makes a constant series exactly zero.
    origin = jnp.where(centre, data[jnp.argmax(rows)][None], 0)
    data = jnp.where(mask, data - origin, 0)
    shares = (rows / jnp.sum(rows)).astype(data.dtype)
    shift = jnp.where(centre, jnp.tensordot(shares[None], data, axes=1), 0)
    data = jnp.where(mask, data - shift, 0)
    unit = jnp.max(jnp.abs(data))
    unit = jnp.where(unit > 0, unit, 1)
    return data / unit, origin + shift, unit
