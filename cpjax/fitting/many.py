"""Many regressions of one shape."""

from collections.abc import Iterator
from typing import Any, overload

import jax
import numpy as np

from cpjax.checks import ConvergenceWarning, flag, integer, warn
from cpjax.core import CP, Estimate, Status
from cpjax.fitting.results import Fit
from cpjax.labelled.inputs import check_finite, numbers
from cpjax.models import engine
from cpjax.models.diagnostics import Problem, find_problems, not_finite
from cpjax.models.model import Model
from cpjax.models.options import Init, Options, SparsityLike, check_init, check_options
from cpjax.models.sample import Sample, Series
from cpjax.runtime.threads import in_threads

# The data in one default batch on an accelerator. The fit needs several times as much.
_BATCH_BYTES = 2**28


class _Replications:
    """Checked data with a replication axis, and the first replication, which lends its labels."""

    def __init__(self, Xs: Any, Ys: Any, standardize: bool) -> None:
        self.Xs, self.Ys = numbers(Xs, "Xs"), numbers(Ys, "Ys")
        self.standardize = flag(standardize, "standardize")
        shapes = self.Xs.shape, self.Ys.shape
        if min(map(len, shapes)) < 2 or shapes[0][:2] != shapes[1][:2] or not len(self.Xs):
            raise ValueError(
                f"Xs has shape {shapes[0]} and Ys has {shapes[1]}: pass both with the same "
                "replications along the first axis, and the same periods along the second."
            )
        check_finite(self.Xs, None, "Xs")
        check_finite(self.Ys, None, "Ys")
        pairs = (Xs, self.Xs), (Ys, self.Ys)
        X, Y = (given if hasattr(given, "dims") else checked for given, checked in pairs)
        self.first = Sample.regression(X[0], Y[0])
        if (self.first.x.values.shape, self.first.y.values.shape) != (shapes[0][1:], shapes[1][1:]):
            raise ValueError("Xs and Ys need time as their second dimension: transpose them.")

    def sample(self, index: int) -> Sample:
        x = Series(self.Xs[index], self.first.x.labels).scaled(self.standardize)
        return Sample(x, Series(self.Ys[index], self.first.y.labels).scaled(self.standardize))


class Fits:
    """The result of `fit_many`: `Fit`'s arrays with a leading replication axis.

    `fits[i]` is replication `i` as a `Fit`, and a slice is a list of those.

    Attributes:
        coef: A `CP` with weights `(N, R)` and factors `(N, dim, R)`.
        intercept: Shape `(N, p...)`.
        loss: Shape `(N,)`.
        loss_history: Shape `(N, most sweeps + 1)`. A fit that ended sooner repeats its last loss.
        sweeps: Shape `(N,)`.
        status: Shape `(N,)`: each fit's `Status`, as an integer.
        converged: Shape `(N,)`.
    """

    def __init__(self, data: _Replications, options: Options, found: Estimate) -> None:
        self._data, self._options, self._estimate = data, options, found
        self.coef: CP = found.coef
        self.intercept: np.ndarray = np.asarray(found.intercept)
        self.loss: np.ndarray = np.asarray(found.loss)
        self.sweeps: np.ndarray = np.asarray(found.sweeps)
        self.loss_history: np.ndarray = np.asarray(found.history)[:, : self.sweeps.max() + 1]
        self.status: np.ndarray = np.asarray(found.status)
        self.converged: np.ndarray = self.status == Status.CONVERGED

    @property
    def factor_series(self) -> np.ndarray:
        """Shape `(N, T, R)`."""
        return np.stack([fit.factor_series for fit in self])

    @property
    def fitted_values(self) -> np.ndarray:
        """Shape `(N, T, p...)`."""
        return np.stack([fit.fitted_values for fit in self])

    @property
    def residuals(self) -> np.ndarray:
        """Shape `(N, T, p...)`."""
        return np.stack([fit.residuals for fit in self])

    def predict(self, Xs: Any) -> np.ndarray:
        """Each fit's predictions from its own predictors in `Xs`, shape `(N, rows, q...)`."""
        if len(Xs) != len(self):
            raise ValueError(f"Xs has {len(Xs)} replications: pass one for each of {len(self)}.")
        return np.stack([fit.predict(X) for fit, X in zip(self, Xs, strict=True)])

    def __len__(self) -> int:
        return len(self.loss)

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Fit: ...

    @overload
    def __getitem__(self, index: slice) -> list[Fit]: ...

    def __getitem__(self, index: int | slice) -> Fit | list[Fit]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if self.status[index] == Status.NOT_FINITE:
            raise ValueError(f"Replication {index}: {not_finite(self._options)}")
        found = engine.member(self._estimate, index)
        return Fit(Model.from_estimate(self._data.sample(index), self._options, found))

    def __repr__(self) -> str:
        return (
            f"Fits(replications={len(self)}, shape={self.coef.shape}, rank={self.coef.rank}, "
            f"converged={self.converged.sum()})"
        )


