"""The whole fit, start included, as one pure function."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import stages
from cpjax.core.cp import CP
from cpjax.core.model import predict
from cpjax.core.precision import full_precision
from cpjax.core.predictors import Lagged
from cpjax.core.problem import Problem, pose, to_iterate
from cpjax.core.solver import finish
from cpjax.core.sparsity import Sparsity
from cpjax.core.standard import Units, standardize
from cpjax.core.starts.lasso import lasso_start
from cpjax.core.starts.random import random_start


class Estimate(NamedTuple):
    """A `Solution` with its intercept, which is shaped like one response."""

    coef: CP
    intercept: Array
    loss: Array
    history: Array
    sweeps: Array
    status: Array


class Request(NamedTuple):
    """The traced arguments of a fit. `Y` is `None` if it is the series of a `Lagged`."""

    key: Array
    X: Array | Lagged
    Y: Array | None
    start: CP | None
    rows: Array
    sparsity: Sparsity
    ridge: ArrayLike
    intercept: ArrayLike
    tol: ArrayLike
    max_sweeps: ArrayLike


class Form(NamedTuple):
    """The static arguments of a fit. `method` names a start that is not the automatic one."""

    rank: int
    method: str | None
    longest: int  # The sweeps that the history has room for.


def fit(
    key: Array,
    X: Array | Lagged,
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

    Under `grad`, derivatives in `X`, `Y` and `ridge` are those of the minimum that was found, on
    its support if it is sparse. They are as exact as that minimum is, so pass a small `tol`.

    Args:
        key: The PRNG key of the start.
        X: Shape `(T, q...)`, or a `Lagged` that stands for such an array.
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
    if len(X.shape) < 2 or Y.ndim < 1 or X.shape[0] != len(Y):
        raise ValueError(
            f"X has shape {X.shape} and Y has {Y.shape}: pass (T, q...) and (T, p...), with the "
            "same number of rows."
        )
    start, form = _check(init, rank, Y.shape[1:] + X.shape[1:], max_sweeps)
    rows = jnp.ones(len(Y), bool) if rows is None else rows
    return _fit(Request(key, X, Y, start, rows, sparsity, ridge, intercept, tol, max_sweeps), form)


def fit_tar(
    key: Array,
    Y: Array,
    rank: int,
    *,
    lags: int | Sequence[int] = 1,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
    init: CP | str | None = None,
    rows: Array | None = None,
    tol: ArrayLike = 1e-6,
    max_sweeps: int = 500,
) -> Estimate:
    """Fit `Y_t = c + sum_l <B_l, Y_(t-l)> + E_t`: `fit` on `lagged(Y, lags)`, with its options.

    The lags are never copied out. `lags` is their number, or a list such as `[1, 2, 12]`, and
    `rows` masks the periods after the longest.
    """
    X = Lagged(Y, tuple(lags) if isinstance(lags, Sequence) else tuple(range(1, lags + 1)))
    if Y.ndim < 2 or not 0 < min(X.lags, default=0) <= max(X.lags) < len(Y):
        raise ValueError(
            f"Y has shape {Y.shape} and lags is {lags}: pass (T, p...), and lags from 1 to T - 1."
        )
    start, form = _check(init, rank, Y.shape[1:] + X.shape[1:], max_sweeps)
    rows = jnp.ones(X.shape[0], bool) if rows is None else rows
    return _fit(
        Request(key, X, None, start, rows, sparsity, ridge, intercept, tol, max_sweeps), form
    )


@full_precision
def set_up(request: Request, form: Form) -> tuple[stages.State, stages.Inputs, tuple[Units, Units]]:
    """What the stages of a fit begin with, and the units that `conclude` restores."""
    problem, units = _standard_problem(request)
    return (*_first_state(request, form, problem, units), units)


@full_precision
def conclude(state: stages.State, problem: Problem, units: tuple[Units, Units]) -> Estimate:
    """The result of a fit that is done, in the units of its data."""
    found, (x, y) = finish(state.run, problem), units
    coef = found.coef._replace(weights=found.coef.weights * (y.scale / x.scale))
    intercept = y.mean - predict(coef, x.mean[None])[0]
    loss, history = found.loss * y.scale**2, found.history * y.scale**2
    return Estimate(coef, intercept, loss, history, found.sweeps, found.status)


@functools.partial(jax.jit, static_argnames="form")
@full_precision
def _fit(request: Request, form: Form) -> Estimate:
    problem, units = _standard_problem(request)
    # The path to a minimum has no part in its derivatives, which `conclude` attaches.
    request, fixed = jax.lax.stop_gradient((request, problem))
    return conclude(stages.run(*_first_state(request, form, fixed, units)), problem, units)


def _standard_problem(request: Request) -> tuple[Problem, tuple[Units, Units]]:
    rows = jnp.asarray(request.rows).astype(bool)
    (X, x), (Y, y) = standardize(request.X, request.Y, rows, request.intercept)
    ridge = jnp.asarray(request.ridge).astype(x.scale.dtype) / x.scale / x.scale
    return pose(X, Y, request.sparsity, ridge), (x, y)


def _first_state(
    request: Request, form: Form, problem: Problem, units: tuple[Units, Units]
) -> tuple[stages.State, stages.Inputs]:
    key, start, dtype = request.key, request.start, problem.ridge.dtype
    if start is not None:
        weights = start.weights.astype(dtype) * (units[0].scale / units[1].scale)
        start = start._replace(weights=weights)
    elif form.method == "random":
        start = random_start(key, problem.Y.dims + problem.X.dims, form.rank, dtype)
    elif form.method == "lasso":
        start = lasso_start(key, problem.X, problem.Y, request.rows, form.rank)
    if start is None:
        rows, state = stages.from_nothing(problem, form.rank, form.longest)
    else:
        rows, state = None, stages.from_start(to_iterate(start, problem), problem, form.longest)
    tol = jnp.asarray(request.tol).astype(dtype)
    most = jnp.asarray(request.max_sweeps).astype(jnp.int32)
    return state, stages.Inputs(key, problem, rows, tol, max_sweeps=most, pause=most)


def _check(
    init: CP | str | None, rank: int, shape: tuple[int, ...], max_sweeps: int
) -> tuple[CP | None, Form]:
    if rank < 1:
        raise ValueError(f"rank is {rank}: pass 1 or more.")
    start, method = (init, None) if isinstance(init, CP) else (None, init)
    if start is not None and (start.rank, start.shape) != (rank, shape):
        raise ValueError(
            f"init has rank {start.rank} and shape {start.shape}: pass a CP of rank {rank} and "
            f"shape {shape}."
        )
    if method not in (None, "lasso", "random"):
        raise ValueError(f'init is {init!r}: pass None, "lasso", "random" or a CP.')
    return start, Form(rank, method, max_sweeps)
