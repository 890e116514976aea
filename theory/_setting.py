"""A checked description of an estimation problem, for the sharp predictions."""

import dataclasses
from typing import Literal, Self

import jax
import numpy as np
from jax import Array

from cpjax.checks import flag
from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.sparsity import Sparsity
from theory import _calls
from theory._calls import Numbers, check_covariance, check_sparsity, is_traced
from theory.stationarity import check_stationary, tar_shape

Source = Literal["predictor_cov", "ar", "X", "tar"]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """A true model, its predictors, and the estimator.

    Attributes:
        predictors: The argument that `source` names; none for a TAR.
        samples: How many samples to average over, or 0 for the first-order prediction.
    """

    coef: CP
    predictors: Numbers
    noise_cov: NoiseCov
    levels: Sparsity
    order: int = dataclasses.field(metadata=_STATIC)
    source: Source = dataclasses.field(metadata=_STATIC)
    weighted: bool = dataclasses.field(default=False, metadata=_STATIC)
    samples: int = dataclasses.field(default=0, metadata=_STATIC)
    intercept: Numbers = None
    key: Array | None = None

    def weighting(self, weighted: bool) -> Self:
        """The same, estimated by weighted or by plain least squares."""
        return dataclasses.replace(self, weighted=flag(weighted, "weighted"))

    def sampling(
        self, finite_sample: bool, intercept: bool, samples: int, key: Array | None
    ) -> Self:
        """The same, averaged over simulated samples if `finite_sample`."""
        if not flag(finite_sample, "finite_sample"):
            return dataclasses.replace(self, samples=0, intercept=None, key=None)
        _calls.check_count(samples, "samples", 1)
        intercept = intercept if is_traced(intercept) else flag(intercept, "intercept")
        return dataclasses.replace(self, samples=samples, intercept=intercept, key=_check_key(key))


def regression(
    coef: CP,
    order: int,
    predictor_cov: NoiseCov,
    ar: Numbers,
    X: Numbers,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
) -> Setting:
    """A regression, with at most one description of its predictors."""
    coef = _calls.check_coef(coef)
    _calls.check_response_order(order, coef)
    shape, described = coef.shape[order:], {"predictor_cov": predictor_cov, "ar": ar, "X": X}
    if len(given := [name for name, value in described.items() if value is not None]) > 1:
        raise ValueError(f"{given[0]} and {given[1]} are both given: pass one of them.")
    if X is not None:
        X = _calls.check_finite(X, "X")
        if X.shape[1:] != shape:
            raise ValueError(f"X has shape {X.shape}: pass rows of shape {shape}.")
        return _setting(coef, X, noise_cov, sparsity, order, "X")
    if ar is not None:
        ar = _calls.check_ar(ar)
        if ar.shape not in ((), shape):
            raise ValueError(f"ar has shape {ar.shape}: pass one number, or an array of {shape}.")
        ar = _calls.numpy_for(ar).broadcast_to(ar, shape)
        return _setting(coef, ar, noise_cov, sparsity, order, "ar")
    predictor_cov = check_covariance(predictor_cov, shape, "predictor_cov")
    return _setting(coef, predictor_cov, noise_cov, sparsity, order, "predictor_cov")


def autoregression(coef: CP, noise_cov: NoiseCov, sparsity: Sparsity) -> Setting:
    """A stationary TAR."""
    coef = check_stationary(_calls.check_coef(coef))
    return _setting(coef, None, noise_cov, sparsity, len(tar_shape(coef)[0]), "tar")


def _setting(
    coef: CP,
    predictors: Numbers,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
    order: int,
    source: Source,
) -> Setting:
    noise_cov = check_covariance(noise_cov, coef.shape[:order])
    return Setting(coef, predictors, noise_cov, check_sparsity(sparsity, coef), order, source)


def _check_key(key: Array | None) -> Array:
    if key is None:
        with jax.core.eval_context():
            return jax.random.key(0)
    if isinstance(key, Array) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if not _calls.is_key(key) or key.shape:
        raise ValueError(f"key is {key!r}: pass one PRNG key, such as jax.random.key(0).")
    return key