def fit_many(
    Xs: Any,
    Ys: Any,
    rank: int,
    *,
    sparsity: SparsityLike = None,
    ridge: float = 0.0,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    init: Init = None,
    tol: float = 1e-6,
    max_sweeps: int = 500,
    dtype: Any = None,
    batch_size: int | None = None,
) -> Fits:
    """`fit(Xs[i], Ys[i], rank, ...)` for every `i`, in parallel.

    Each kind of warning is given once, with the replications that it concerns.

    Args:
        Xs: The predictors, shape `(N, T, q...)`.
        Ys: The responses, shape `(N, T, p...)`.
        rank: The number of components.
        sparsity: As in `fit`.
        ridge: As in `fit`.
        intercept: As in `fit`.
        standardize: As in `fit`.
        seed: As in `fit`. Every replication uses this seed.
        init: As in `fit`. A `CP` may have a replication axis.
        tol: As in `fit`.
        max_sweeps: As in `fit`.
        dtype: As in `fit`.
        batch_size: How many fits to run as one vectorised program. By default a CPU runs one fit
            per core, and an accelerator takes about 256 MB of data at a time.

    Returns:
        The fits.
    """
    data = _Replications(Xs, Ys, standardize)
    modes, count = data.first.modes, len(data.Xs)
    options = check_options(
        modes,
        rank,
        sparsity=sparsity,
        ridge=ridge,
        intercept=intercept,
        seed=seed,
        tol=tol,
        max_sweeps=max_sweeps,
        dtype=dtype,
    )
    init = check_init(init, modes, options.rank, (count,))
    inits = [engine.member(init, i) if isinstance(init, CP) else init for i in range(count)]
    if batch_size is None and jax.default_backend() != "cpu":
        batch_size = max(1, _BATCH_BYTES // (data.Xs[0].nbytes + data.Ys[0].nbytes))
    if batch_size is None:
        found = in_threads(
            lambda i: engine.estimate(*data.sample(i).design(), options, inits[i]), range(count)
        )
    else:
        size, found = min(integer(batch_size, "batch_size"), count), []
        for first in range(0, count, size):
            designs = [data.sample(i).design() for i in range(count)[first : first + size]]
            found += engine.estimate_batch(designs, options, inits[first : first + size], size)
    fits = Fits(data, options, engine.stack(found))
    _warn_once_per_kind(fits, data.first, options)
    return fits


def _warn_once_per_kind(fits: Fits, sample: Sample, options: Options) -> None:
    order = len(sample.response_shape)
    problems = find_problems(fits.coef, fits.status, options, sample.time.size, order)
    problems.append(
        Problem(ConvergenceWarning, fits.status == Status.NOT_FINITE, not_finite(options))
    )
    for category, affected, message in problems:
        if which := np.flatnonzero(affected).tolist():
            listed = ", ".join(map(str, which[:5])) + (", ..." if len(which) > 5 else "")
            warn(category, f"In {len(which)} of {len(fits)} replications ({listed}): {message}")
