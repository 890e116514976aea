"""The first-order prediction of the error, with no free constant.

With `J` the Jacobian of `vec(B)`, `G = J'J`, `H = J'(I (x) Sigma_x)J` and
`S = J'(Sigma_e (x) Sigma_x)J`, the squared error is `tr(G H^-1 S H^-1) / T`, and the in-sample
prediction error is `tr(H^-1 S) / T`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.core import sandwich, tar
from cpjax.core.covariance import NoiseCov, covariance_form, eigenvalue_range, weighted_gram
from cpjax.core.cp import CP, gram, normalize
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity
from theory import _calls
from theory._calls import check_covariance, check_positive, check_sparsity, evaluate, is_traced
from theory._scores import population_scores, tar_scores
from theory.stationarity import check_stationary, tar_shape


class ExpectedError(NamedTuple):
    """Errors to first order, each shaped like `T`.

    Attributes:
        estimation: The root mean square of `|Bhat - B|_F`.
        prediction: The mean of `sum_t |<Bhat - B, X_t>|^2 / T`, a squared error.
    """

    estimation: Any
    prediction: Any


class UnitError(NamedTuple):
    """The squared errors times `T`, and the free predictor parameters of one component."""

    estimation: Any
    prediction: Any
    parameters: Any

    def at(self, T: Any) -> ExpectedError:
        """The errors with `T` rows."""
        T = check_positive(T, "T")
        return ExpectedError((self.estimation / T) ** 0.5, self.prediction / T)

    def rows_for(self, target: Any) -> Any:
        """The rows that bring the estimation error down to `target`."""
        rows = self.estimation / check_positive(target, "target") ** 2
        if is_traced(rows):
            return jnp.maximum(jnp.ceil(rows), self.parameters + 2)
        needed = np.vectorize(lambda x: max(math.ceil(x), round(self.parameters) + 2))(rows)
        return needed if needed.ndim else needed.item()


def expected_error(
    coef: CP,
    T: Any,
    *,
    response_order: int,
    predictor_cov: NoiseCov = None,
    X: Any = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
) -> ExpectedError:
    """The error of the least-squares estimate of a regression coefficient.

    Args:
        coef: The true coefficient.
        T: The number of rows, or an array of such numbers.
        response_order: How many of the modes are the response's. Static under `jit`.
        predictor_cov: The covariance of `X_t`, in any form that `noise_cov` takes. DGP 1's is
            `1 / (1 - ar**2)`.
        X: In place of `predictor_cov`, the predictors themselves, `(rows, q...)`, centred if the
            fit has an intercept. That is sharper when some are so persistent that `T` rows do
            not show their full variance.
        noise_cov: The covariance of `E_t`: a variance, an array of variances, a tuple of one
            matrix per mode, or a full matrix of side up to 5,000. The identity by default.
        sparsity: The estimator's levels: one for all modes, or one entry per mode. The prediction
            takes the largest entries of each true loading to be the support, and the estimator to
            find it.

    Raises:
        ValueError: If a covariance is not positive definite, or the components are not locally
            identified. Under `jit` the errors are NaN instead.
    """
    return unit_error(coef, response_order, predictor_cov, X, noise_cov, sparsity).at(T)


def expected_tar_error(
    coef: CP, T: Any, *, noise_cov: NoiseCov = None, sparsity: Sparsity = None
) -> ExpectedError:
    """`expected_error` for a TAR, whose coefficient and noise set the predictors' covariance.

    `T` counts the rows of the regression: the length of the series less the lags.

    Raises:
        ValueError: As `expected_error` does, or if the TAR is not stationary. Under `jit` the
            errors are NaN instead.
    """
    return unit_tar_error(coef, noise_cov, sparsity).at(T)


def required_rows(
    coef: CP,
    target: Any,
    *,
    response_order: int,
    predictor_cov: NoiseCov = None,
    X: Any = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
) -> Any:
    """The smallest `T` at which `expected_error(...).estimation` is at most `target`.

    It is never below a component's free predictor parameters plus two: with fewer rows, a fit
    with an intercept interpolates. Under `jit` it is a float, and NaN on failure.
    """
    return unit_error(coef, response_order, predictor_cov, X, noise_cov, sparsity).rows_for(target)


def required_tar_rows(
    coef: CP, target: Any, *, noise_cov: NoiseCov = None, sparsity: Sparsity = None
) -> Any:
    """`required_rows` for a TAR: the inverse of `expected_tar_error`."""
    return unit_tar_error(coef, noise_cov, sparsity).rows_for(target)


def unit_error(
    coef: CP, order: int, predictor_cov: NoiseCov, X: Any, noise_cov: NoiseCov, sparsity: Sparsity
) -> UnitError:
    """A regression's errors at `T = 1`."""
    coef = _calls.check_coef(coef)
    _calls.check_response_order(order, coef)
    if X is not None:
        if predictor_cov is not None:
            raise ValueError("predictor_cov and X are both given: pass one of them.")
        X = _calls.check_finite(X, "X")
        if X.shape[1:] != coef.shape[order:]:
            raise ValueError(f"X has shape {X.shape}: pass rows of shape {coef.shape[order:]}.")
        return _checked(coef, order, "sample", X, noise_cov, sparsity)
    predictor_cov = check_covariance(predictor_cov, coef.shape[order:], "predictor_cov")
    return _checked(coef, order, "covariance", predictor_cov, noise_cov, sparsity)


