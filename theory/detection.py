"""Whether a component can be told from noise: the power of the rank test, and its threshold."""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity
from theory._averaging import Signal
from theory._calls import (
    Numbers,
    check_broadcast,
    check_count,
    check_finite,
    check_positive,
    evaluate,
    is_traced,
    numpy_for,
    one_type,
)
from theory._linearised import NOT_IDENTIFIED, Linearised
from theory._maxima import series_variances
from theory._rank_test import LEVEL, POWER, RankTestLaw
from theory._setting import Setting, either


def detection_threshold(
    coef: CP | Sequence[int],
    T: Numbers,
    *,
    response_order: int | None,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    level: Numbers = LEVEL,
    power: Numbers = POWER,
) -> Values:
    """The weight from which the rank test finds a component with probability `power`.

    Below it a fitted component is largely noise, and neither `expected_error` nor standard errors
    hold. The other arguments are those of `expected_error`.

    Args:
        coef: The coefficient's shape, such as `(6, 6, 6, 6)`, for a lone component whose loadings
            meet the average variance of the predictors and of the noise. Or a `CP`, for each of its
            components, with its own loadings and net of what the others can absorb.
        T: The number of rows, or an array of such numbers.
        response_order: How many of the modes are the response's; `None` for a TAR, whose
            predictors keep the law that `coef` gives them. Static under `jit`.
        level: The level of the test.
        power: The probability with which it is to reject.

    Returns:
        Weights shaped like `T`, with a last axis of components for a `CP`. They are infinite
        where there are so few rows that a component fits any series.
    """
    setting = _described(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    level, power = _check_probability(level, "level"), _check_probability(power, "power")
    if not is_traced(level, power) and power <= level:
        raise ValueError(f"power is {power}, which noise alone reaches: pass more than {level}.")
    signal = _signal(setting, typical=not isinstance(coef, CP))
    setting, signal, T, level, power = one_type(
        setting, signal, check_positive(T, "T"), level, power
    )
    return _shaped(RankTestLaw(setting, signal, T, level).threshold(power), coef)


def detection_power(
    coef: CP | Sequence[int],
    T: Numbers,
    weight: Numbers | None = None,
    *,
    response_order: int | None,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    level: Numbers = LEVEL,
) -> Values:
    """The probability that the rank test finds a component that a fit has left out.

    The arguments are those of `detection_threshold`, which is its inverse.

    Args:
        weight: The component's weight, or an array of them that broadcasts with `T`. By default
            each component of a `CP` has its own.

    Returns:
        Probabilities shaped like `T` and `weight` together, with a last axis of components for a
        `CP`.
    """
    setting = _described(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    T, level = check_positive(T, "T"), _check_probability(level, "level")
    if (weights := None if weight is None else check_finite(weight, "weight")) is not None:
        check_broadcast(T, weights, "weight")
        T = numpy_for(T, weights).broadcast_arrays(T, weights)[0]
    elif not isinstance(coef, CP):
        raise ValueError("coef is a shape, which has no weight: pass weight, or a cpjax.CP.")
    signal = _signal(setting, typical=not isinstance(coef, CP))
    setting, signal, T, level, weights = one_type(setting, signal, T, level, weights)
    return _shaped(RankTestLaw(setting, signal, T, level).power(weights), coef)


def _shaped(found: Values, coef: CP | Sequence[int]) -> Values:
    """Without the axis of components for a shape, and as a Python number if it is one."""
    found = found if isinstance(coef, CP) else found[..., 0]
    return found if is_traced(found) or found.ndim else found.item()


def _described(
    coef: CP | Sequence[int],
    order: int | None,
    predictor_cov: NoiseCov,
    ar: Numbers | None,
    X: Numbers | None,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
) -> Setting:
    if not isinstance(coef, CP):
        if type(coef) not in (tuple, list):
            raise ValueError(f"coef is a {type(coef).__name__}: pass a shape, or a cpjax.CP.")
        dims = [check_count(dim, "An entry of the shape coef", 1) for dim in coef]
        coef = CP(np.zeros(1), tuple(np.ones((dim, 1)) for dim in dims))
    return either(coef, order, predictor_cov, ar, X, noise_cov, sparsity)


def _signal(setting: Setting, typical: bool) -> Signal:
    if typical:
        return _typical_signal(*one_type(setting))
    found = evaluate(_own_signal, setting, hurry=True)
    if not is_traced(found) and not np.isfinite(found.variance).all():
        raise ValueError(NOT_IDENTIFIED)
    return found


@jax.jit
@full_precision
def _own_signal(setting: Setting) -> Signal:
    return Linearised(setting).signal()


def _typical_signal(setting: Setting) -> Signal:
    shape, order, zero = setting.coef.shape, setting.order, setting.coef.weights
    variances = noise = series_variances(setting.noise_cov, shape[:order], zero)
    if setting.source == "predictor_cov":
        variances = series_variances(setting.predictors, shape[order:], zero)
    elif setting.source != "tar":
        given = cast(Values, setting.predictors)
        variances = given**2 if setting.source == "X" else 1 / (1 - given**2)
    return Signal(zero, zero + variances.mean(), zero + noise.mean())


def _check_probability(value: Numbers, name: str) -> Values:
    value = check_finite(value, name)
    if value.ndim or (not is_traced(value) and not 0 < value < 1):
        raise ValueError(f"{name} is {value}: pass one probability between 0 and 1.")
    return value
