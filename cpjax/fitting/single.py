"""`fit` and `fit_tar`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

from numpy.typing import DTypeLike

from cpjax.checks import warn
from cpjax.core import Status
from cpjax.core.terms import Terms
from cpjax.core.terms.term import Term
from cpjax.fitting.results import Fit
from cpjax.fitting.tar import TARFit, result
from cpjax.models.diagnostics import not_finite
from cpjax.models.estimation import check_terms, estimate
from cpjax.models.forms import Data
from cpjax.models.linearity import check_linear
from cpjax.models.options import (
    NAMES,
    ConstraintsLike,
    Init,
    Options,
    SparsityLike,
    check_init,
    check_options,
)
from cpjax.models.sample import Sample
from cpjax.models.seasons import SeasonLike
from cpjax.runtime.forks import refuse_if_forked


def fit(
    X: Data,
    Y: Data,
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
) -> Fit:
    """Fit `Y_t = c + <B, X_t> + E_t`, with a coefficient `B` of CP rank `rank`.

    It minimises the summed squared error plus `ridge * sum_r w_r^2`. Any further terms are added
    to the right-hand side, and all are estimated together.

    Args:
        X: The predictors, shape `(T, q...)`: an array, DataArray, DataFrame or Series. Each
            level of a DataFrame's columns is a mode.
        Y: The responses, shape `(T, p...)` or `(T,)`. Predictions come back in this form.
        rank: The number of components. With another term it may be 0.
        direct: Adds a sparse term `<S, X_t>`, and `2 * direct * sum |S|` to the squared error.
        season: The rows in a cycle, such as `12` or `[24, 168]`. Each series gets its own seasonal
            means, which follow the dates and the local clock. A fractional period, or one above
            24, gets a curve of 3 harmonics; a dict such as `{52.18: 5}` says how many.
        trend: Whether each series gets a linear trend.
        exog: Series of shape `(T, k)` or `(T,)` whose row `t` enters the equation of `Y_t`, with a
            free coefficient for each response.
        terms: Terms of your own, each of a subclass of `cpjax.Term`.
        sparsity: The most non-zero entries in a loading: one level for all modes, one entry per
            mode (the response's, then the predictor's), or a dict by mode name. `None` leaves a
            mode dense.
        constraints: A dict from modes, by name or by place in `coef.factors`, to one of
            `cpjax.constraints` or to a list of them.
        ridge: The penalty on the squared weights. Real data usually needs one.
        intercept: Whether to fit `c`.
        standardize: Whether to give each series mean 0 and variance 1 first, over the rows
            that have weight. The coefficients and the loss are then in standard units, and
            predictions in those of `Y`.
        missing: `"raise"` refuses NaN. With `"model"`, a missing response has no weight, a missing
            predictor takes its mean, and a series that never exists is predicted as NaN.
        noise: The covariance that weights the errors: `"scalar"` for least squares, `"diagonal"`
            for a variance per series, or `"modewise"` for a matrix per mode. It is estimated too.
        outliers: `"downweight"` finds wild rows and guards against them. `"keep"` does not.
        row_weights: A weight of 0 or more on each row's squared error, shape `(T,)`.
        seed: The seed of the start. The same seed gives the same fit.
        init: The start: `None` for the automatic search, `"lasso"` for the paper's, `"random"`,
            or a `CP`.
        tol: The relative change below which the solver stops.
        max_sweeps: The most sweeps that the solver runs.
        dtype: `"float64"` or `"float32"`. The default is float64, except on TPU.

    Returns:
        The fitted model.

    Raises:
        ValueError: If the data are not finite or do not match, or an option is impossible.

    Warns:
        FitWarning: If the fit has not converged, is not identified, is degenerate, or is
            dominated by wild rows.
    """
    sample = Sample.regression(
        X,
        Y,
        season=season,
        trend=trend,
        exog=exog,
        standardize=standardize,
        missing=missing,
        outliers=outliers,
        row_weights=row_weights,
    )
    given = {
        "direct": direct,
        "terms": terms,
        "sparsity": sparsity,
        "constraints": constraints,
        "ridge": ridge,
        "intercept": intercept,
        "noise": noise,
        "outliers": outliers,
        "seed": seed,
        "tol": tol,
        "max_sweeps": max_sweeps,
        "dtype": dtype,
    }
    options = fit_options(sample, rank, given)
    return fit_sample(sample, options, check_init(init, sample.modes, options.rank))


def fit_tar(
    Y: Data,
    rank: int,
    *,
    lags: int | Sequence[int] = 1,
    own_lags: bool | Sequence[int] = False,
    own_ridge: float = 10.0,
    mode_lags: int = 0,
    mode_ridge: float = 0.0,
    cp_lags: Sequence[int] | None = None,
    log: bool = False,
    power: float = 1.0,
    difference: int | Sequence[int] = 0,
    moving_level: float = 0.0,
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
) -> TARFit:
    """Fit the tensor autoregression `Y_t = c + sum_l <B_l, Y_(t-l)> + E_t`.

    The coefficient has the modes of `Y` twice, as response and as predictor, and then a lag mode
    if there is more than one lag. The options that are not listed here are those of `fit`. With
    `missing="model"`, a missing predictor takes the model's own forecast, and periods that the
    dates skip are missing rows.

    Args:
        Y: The series, shape `(T, p...)`, in time order: an array, DataArray, DataFrame or Series.
        rank: The number of components. With another term it may be 0.
        lags: The number of lags, or a list of them such as `[1, 2, 12]`.
        own_lags: Whether each series also follows its own past: at all the lags, or at those of a
            list.
        own_ridge: How far each series' own lags are shrunk towards their mean over the series, in
            rows' worth of data. 0 leaves them apart, and a large number pools them.
        mode_lags: How many of the first lags get mode terms. These have one matrix per mode, for
            how a series follows those that differ from it in that mode's label alone.
        mode_ridge: The penalty on the squared entries of those matrices.
        cp_lags: Those of the lags that the CP term uses. By default it uses all.
        log: Whether to model the logarithm of `Y`.
        power: A power of `Y` to model instead, such as 0.5 for counts that may be 0.
        difference: How many times to difference after that, or the lag of each difference, such
            as `[1, 12]`. Forecasts and their intervals come back in levels.
        moving_level: In place of a difference, model each value less an exponential mean of those
            before it, at this rate, such as 0.1. It suits a noisy series whose level wanders.

    Returns:
        The fitted model.

    Raises:
        ValueError: If `Y` is not finite or not in time order, or an option is impossible.

    Warns:
        FitWarning: As in `fit`, and if the fit is not stationary or the times are uneven.
    """
    sample = Sample.autoregression(
        Y,
        lags,
        log=log,
        power=power,
        difference=difference,
        moving_level=moving_level,
        season=season,
        trend=trend,
        exog=exog,
        standardize=standardize,
        missing=missing,
        outliers=outliers,
        row_weights=row_weights,
    )
    given = {
        "cp_lags": cp_lags,
        "own_lags": own_lags,
        "own_ridge": own_ridge,
        "mode_lags": mode_lags,
        "mode_ridge": mode_ridge,
        "terms": terms,
        "sparsity": sparsity,
        "constraints": constraints,
        "ridge": ridge,
        "intercept": intercept,
        "noise": noise,
        "outliers": outliers,
        "seed": seed,
        "tol": tol,
        "max_sweeps": max_sweeps,
        "dtype": dtype,
    }
    options = fit_options(sample, rank, given)
    return cast(TARFit, fit_sample(sample, options, check_init(init, sample.modes, options.rank)))


def fit_options(sample: Sample, rank: int, arguments: Mapping[str, object]) -> Options:
    """Those of a call's arguments that steer the estimator, checked against its sample."""
    refuse_if_forked()
    given = {name: arguments[name] for name in NAMES if name in arguments and name != "rank"}
    options = check_options(sample.modes, rank, lags=sample.lag_list, **given)
    check_terms(sample, options)
    if options.terms:
        check_linear(sample, options.terms)
    return options


def fit_sample(sample: Sample, options: Options, init: Init | Terms = None) -> Fit:
    """Fit checked data, and turn the status into an error or warnings."""
    model = estimate(sample, options, init)
    if model.status == Status.NOT_FINITE:
        raise ValueError(not_finite(options))
    for problem in model.problems:
        warn(problem.category, problem.message)
    return result(model)