def unit_tar_error(coef: CP, noise_cov: NoiseCov, sparsity: Sparsity) -> UnitError:
    """A TAR's errors at `T = 1`."""
    coef = check_stationary(coef)
    return _checked(coef, len(tar_shape(coef)[0]), "tar", None, noise_cov, sparsity)


def _checked(
    coef: CP, order: int, source: str, predictors: Any, noise_cov: NoiseCov, sparsity: Sparsity
) -> UnitError:
    if (side := sandwich.coordinates(coef)) > sandwich.MAX_COORDINATES:
        raise ValueError(
            f"coef has {side} weights and loadings, above the limit of "
            f"{sandwich.MAX_COORDINATES} for the sharp prediction: use a lower rank."
        )
    noise_cov, levels = (
        check_covariance(noise_cov, coef.shape[:order]),
        check_sparsity(sparsity, coef),
    )
    found = evaluate(_unit_error, coef, predictors, noise_cov, levels, order=order, source=source)
    if not is_traced(found) and not math.isfinite(found.estimation):
        raise ValueError(
            "coef is not locally identified: a component is zero, the others can undo a change "
            "in it, or the predictors do not vary enough to show it. Use a lower rank."
        )
    return found


@functools.partial(jax.jit, static_argnames=("order", "source"))
@full_precision
def _unit_error(
    coef: CP, predictors: Any, noise_cov: NoiseCov, levels: Sparsity, order: int, source: str
) -> UnitError:
    units, lengths = zip(*map(normalize, coef.factors), strict=True)
    coef = CP(math.prod(lengths, start=coef.weights), units)
    free = sandwich.projectors(coef, levels)
    valid = jnp.all(coef.weights != 0) & (eigenvalue_range(noise_cov, coef.shape[:order])[0] > 0)
    if source == "tar":
        scores = tar_scores(coef, free[order:], noise_cov)
        valid &= tar.spectral_radius(coef) < 1
    elif source == "sample":
        scores = sandwich.contract(predictors, sandwich.tangents(units[order:], free[order:]))
        scores /= math.sqrt(len(scores))
    else:
        scores = population_scores(sandwich.tangents(units[order:], free[order:]), predictors)
        valid &= eigenvalue_range(predictors, coef.shape[order:])[0] > 0

    response = sandwich.response_tangents(coef, free, order)
    parts = sandwich.sandwich(scores, gram(response), free[order:])
    meat = sandwich.meat(parts, weighted_gram(noise_cov, response))
    if covariance_form(noise_cov, coef.shape[:order]) == "scalar":
        covariance = sandwich.covariance(parts, None) * (1 if noise_cov is None else noise_cov)
    else:
        covariance = sandwich.covariance(parts, meat)
    squared = jnp.sum(gram(sandwich.tangents(units, free)) * covariance)
    errors = jnp.stack([squared, jnp.sum(parts.inverse * meat)])
    errors = jnp.where(valid & (squared >= 0), errors, jnp.nan)
    parameters = 1 + sum(jnp.trace(projector[0]) for projector in free[order:])
    return UnitError(errors[0], errors[1], jnp.round(parameters))
