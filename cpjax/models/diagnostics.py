"""The problems that a fit can have."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.checks import (
    ConvergenceWarning,
    DegeneracyWarning,
    FitWarning,
    IdentificationWarning,
    OutlierWarning,
    StationarityWarning,
    warn,
)
from cpjax.core import CP, Status
from cpjax.labelled.labels import Axis
from cpjax.models.algebra import cosines
from cpjax.models.options import Levels, Options
from cpjax.models.reading import series_name
from cpjax.models.sample import Sample

# Components cancel when their sum keeps less than this share of their squared weights.
_CANCELLING = 0.04
# With too few rows, many coefficients fit alike, and the solver would drift to huge ones. A ridge
# of this share of a predictor's energy picks a small one.
_TIE_BREAK = 0.01
# A row is wild if its squared residual is this many times the ninth decile of all rows'. For one
# Gaussian series that is 5.2 standard deviations, and for many it is 3.2 in every one of them.
_WILD = 10
# Wild rows get a warning once they hold this share of the squared error.
_DOMINANT = 0.3
# Downweighted rows get a warning if they are this share of all, or a run of this many, or the last
# few: then they may be a change in the data and no errors.
_MANY_WILD, _WILD_RUN, _WILD_END = 0.2, 8, 3


class Concern(NamedTuple):
    """Something to warn of."""

    category: type[FitWarning]
    message: str


def not_finite(options: Options) -> str:
    """What to say of a fit whose status is `NOT_FINITE`."""
    wider = ", or dtype='float64'" if options.dtype == "float32" else ""
    return (
        f"The fit overflowed {options.dtype}. Rescale X, Y and any init to moderate units, or pass "
        f"a ridge above 0{wider}."
    )


def find_problems(
    coef: CP, status: Status, options: Options, rows: int, response_order: int
) -> list[Concern]:
    """The problems of an estimate from this many rows."""
    problems = []
    if shortage := _shortage(coef.shape, response_order, rows, options):
        message = (
            f"Too few observations to identify the fit: {shortage}. Pass a ridge above 0 or a "
            "sparsity level, lower the rank, or use more rows."
        )
        problems.append(Concern(IdentificationWarning, message))
    if status == Status.MAX_SWEEPS:
        message = (
            f"The fit has not converged in {options.max_sweeps} sweeps. Raise max_sweeps or tol; a "
            "lower rank or a larger ridge also converges sooner."
        )
        problems.append(Concern(ConvergenceWarning, message))
    if status == Status.NEEDS_FLOAT64:
        message = (
            "A few directions of the predictors drown the others in float32, so the fit can be far "
            "from the minimum. Fit with dtype='float64', on a CPU or a GPU, or standardize=True."
        )
        problems.append(Concern(ConvergenceWarning, message))
    if cancels(coef):
        message = (
            "Some components diverge and cancel each other, so their weights and loadings cannot "
            "be interpreted. Raise ridge, or lower the rank."
        )
        problems.append(Concern(DegeneracyWarning, message))
    return problems


def stationarity_problems(radius: float) -> list[Concern]:
    """The problem, if any, of an autoregression with this spectral radius."""
    message = (
        f"The autoregression is not stationary (spectral radius {radius:.3g}), so its forecasts "
        "do not settle. Difference or detrend Y (difference=1, trend=True), raise ridge, or "
        "lower the rank."
    )
    return [Concern(StationarityWarning, message)] if radius >= 1 else []


def wild_rows(squares: np.ndarray) -> np.ndarray:
    """Whether each row's mean squared residual is far above those of the others."""
    counted = np.sort(squares[squares > 0])
    return squares > _WILD * counted[len(counted) * 9 // 10] if len(counted) else squares > 0


def outlier_problems(squares: np.ndarray, time: Axis, first_row: int) -> list[Concern]:
    """The problem, if any, of a least-squares fit whose rows have these squared residuals."""
    wild = wild_rows(squares)
    if not squares[wild].sum() > _DOMINANT * squares.sum():
        return []
    message = (
        f"{wild_sentence(wild, time, first_row)}, with "
        f"{squares[wild].sum() / squares.sum():.0%} of the squared error, which can distort the "
        "whole fit. Pass outliers='downweight', or row_weights."
    )
    return [Concern(OutlierWarning, message)]


def discard_problems(wild: np.ndarray, time: Axis, first_row: int) -> list[Concern]:
    """The problem, if any, of a fit that downweighted these rows."""
    longest = np.diff(np.flatnonzero(np.concatenate([[True], ~wild, [True]]))).max() - 1
    if wild.mean() < _MANY_WILD and longest < _WILD_RUN and not wild[-_WILD_END:].all():
        return []
    message = (
        f"{wild_sentence(wild, time, first_row)}, up to {longest} of them in succession, and the "
        "fit and its intervals ignore them. If they are a change in the data and no errors, pass "
        "outliers='keep', with difference=1 or with an exog that marks them."
    )
    return [Concern(OutlierWarning, message)]


def extrapolation_problems(
    sample: Sample, columns: np.ndarray, time: Axis, first_row: int, asked: np.ndarray | bool = True
) -> list[Concern]:
    """The problem, if any, of predicting the `asked` cells of rows with these `columns`."""
    beyond = sample.extrapolation.is_beyond(columns, sample.response_shape) & asked
    if not beyond.any():
        return []
    series, owners = beyond.any(axis=0), np.array(sample.column_owners)
    first = int(series.argmax())
    excess = next(part for group, part in sample.extrapolation.excess(columns) if first in group)
    shares = np.linalg.norm(excess, axis=0)[1:] / sample.columns().std(axis=0)[1:].clip(1e-300)
    terms = " and ".join(dict.fromkeys(owners[1:][shares >= shares.max() / 3]))
    rows = listed_rows(beyond.reshape(len(beyond), -1)[:, first], time, first_row, most=3)
    name = f"Y's series {series_name(sample.y, series)}" if sample.y.labels.modes else "Y"
    others = f" So it is with {series.sum() - 1} more series." if series.sum() > 1 else ""
    message = (
        f"{name} has no data that determine its term {terms} in some periods ({rows}).{others} "
        "Predictions there are guesses from the periods that it has, and their intervals are too "
        "narrow. Supply data for such periods, or drop the term or the series."
    )
    return [Concern(FitWarning, message)]


def warn_if_extrapolating(sample: Sample, columns: np.ndarray, time: Axis) -> None:
    """Warn of the `extrapolation_problems` of new rows."""
    for problem in extrapolation_problems(sample, columns, time, 0):
        warn(*problem)


def gap_problems(sample: Sample) -> list[Concern]:
    """`extrapolation_problems` of the gaps within a series, at rows that other series have."""
    if not (sample.y.has_gaps and sample.extrapolation.weak):
        return []
    seen = sample.observed
    inner = np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1]
    inner &= seen.any(axis=tuple(range(1, seen.ndim)), keepdims=True) & ~seen
    columns = sample.columns()[sample.lags :]
    return extrapolation_problems(sample, columns, sample.time, sample.first_row, inner)


