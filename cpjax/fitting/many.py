"""Many regressions of one shape."""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import cast, overload

import numpy as np
from numpy.typing import DTypeLike

from cpjax.checks import ConvergenceWarning, FitWarning, integer, warn
from cpjax.core import CP, Status
from cpjax.core.devices import platform
from cpjax.core.terms.term import Term
from cpjax.fitting.results import Fit
from cpjax.fitting.single import fit_options
from cpjax.labelled.inputs import check_finite, numbers
from cpjax.labelled.lazy import xr
from cpjax.models import engine
from cpjax.models.diagnostics import Concern, not_finite
from cpjax.models.estimation import check_terms, estimate, estimate_batch
from cpjax.models.forms import Data
from cpjax.models.model import Model
from cpjax.models.options import ConstraintsLike, Init, Options, SparsityLike, check_init
from cpjax.models.reading import SampleOptions
from cpjax.models.sample import Sample
from cpjax.models.seasons import SeasonLike
from cpjax.runtime.forks import refuse_if_forked
from cpjax.runtime.memory import BatchSize, largest_batch
from cpjax.runtime.threads import in_threads


class _Replications:
    """Checked data with a replication axis, and the first replication, which lends its labels."""

    def __init__(self, Xs: Data, Ys: Data, options: SampleOptions) -> None:
        self.Xs, self.Ys = numbers(Xs, "Xs"), numbers(Ys, "Ys")
        shapes = self.Xs.shape, self.Ys.shape
        if min(map(len, shapes)) < 2 or shapes[0][:2] != shapes[1][:2] or not len(self.Xs):
            raise ValueError(
                f"Xs has shape {shapes[0]} and Ys has {shapes[1]}: pass both with the same "
                "replications along the first axis, and the same periods along the second."
            )
        gaps = options["missing"] == "model"
        check_finite(self.Xs, None, "Xs", allow_missing=gaps)
        check_finite(self.Ys, None, "Ys", allow_missing=gaps)
        self.first = Sample.regression(_first(Xs, self.Xs), _first(Ys, self.Ys), **options)
        if (self.first.x.values.shape, self.first.y.values.shape) != (shapes[0][1:], shapes[1][1:]):
            raise ValueError("Xs and Ys need time as their second dimension: transpose them.")

    def sample(self, index: int) -> Sample:
        first = self.first
        x = dataclasses.replace(first.x, values=self.Xs[index]).scaled(first.standardized)
        y = dataclasses.replace(first.y, values=self.Ys[index]).scaled(first.standardized)
        return dataclasses.replace(first, x=x, y=y)


def _first(given: Data, checked: np.ndarray) -> Data:
    """The first replication, with its labels if it is a DataArray."""
    return cast("xr.DataArray", given)[0] if hasattr(given, "dims") else checked[0]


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

    def __init__(self, models: Sequence[Model]) -> None:
        self._models, longest = models, max(len(model.loss_history) for model in models)
        self.coef: CP = engine.stack([model.coef for model in models])
        self.intercept: np.ndarray = np.stack([model.intercept for model in models])
        self.sweeps: np.ndarray = np.array([len(model.loss_history) - 1 for model in models])
        self.loss_history: np.ndarray = np.stack(
            [model.loss_history.take(np.arange(longest), mode="clip") for model in models]
        )
        self.loss: np.ndarray = np.array([m.loss for m in models], self.loss_history.dtype)
        self.status: np.ndarray = np.array([int(model.status) for model in models])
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

    def predict(self, Xs: np.ndarray | Sequence[Data], *, exog: Data | None = None) -> np.ndarray:
        """Each fit's predictions from its own predictors in `Xs`, shape `(N, rows, q...)`."""
        if len(Xs) != len(self):
            raise ValueError(f"Xs has {len(Xs)} replications: pass one for each of {len(self)}.")
        return np.stack([fit.predict(X, exog=exog) for fit, X in zip(self, Xs, strict=True)])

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
        model = self._models[index]
        if model.status == Status.NOT_FINITE:
            raise ValueError(f"Replication {index}: {not_finite(model.options)}")
        return Fit(model)

    def __repr__(self) -> str:
        return (
            f"Fits(replications={len(self)}, shape={self.coef.shape}, rank={self.coef.rank}, "
            f"converged={self.converged.sum()})"
        )


