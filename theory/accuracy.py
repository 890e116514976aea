"""The error to expect on new data, and the variance to expect of each weight and loading.

Both average over simulated samples of predictors, as `finite_sample=True` does, and fit nothing.
They add the second-order effect of the errors in a component's loadings on each other.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from cpjax.checks import IdentificationWarning, warn
from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.core.sandwich import is_matrix
from cpjax.core.sparsity import Sparsity
from theory._averaging import Accuracy, Signal
from theory._calls import Numbers, check_coef, evaluate, is_traced
from theory._dynamics import Dynamics
from theory._rank_test import weak_components
from theory._setting import OWN_RIDGE, Setting, either
from theory.sharp import at_each, cells, identified, linearise

SAMPLES = 128
"""Short samples of predictors have heavy tails, and these errors follow them."""
_WIDEST_ANGLES = 0.2
"""Beyond these summed squared angles, terms of third order add a tenth or more."""
_LEAST_PATH = 4
"""A sample that is a larger share of `X` leaves too few other rows to stand for new data."""


class OutOfSampleError(NamedTuple):
    """What estimating a model adds to the mean squared error of its forecasts, summed over series.

    Attributes:
        prediction: The mean of `|chat - c + <Bhat - B, X>|^2` at a new `X`. Add the trace of the
            noise's covariance for the whole squared error of a forecast.
        intercept: The part of that which is the error of the intercept `chat`.
        prediction_mcse: The Monte Carlo standard error of `prediction`.
    """

    prediction: Values
    intercept: Values
    prediction_mcse: Values


class ComponentVariances(NamedTuple):
    """The variances of an estimate whose components are matched to the true ones.

    Attributes:
        weights: Shaped like `coef.weights`, after any axes of `T` and `ridge`.
        factors: Those of the unit loadings' entries, shaped like `coef.factors` after those axes.
    """

    weights: Values
    factors: tuple[Values, ...]


def out_of_sample_error(
    coef: Dynamics,
    T: Numbers,
    *,
    response_order: int | None,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    ridge: Numbers | None = None,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
    lags: Sequence[int] | None = None,
    own_ridge: Numbers = OWN_RIDGE,
) -> OutOfSampleError:
    """The error of a fit to `T` rows, at new predictors that are independent of those rows.

    In a short sample it is several times the in-sample `prediction` of `expected_error`. The
    arguments are those of `expected_error`, or with `response_order=None` of `expected_tar_error`.
    An `X` stands for the new predictors too, so it needs at least `4 T` rows.

    Warns:
        IdentificationWarning: If a component is estimated too roughly for the prediction to hold.
    """
    given = predictor_cov, ar, X, noise_cov, sparsity, lags, own_ridge
    setting = either(coef, response_order, *given)
    T, ridge = cells(setting := setting.weighting(weighted), T, ridge)
    if (
        setting.source == "X"
        and not is_traced(T)
        and (rows := len(cast(Values, setting.predictors))) < _LEAST_PATH * T.max()
    ):
        raise ValueError(
            f"X has {rows} rows, too few to stand for new data beside a sample of {T.max()}: "
            f"pass {_LEAST_PATH} times as many, or describe the predictors by predictor_cov or ar."
        )
    found, mcse = _accuracy(setting.sampling(True, intercept, samples, key), T, ridge)
    return OutOfSampleError(found.coefficient + found.intercept, found.intercept, mcse)


def component_variances(
    coef: CP,
    T: Numbers,
    *,
    response_order: int | None,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    ridge: Numbers | None = None,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
) -> ComponentVariances:
    """The variance of each weight and each loading's entries, over samples of `T` rows.

    The arguments and the warning are those of `out_of_sample_error`.

    Raises:
        ValueError: If `coef` is a dense matrix of rank 2 or more, whose components can be rotated.
    """
    coef = check_coef(coef)
    setting = either(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    if coef.rank > 1 and is_matrix(coef) and all(level is None for level in setting.levels):
        raise ValueError(
            "coef is a dense matrix, whose components can be rotated, so they have no variances: "
            "use expected_error for the matrix as a whole."
        )
    setting = setting.weighting(weighted).sampling(True, intercept, samples, key)
    variances = _accuracy(setting, *cells(setting, T, ridge))[0].variances.swapaxes(-1, -2)
    ends = np.cumsum([1, *coef.shape])
    factors = (
        variances[..., end - dim : end, :] for dim, end in zip(coef.shape, ends[1:], strict=True)
    )
    return ComponentVariances(variances[..., 0, :], tuple(factors))


def _accuracy(setting: Setting, T: Values, ridge: Values | None) -> tuple[Accuracy, Values]:
    (found, mcse), signal = identified(setting, evaluate(_averaged, setting, T, ridge, hurry=True))
    if is_traced(found):
        return found, mcse
    if weak := weak_components(setting, signal, T):
        warn(IdentificationWarning, f"{weak} Use more rows, or leave those components out.")
    elif (
        widest := np.max(found.angles, initial=0, where=np.isfinite(found.angles))
    ) > _WIDEST_ANGLES:
        warn(
            IdentificationWarning,
            f"A component's loadings miss the truth by squared angles that sum to {widest:.2g}. "
            f"Above {_WIDEST_ANGLES} this prediction is too low: measure with monte_carlo instead.",
        )
    return found, mcse


@jax.jit
@full_precision
def _averaged(
    setting: Setting, T: Array, ridge: Array | None
) -> tuple[tuple[Accuracy, Array], Signal]:
    model = linearise(setting)
    return at_each(model.accuracy, T, ridge), model.signal()
