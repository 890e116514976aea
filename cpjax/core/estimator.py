"""The fit of the paper's model, start included, as one pure function."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP
from cpjax.core.descent import Descent
from cpjax.core.fitting import FitRequest, fit_whole, form_of
from cpjax.core.iterate import Constraints, Iterate, SparsityOrConstraints, by_mode
from cpjax.core.model import predict
from cpjax.core.plain import PlainObjective, pose
from cpjax.core.predictors import Lagged
from cpjax.core.solver import solution
from cpjax.core.sparsity import Sparsity
from cpjax.core.standard import Units, standardize


class Estimate(NamedTuple):
    """A `Solution` with its intercept, which is shaped like one response."""

    coef: CP
    intercept: Array
    loss: Array
    history: Array
    sweeps: Array
    status: Array


class PlainEstimand(NamedTuple):
    """The paper's model with its data. `Y` is `None` if it is the series of a `Lagged`."""

    X: Array | Lagged
    Y: Array | None
    rows: Array | None
    sparsity: SparsityOrConstraints
    ridge: ArrayLike
    intercept: ArrayLike
    start: CP | None

    def pose(self, rank: int) -> tuple[PlainObjective, Iterate, "_PlainConclusion"]:
        """See `fitting.Estimand`. The objective is that of standardised data."""
        rows = jnp.ones(self.X.shape[0], bool) if self.rows is None else jnp.asarray(self.rows)
        (X, x), (Y, y) = standardize(self.X, self.Y, rows.astype(bool), self.intercept)
        objective, dtype = pose(X, Y, self.sparsity, self.ridge, x.scale), x.scale.dtype
        if self.start is None:
            return objective, objective.limits.blank(rank, dtype), _PlainConclusion(x, y)
        weights = self.start.weights.astype(dtype) * (x.scale / y.scale)
        start = objective.start_at(self.start._replace(weights=weights))
        return objective, start, _PlainConclusion(x, y)


class _PlainConclusion(NamedTuple):
    x: Units
    y: Units

    def result(self, descent: Descent[Iterate], objective: PlainObjective) -> Estimate:
        found, (x, y) = solution(descent, objective), self
        coef = found.coef._replace(weights=found.coef.weights * (y.scale / x.scale))
        intercept = y.mean - predict(coef, x.mean[None])[0]
        loss, history = found.loss * y.scale**2, found.history * y.scale**2
        return Estimate(coef, intercept, loss, history, found.sweeps, found.status)


def fit(
    key: Array,
    X: Array | Lagged,
    Y: Array,
    rank: int,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
    init: CP | str | None = None,
    rows: Array | None = None,
    tol: ArrayLike = 1e-6,
    max_sweeps: int = 500,
) -> Estimate:
    """Fit `Y_t = c + <B, X_t> + E_t`, with `B` of this CP rank. Runs under `jit` and `vmap`.

    Under `grad`, derivatives in `X`, `Y` and the penalties are those of the minimum that was found,
    with its zeros held. They are as exact as that minimum is, so pass a small `tol`.

    Args:
        key: The PRNG key of the start.
        X: Shape `(T, q...)`, or a `Lagged` that stands for such an array.
        Y: Shape `(T, p...)` or `(T,)`.
        rank: The number of components.
        sparsity: The most non-zero entries in a loading: one level, or one entry per mode, where
            `None` leaves a mode dense.
        constraints: A dict from the place of a mode in `coef.factors` to one of
            `cpjax.constraints`, or to a list of them.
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
    estimand = PlainEstimand(X, Y, rows, sparsity, ridge, intercept, None)
    return _fit(key, estimand, rank, constraints, init, tol, max_sweeps)


def fit_tar(
    key: Array,
    Y: Array,
    rank: int,
    *,
    lags: int | Sequence[int] = 1,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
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
    estimand = PlainEstimand(X, None, rows, sparsity, ridge, intercept, None)
    return _fit(key, estimand, rank, constraints, init, tol, max_sweeps)


def _fit(
    key: Array,
    estimand: PlainEstimand,
    rank: int,
    constraints: Constraints,
    init: CP | str | None,
    tol: ArrayLike,
    max_sweeps: int,
) -> Estimate:
    X, Y = estimand.X, estimand.Y
    shape = (cast(Lagged, X).series if Y is None else Y).shape[1:] + X.shape[1:]
    if not isinstance(rank, numbers.Integral):
        raise ValueError(
            f"rank is a {type(rank).__name__}: pass an integer. It sets shapes, so it cannot be "
            "traced: make it static, or loop over the ranks."
        )
    if rank < 1:
        raise ValueError(f"rank is {rank}: pass 1 or more.")
    if not isinstance(init, CP | str | None):
        raise ValueError(f'init is {init!r}: pass None, "lasso", "random" or a CP.')
    if isinstance(init, CP) and (init.rank, init.shape) != (rank, shape):
        raise ValueError(
            f"init has rank {init.rank} and shape {init.shape}: pass a CP of rank {rank} and "
            f"shape {shape}."
        )
    estimand = estimand._replace(
        sparsity=by_mode(estimand.sparsity, constraints, len(shape)),
        start=init if isinstance(init, CP) else None,
    )
    return fit_whole(FitRequest(key, estimand, tol, max_sweeps), form_of(init, rank, max_sweeps))
