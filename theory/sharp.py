"""The error to expect of a fit, with no free constant."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.checks import IdentificationWarning, warn
from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity
from theory._averaging import DetailedError, Linearisation, Signal
from theory._calls import (
    Numbers,
    Result,
    check_broadcast,
    check_finite,
    check_positive,
    evaluate,
    is_traced,
    numpy_for,
    one_type,
)
from theory._dynamics import Dynamics
from theory._linearised import NOT_IDENTIFIED, Linearised
from theory._linearised_terms import LinearisedTerms
from theory._rank_test import weak_components
from theory._setting import OWN_RIDGE, Setting, autoregression, regression

SAMPLES = 32
"""Enough for a Monte Carlo error of about 1% once `T` is twice a component's parameters."""


class ExpectedError(NamedTuple):
    """Errors to first order, each shaped like `T`.

    Attributes:
        estimation: The root mean square of `|Bhat - B|_F`.
        prediction: The mean of `sum_t |<Bhat - B, X_t>|^2 / T`, a squared error.
    """

    estimation: Values
    prediction: Values


class UnitError(NamedTuple):
    """The first-order squared errors times `T`, and one component's free predictor parameters."""

    estimation: Values
    prediction: Values
    parameters: Values
    signal: Signal

    def at(self, T: Numbers) -> ExpectedError:
        """The errors with `T` rows."""
        unit, T = one_type(self, check_positive(T, "T"))
        return ExpectedError((unit.estimation / T) ** 0.5, unit.prediction / T)

    def rows_for(self, target: Numbers) -> Values:
        """The rows that bring the estimation error down to `target`."""
        unit, target = one_type(self, check_positive(target, "target"))
        xp = numpy_for(unit, target)
        return xp.maximum(xp.ceil(unit.estimation / target**2), unit.parameters + 2)


def expected_error(
    coef: CP,
    T: Numbers,
    *,
    response_order: int,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    ridge: Numbers | None = None,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
) -> ExpectedError | DetailedError:
    """The error of the least-squares estimate of a regression coefficient.

    Args:
        coef: The true coefficient.
        T: The number of rows, or an array of such numbers.
        response_order: How many of the modes are the response's. Static under `jit`.
        predictor_cov: The covariance of `X_t`, in any form that `noise_cov` takes. A finite sample
            has Gaussian rows that are independent over time.
        ar: In place of `predictor_cov`, the coefficients of DGP 1's independent AR(1) predictors,
            whose shocks have variance 1: one number, or an array shaped like `X_t`.
        X: In place of either, the predictors themselves, `(rows, q...)`, centred if the fit has an
            intercept. A finite sample is a run of `T` of these rows, so a long simulated path
            describes any process.
        noise_cov: The covariance of `E_t`: a variance, an array of variances, a tuple of one
            matrix per mode, or a full matrix of side up to 5,000. The identity by default.
        sparsity: The estimator's levels: one for all modes, or one entry per mode. The prediction
            takes the largest entries of each true loading to be the support, and the estimator to
            find it; in a finite sample, to find all but entries that are small beside the noise.
        weighted: Whether the estimator weights by the inverse of `noise_cov`, as a fit with
            `noise=` does. To first order its error is the Cramér-Rao bound. Static under `jit`.
        ridge: The fit's ridge, or an array of them that broadcasts with `T`.
        finite_sample: Whether to average over simulated predictors of `T` rows, in place of using
            their expected moments. It fits nothing. The error is infinite if `T` is too small to
            give it a mean. Static under `jit`.
        intercept: Whether the fit has an intercept, which counts only in a finite sample.
        samples: How many finite samples to average over. Static under `jit`.
        key: Their PRNG key; a fixed one by default.

    Returns:
        An `ExpectedError`; with `ridge` or `finite_sample`, a `DetailedError`.

    Raises:
        ValueError: If a covariance is not positive definite, or the components are not locally
            identified. Under `jit` the errors are not finite instead.

    Warns:
        IdentificationWarning: If a component is below its `detection_threshold`, where the
            prediction does not hold. Under `jit` it cannot: compare the two yourself.
    """
    setting = regression(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    setting = setting.weighting(weighted).sampling(finite_sample, intercept, samples, key)
    return errors(setting, T, ridge)


def expected_tar_error(
    coef: Dynamics,
    T: Numbers,
    *,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    ridge: Numbers | None = None,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
    lags: Sequence[int] | None = None,
    own_ridge: Numbers = OWN_RIDGE,
) -> ExpectedError | DetailedError:
    """`expected_error` for a TAR, whose coefficient and noise set the predictors' law.

    `T` counts the rows of the regression: the length of the series less the lags.

    Args:
        coef: A TAR, as in `spectral_radius`. With own lags, mode terms or a direct term, `B` is the
            whole operator on past values, and a coefficient of theirs that is exactly 0 counts as
            left out of the fit. They take no `ridge`, and in a finite sample their bias is part
            of `variance`.
        lags: As in `spectral_radius`.
        own_ridge: The shrinkage of own lags towards their pooled values, as in `fit_tar`.

    Raises:
        ValueError: As `expected_error` does, or if the TAR is not stationary. Under `jit` the
            errors are not finite instead.
    """
    setting = autoregression(coef, noise_cov, sparsity, lags, own_ridge)
    setting = setting.weighting(weighted).sampling(finite_sample, intercept, samples, key)
    return errors(setting, T, ridge)


def errors(
    setting: Setting, T: Numbers, ridge: Numbers | None = None
) -> ExpectedError | DetailedError:
    """The errors of a checked setting."""
    found: ExpectedError | DetailedError
    if ridge is None and setting.is_first_order:
        unit = unit_error(setting)
        found, signal = unit.at(T), unit.signal
    else:
        found, signal = detailed(setting, T, ridge)
    if not is_traced(signal, T) and (weak := weak_components(setting, signal, T)):
        warn(IdentificationWarning, f"{weak} Use more rows, or leave those components out.")
    return ExpectedError(*found[:2]) if ridge is None and not setting.samples else found


def detailed(setting: Setting, T: Numbers, ridge: Numbers | None) -> tuple[DetailedError, Signal]:
    """The errors with a penalty, or in a finite sample."""
    return identified(setting, evaluate(_errors, setting, *cells(setting, T, ridge), hurry=True))


def cells(setting: Setting, T: Numbers, ridge: Numbers | None) -> tuple[Values, Values | None]:
    """`T` and `ridge`, checked."""
    T = check_positive(T, "T")
    return T, None if ridge is None else _check_ridge(ridge, T, setting)


def at_each(
    function: Callable[[Array, Array | None], Result], T: Array, ridge: Array | None
) -> Result:
    """`function` at each `T` and ridge, in turn."""
    shape = T.shape if ridge is None else jnp.broadcast_shapes(T.shape, ridge.shape)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), (T, ridge))
    found = jax.lax.map(lambda cell: function(*cell), flat)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


