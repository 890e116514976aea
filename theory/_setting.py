"""A checked description of an estimation problem, for the sharp predictions."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, Self

import jax
import numpy as np
from jax import Array

from cpjax.checks import flag
from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, NoiseCov
from cpjax.core.cp import CP
from cpjax.core.sparsity import ModeLevels, Sparsity
from cpjax.core.terms import Terms
from theory import _calls
from theory._calls import Numbers, check_covariance, check_sparsity, is_traced
from theory._dynamics import Dynamics, General, listed_terms, simplest
from theory.stationarity import check_stationary, tar_shape

Source = Literal["predictor_cov", "ar", "X", "tar"]
OWN_RIDGE = 10.0
"""The default of `fit_tar`."""
_MOST_WORK = 1e8
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """A true model, its predictors, and the estimator.

    Attributes:
        predictors: The argument that `source` names; none for a TAR.
        samples: How many samples to average over, or 0 for the first-order prediction.
        terms: The whole of a TAR that is more than a CP term. `coef` is then that term, of rank 0
            if it has none.
        lags: The lags of `terms`.
        places: Where its estimated coefficients lie, among all of them laid end to end.
        own_ridge: The shrinkage of its own lags.
    """

    coef: CP
    predictors: CheckedCov
    noise_cov: CheckedCov
    levels: ModeLevels
    order: int = dataclasses.field(metadata=_STATIC)
    source: Source = dataclasses.field(metadata=_STATIC)
    weighted: bool = dataclasses.field(default=False, metadata=_STATIC)
    samples: int = dataclasses.field(default=0, metadata=_STATIC)
    intercept: Values | bool = False
    key: Array | None = None
    terms: Terms | None = None
    lags: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)
    places: Values | None = None
    own_ridge: Values | float = 0.0

    @property
    def is_first_order(self) -> bool:
        """Whether, without a ridge, the squared errors fall exactly as `1 / T`."""
        return not self.samples and self.terms is None

    def weighting(self, weighted: bool) -> Self:
        """The same, estimated by weighted or by plain least squares."""
        return dataclasses.replace(self, weighted=flag(weighted, "weighted"))

    def sampling(
        self, finite_sample: bool, intercept: bool, samples: int, key: Array | None
    ) -> Self:
        """The same, averaged over simulated samples if `finite_sample`."""
        if not flag(finite_sample, "finite_sample"):
            return dataclasses.replace(self, samples=0, intercept=False, key=None)
        _calls.check_count(samples, "samples", 1)
        intercept = intercept if is_traced(intercept) else flag(intercept, "intercept")
        return dataclasses.replace(
            self, samples=samples, intercept=intercept, key=_calls.check_key(key)
        )


def regression(
    coef: CP,
    order: int,
    predictor_cov: NoiseCov,
    ar: Numbers | None,
    X: Numbers | None,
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


def autoregression(
    coef: Dynamics,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
    lags: Sequence[int] | None = None,
    own_ridge: Numbers = OWN_RIDGE,
) -> Setting:
    """A stationary TAR, with any terms."""
    model = listed_terms(coef, lags)
    if isinstance(reduced := check_stationary(simplest(model)), General):
        return _with_terms(model, noise_cov, sparsity, own_ridge)
    assert model.terms.cp is not None
    levels, count = check_sparsity(sparsity, model.terms.cp), len(model.lags)
    if count == 1:
        # A single lag interleaves independent series, each with the law of a TAR(1).
        reduced = model.terms.cp
    elif count < max(model.lags):
        # The estimator knows that the other lags are zero, as a sparse one knows its support.
        most = count if levels[-1] is None else _calls.numpy_for(levels).minimum(levels[-1], count)
        levels = (*levels[:-1], most)
    return _setting(reduced, None, noise_cov, levels, len(reduced.shape) // 2, "tar")


def either(
    coef: Dynamics,
    order: int | None,
    predictor_cov: NoiseCov,
    ar: Numbers | None,
    X: Numbers | None,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
    lags: Sequence[int] | None = None,
    own_ridge: Numbers = OWN_RIDGE,
) -> Setting:
    """A regression with this many response modes, or a TAR if `order` is `None`."""
    if order is not None and lags is not None:
        raise ValueError("lags is for a TAR: leave it out, or pass response_order=None.")
    if order is not None:
        return regression(_calls.check_coef(coef), order, predictor_cov, ar, X, noise_cov, sparsity)
    if any(given is not None for given in (predictor_cov, ar, X)):
        raise ValueError(
            "predictor_cov, ar and X are for a regression: leave them out for a TAR, or pass "
            "response_order."
        )
    return autoregression(coef, noise_cov, sparsity, lags, own_ridge)


def estimated(terms: Terms, levels: ModeLevels) -> Values:
    """Which coefficients a fit estimates: the CP term's support, and the others that are not 0."""
    xp = _calls.numpy_for(terms, levels)
    cp, others = None, jax.tree.map(lambda x: x != 0, [term.coef for term in terms.others])
    if terms.cp is not None:
        supports = [
            xp.argsort(xp.argsort(-xp.abs(factor), axis=0), axis=0).astype(factor.dtype)
            < (len(factor) if level is None else level)
            for factor, level in zip(terms.cp.factors, levels, strict=True)
        ]
        cp = CP(xp.ones(terms.cp.rank, bool), tuple(supports))
    return xp.concatenate([mask.ravel() for mask in jax.tree.leaves((cp, others))])


def _with_terms(
    model: General, noise_cov: NoiseCov, sparsity: Sparsity, own_ridge: Numbers
) -> Setting:
    (shape, depth), coef = tar_shape(model), model.terms.cp
    if coef is None:
        coef, sparsity = CP(np.zeros(0), tuple(np.zeros((dim, 0)) for dim in shape * 2)), None
    setting = _setting(coef, None, noise_cov, sparsity, len(shape), "tar")
    own_ridge = _calls.check_finite(own_ridge, "own_ridge")
    if own_ridge.ndim or (not is_traced(own_ridge) and own_ridge < 0):
        raise ValueError(f"own_ridge is {own_ridge}: pass one number of 0 or more.")
    free = estimated(*_calls.one_type(model.terms, setting.levels))
    places = np.arange(len(free)) if is_traced(free) else np.flatnonzero(free)
    if (work := len(places) * depth * math.prod(shape) ** 2) > _MOST_WORK:
        raise ValueError(
            f"coef's coefficients times its longest lag times its series squared are {work:.2g}, "
            f"above the limit of {_MOST_WORK:.0g} for terms beside the CP term: use a fit's "
            "standard_errors() or bootstrap()."
        )
    return dataclasses.replace(
        setting, terms=model.terms, lags=model.lags, places=places, own_ridge=own_ridge
    )


def _setting(
    coef: CP,
    predictors: CheckedCov,
    noise_cov: NoiseCov,
    sparsity: Sparsity,
    order: int,
    source: Source,
) -> Setting:
    noise_cov = check_covariance(noise_cov, coef.shape[:order])
    return Setting(coef, predictors, noise_cov, check_sparsity(sparsity, coef), order, source)