def wild_sentence(wild: np.ndarray, time: Axis, first_row: int) -> str:
    """How many rows are wild, and which."""
    count = "1 row is" if wild.sum() == 1 else f"{wild.sum()} rows are"
    return f"{count} wild ({listed_rows(wild, time, first_row)})"


def listed_rows(chosen: np.ndarray, time: Axis, first_row: int, most: int = 6) -> str:
    """The first of the chosen rows, by date or else by their row of `Y`."""
    rows = np.flatnonzero(chosen)
    names = rows + first_row if time.index is None else time.index[rows].astype(str)
    is_dated = time.index is not None and time.index.dtype.kind not in "iuf"
    lead = (
        ""
        if is_dated or not len(rows)
        else f"{time.name or 'row'}{'s' * (len(rows) > 1 and not time.name)} "
    )
    rest = f" and {len(rows) - most} more" if len(rows) > most else ""
    return lead + ", ".join(map(str, names[:most])) + rest


def cancels(coef: CP) -> np.ndarray:
    """Whether some pair of components, or all together, are far smaller summed than apart."""
    weights = np.where(np.isfinite(coef.weights), coef.weights, 0)
    top = weights.max(axis=-1, keepdims=True)
    weights = weights / np.where(top > 0, top, 1)
    weights = np.where(weights > np.sqrt(np.finfo(weights.dtype).eps), weights, 0)
    products = weights[..., :, None] * weights[..., None, :] * cosines(coef)
    squares = weights[..., :, None] ** 2 + weights[..., None, :] ** 2
    in_pairs = (squares + 2 * products < _CANCELLING * squares).any(axis=(-1, -2))
    together = products.sum(axis=(-1, -2)) < _CANCELLING * (weights**2).sum(axis=-1)
    return np.asarray(in_pairs | together)


def free_parameters(shape: Sequence[int], rank: int, sparsity: Levels | None) -> int:
    """The dimension of a coefficient of this shape and rank, on its support if it is sparse."""
    sizes = [level or size for level, size in zip(sparsity or shape, shape, strict=True)]
    count = rank * (sum(sizes) - len(sizes) + 1)
    long = [size for size in sizes if size > 1]
    if len(long) == 2 and sizes == list(shape):
        # A matrix's components can be rotated into each other.
        rank = min(rank, *long)
        count = rank * (sum(long) - rank)
    return min(count, math.prod(shape))


def interpolates(predictor_shape: tuple[int, ...], rows: int, options: Options) -> bool:
    """Whether a component with no ridge can match any factor series exactly."""
    usable = rows - options.intercept
    return options.ridge == 0 and _predictor_parameters(predictor_shape, options) >= usable


def tie_break(X: np.ndarray, shape: tuple[int, ...], rows: int, options: Options) -> float:
    """The slight ridge of a fit that `interpolates` predictors of this shape, and else 0."""
    if not interpolates(shape, rows, options):
        return 0.0
    return float(_TIE_BREAK * rows * np.mean((X - options.intercept * X.mean(axis=0)) ** 2))


def _predictor_parameters(shape: tuple[int, ...], options: Options) -> int:
    return free_parameters(shape, 1, options.sparsity and options.sparsity[-len(shape) :])


def _shortage(
    shape: tuple[int, ...], response_order: int, rows: int, options: Options
) -> str | None:
    if options.ridge > 0 or options.rank == 0:
        return None
    usable = rows - options.intercept
    have = f"{rows} rows" + (" (one goes to the intercept)" if options.intercept else "")
    if interpolates(shape[response_order:], rows, options):
        each = _predictor_parameters(shape[response_order:], options)
        return (
            f"each component has {each} free predictor parameters, for {have}, so it can match "
            "noise exactly, and only a slight built-in ridge keeps it from growing"
        )
    total = free_parameters(shape, options.rank, options.sparsity)
    responses = math.prod(shape[:response_order])
    if total >= usable * responses:
        return (
            f"it has {total} free parameters, for {responses} responses in {have}, so it can match "
            "noise exactly"
        )
    return None
