"""`fit` and `fit_tar`."""

from typing import Any

from cpjax.checks import warn
from cpjax.core import Status
from cpjax.fitting.results import Fit, TARFit, result
from cpjax.models import engine
from cpjax.models.diagnostics import not_finite
from cpjax.models.model import Model
from cpjax.models.options import Init, Options, SparsityLike, check_init, check_options
from cpjax.models.sample import Sample


def fit(
    X: Any,
    Y: Any,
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
) -> Fit:
    """Fit `Y_t = c + <B, X_t> + E_t`, with a coefficient `B` of CP rank `rank`.

    It minimises the summed squared error plus `ridge * sum_r w_r^2`.

    Args:
        X: The predictors, shape `(T, q...)`: an array, DataArray, DataFrame or Series. Each
            level of a DataFrame's columns is a mode.
        Y: The responses, shape `(T, p...)` or `(T,)`. Predictions come back in this form.
        rank: The number of components.
        sparsity: The most non-zero entries in a loading: one level for all modes, one entry per
            mode (the response's, then the predictor's), or a dict by mode name. `None` leaves a
            mode dense.
        ridge: The penalty on the squared weights. Real data usually needs one.
        intercept: Whether to fit `c`.
        standardize: Whether to give each series mean 0 and variance 1 first. The coefficient,
            intercept and loss are then in standard units, and predictions in those of `Y`.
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
        FitWarning: If the fit has not converged, is not identified, or is degenerate.
    """
    sample = Sample.regression(X, Y, standardize=standardize)
    options = check_options(
        sample.modes,
        rank,
        sparsity=sparsity,
        ridge=ridge,
        intercept=intercept,
        seed=seed,
        tol=tol,
        max_sweeps=max_sweeps,
        dtype=dtype,
    )
    return fit_sample(sample, options, init)


def fit_tar(
    Y: Any,
    rank: int,
    *,
    lags: int = 1,
    sparsity: SparsityLike = None,
    ridge: float = 0.0,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    init: Init = None,
    tol: float = 1e-6,
    max_sweeps: int = 500,
    dtype: Any = None,
) -> TARFit:
    """Fit the tensor autoregression `Y_t = c + sum_l <B_l, Y_(t-l)> + E_t`.

    The coefficient has the modes of `Y` twice, as response and as predictor, and then a lag mode
    if there is more than one lag.

    Args:
        Y: The series, shape `(T, p...)`, in time order: an array, DataArray, DataFrame or Series.
        rank: The number of components.
        lags: The number of lags.
        sparsity: As in `fit`, with the lag mode last.
        ridge: As in `fit`.
        intercept: As in `fit`.
        standardize: As in `fit`.
        seed: As in `fit`.
        init: As in `fit`.
        tol: As in `fit`.
        max_sweeps: As in `fit`.
        dtype: As in `fit`.

    Returns:
        The fitted model.

    Raises:
        ValueError: If `Y` is not finite or not in time order, or an option is impossible.

    Warns:
        FitWarning: As in `fit`, and if the fit is not stationary or the times are uneven.
    """
    sample = Sample.autoregression(Y, lags, standardize=standardize)
    options = check_options(
        sample.modes,
        rank,
        sparsity=sparsity,
        ridge=ridge,
        intercept=intercept,
        seed=seed,
        tol=tol,
        max_sweeps=max_sweeps,
        dtype=dtype,
    )
    return fit_sample(sample, options, init)


def fit_sample(sample: Sample, options: Options, init: Init = None) -> Any:
    """Fit checked data, and turn the status into an error or warnings."""
    found = engine.estimate(*sample.design(), options, check_init(init, sample.modes, options.rank))
    if found.status == Status.NOT_FINITE:
        raise ValueError(not_finite(options))
    model = Model.from_estimate(sample, options, found)
    for problem in model.problems:
        warn(problem.category, problem.message)
    return result(model)
