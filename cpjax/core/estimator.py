"""The whole fit, start included, as one pure function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.cp import CP, normalize
from cpjax.core.model import predict
from cpjax.core.solver import solve
from cpjax.core.sparsity import Sparsity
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
    ridge: Array | float = 0.0,
    intercept: Array | bool = True,
    init: CP | str | None = None,
    rows: Array | None = None,
    tol: Array | float = 1e-6,
    max_sweeps: int = 500,
) -> Estimate:
    """Fit `Y_t = c + <B, X_t> + E_t`. `rows` is a boolean mask of the rows to use."""
    rows = jnp.ones(len(X), bool) if rows is None else rows
    start = init if isinstance(init, CP) else None
    return _fit(key, X, Y, rank, sparsity, ridge, intercept, start, rows, tol, max_sweeps)


@functools.partial(jax.jit, static_argnames=("rank", "max_sweeps"))
def _fit(key, X, Y, rank, sparsity, ridge, intercept, start, rows, tol, max_sweeps):
    def centre(data):
        mask = rows.reshape(-1, *[1] * (data.ndim - 1))
        mean = jnp.sum(jnp.where(mask, data, 0), axis=0, keepdims=True) / rows.sum() * intercept
        return jnp.where(mask, data - mean, 0), mean

    (X, x_mean), (Y, y_mean) = centre(X), centre(Y)
    if start is None:
        dims = Y.shape[1:] + X.shape[1:]
        keys = jax.random.split(key, len(dims))
        draws = [jax.random.normal(k, (d, rank), X.dtype) for k, d in zip(keys, dims, strict=True)]
        start = CP(jnp.zeros(rank, X.dtype), tuple(normalize(d)[0] for d in draws))
    found = solve(start, X, Y, sparsity=sparsity, ridge=ridge, tol=tol, max_sweeps=max_sweeps)
    return Estimate(found.coef, (y_mean - predict(found.coef, x_mean))[0], *found[1:])


def fit_tar(key: Array, Y: Array, rank: int, *, lags: int = 1, **options) -> Estimate:
    """`fit` on `lagged(Y, lags)`."""
    return fit(key, *lagged(Y, lags), rank, **options)