def linearise(setting: Setting) -> Linearisation:
    """The estimator of a setting, linearised at its truth."""
    return Linearised(setting) if setting.terms is None else LinearisedTerms(setting)


def unit_error(setting: Setting) -> UnitError:
    """The first-order errors at `T = 1`."""
    found = evaluate(_unit_error, setting.sampling(False, False, 0, None))
    if not is_traced(found) and not math.isfinite(found.estimation):
        raise ValueError(NOT_IDENTIFIED)
    return found


def identified(setting: Setting, found: Result) -> Result:
    """`found`, unless it is concrete and fails because the model is not identified."""
    failed = not is_traced(found) and not np.isfinite(jax.tree.leaves(found)[0]).all()
    if failed and setting.terms is None:
        unit_error(setting)
    return found


def _check_ridge(ridge: Numbers, T: Values, setting: Setting) -> Values:
    ridge = check_finite(ridge, "ridge")
    if not is_traced(ridge) and np.any(ridge < 0):
        raise ValueError(f"ridge has the value {ridge.min()}: pass numbers of 0 or more.")
    if setting.terms is not None:
        raise ValueError("ridge is covered only where a CP term is the whole model: leave it out.")
    if setting.weighted:
        raise ValueError("ridge and weighted are both given: the theory covers one at a time.")
    check_broadcast(T, ridge, "ridge")
    return ridge


@jax.jit
@full_precision
def _unit_error(setting: Setting) -> UnitError:
    model = Linearised(setting)
    found = model.errors(jnp.ones_like(model.parameters))
    return UnitError(found.variance, found.prediction, model.parameters, model.signal())


@jax.jit
@full_precision
def _errors(setting: Setting, T: Array, ridge: Array | None) -> tuple[DetailedError, Signal]:
    model = linearise(setting)
    return at_each(model.errors, T, ridge), model.signal()