def fit_many(
    Xs: Data,
    Ys: Data,
    rank: int,
    *,
    direct: float | None = None,
    season: SeasonLike = None,
    trend: bool = False,
    exog: Data | None = None,
    terms: Sequence[Term] | None = None,
    sparsity: SparsityLike = None,
    constraints: ConstraintsLike = None,
    ridge: float = 0.0,
    intercept: bool = True,
    standardize: bool = False,
    missing: str = "raise",
    noise: str = "scalar",
    outliers: str = "keep",
    row_weights: Data | None = None,
    seed: int = 0,
    init: Init = None,
    tol: float = 1e-6,
    max_sweeps: int = 500,
    dtype: DTypeLike | None = None,
    batch_size: int | None = None,
) -> Fits:
    """`fit(Xs[i], Ys[i], rank, ...)` for every `i`, in parallel.

    Each kind of warning is given once, with the replications that it concerns. The options that
    are not listed here are those of `fit`, and all replications share them, `seed` included.

    Args:
        Xs: The predictors, shape `(N, T, q...)`.
        Ys: The responses, shape `(N, T, p...)`.
        rank: The number of components.
        init: As in `fit`. A `CP` may have a replication axis.
        batch_size: How many fits to run as one vectorised program, or fewer if the device refuses
            that many. By default a CPU runs one fit per core, and an accelerator up to 1,024 in
            half of its memory.

    Returns:
        The fits.
    """
    reading = SampleOptions(
        standardize=standardize,
        season=season,
        trend=trend,
        exog=exog,
        missing=missing,
        outliers=outliers,
        row_weights=row_weights,
    )
    data = _Replications(Xs, Ys, reading)
    shared = {
        "terms": terms,
        "sparsity": sparsity,
        "constraints": constraints,
        "ridge": ridge,
        "intercept": intercept,
        "direct": direct,
        "noise": noise,
        "outliers": outliers,
        "seed": seed,
        "tol": tol,
        "max_sweeps": max_sweeps,
        "dtype": dtype,
    }
    options, count = fit_options(data.first, rank, shared), len(data.Xs)
    samples = [data.sample(i) for i in range(count)]
    for position, sample in enumerate(samples):
        try:
            check_terms(sample, options)
        except ValueError as error:
            raise ValueError(f"Replication {position}: {error}") from None
    init = check_init(init, data.first.modes, options.rank, (count,))
    inits = [engine.member(init, i) if isinstance(init, CP) else init for i in range(count)]
    batch = _batch_size(batch_size, data, options)

    def diagnosed(index: int) -> Model:
        model = estimate(samples[index], options, inits[index])
        if model.status != Status.NOT_FINITE:
            _ = model.problems  # They cost a tenth of a fit, so the threads share them.
        return model

    if batch:
        models = estimate_batch(samples, options, inits, batch)
    else:
        models = in_threads(diagnosed, range(count), spare=1)
    _warn_once_per_kind(models)
    return Fits(models)


def _batch_size(asked: int | None, data: _Replications, options: Options) -> BatchSize | None:
    """`None` for one fit per core."""
    refuse_if_forked()
    count = len(data.Xs)
    if asked is not None:
        return BatchSize(min(integer(asked, "batch_size"), count), "fit", math.inf)
    if platform() == "cpu":
        return None
    each = (data.Xs[0].size + data.Ys[0].size) * np.dtype(options.dtype).itemsize
    return BatchSize(largest_batch(count), "fit", member_bytes=each)


def _warn_once_per_kind(models: Sequence[Model]) -> None:
    """Each kind of problem gets the message of the first replication that has it."""
    found: dict[tuple[type[FitWarning], bool], dict[int, str]] = collections.defaultdict(dict)
    for index, model in enumerate(models):
        overflowed = model.status == Status.NOT_FINITE
        failure = Concern(ConvergenceWarning, not_finite(model.options))
        for category, message in [failure] if overflowed else model.problems:
            found[category, overflowed][index] = message
    for (category, _), messages in found.items():
        which = list(messages)
        listed = ", ".join(map(str, which[:5])) + (", ..." if len(which) > 5 else "")
        where = f"In {len(which)} of {len(models)} replications ({listed})"
        warn(category, f"{where}: {messages[which[0]]}")
