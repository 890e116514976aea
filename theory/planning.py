"""The expected error turned round: the rows that a target needs, and the best ridge."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity
from theory._calls import Numbers, check_coef, check_positive, evaluate, is_traced
from theory._dynamics import Dynamics
from theory._linearised import Linearised
from theory._predictors import MOST_ROWS
from theory._setting import OWN_RIDGE, Setting, autoregression, regression
from theory.sharp import SAMPLES, identified, linearise, unit_error

_GUESSES = 6
"""Guesses by the 1/T law that the search for rows makes before it falls back on bisection."""
_RIDGE_STEPS = 4 / 3 ** np.arange(6)
"""The spacings of ever finer grids of seven log ridges. The last places a ridge within 1%."""


def required_rows(
    coef: CP,
    target: Numbers,
    *,
    response_order: int,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
) -> Values:
    """The smallest `T` at which `expected_error(...).estimation` is at most `target`.

    It is never below a component's free predictor parameters plus two: with fewer rows, a fit
    with an intercept interpolates. Under `jit` it is a float, and NaN on failure. With
    `finite_sample`, its relative Monte Carlo error is at most twice that of the error at this `T`.
    """
    setting = regression(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    setting = setting.weighting(weighted).sampling(finite_sample, intercept, samples, key)
    return rows(setting, target)


def required_tar_rows(
    coef: Dynamics,
    target: Numbers,
    *,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    weighted: bool = False,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
    lags: Sequence[int] | None = None,
    own_ridge: Numbers = OWN_RIDGE,
) -> Values:
    """`required_rows` for a TAR: the inverse of `expected_tar_error`."""
    setting = autoregression(coef, noise_cov, sparsity, lags, own_ridge)
    setting = setting.weighting(weighted).sampling(finite_sample, intercept, samples, key)
    return rows(setting, target)


def best_ridge(
    coef: CP,
    T: Numbers,
    *,
    response_order: int,
    predictor_cov: NoiseCov = None,
    ar: Numbers | None = None,
    X: Numbers | None = None,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
) -> Values:
    """The ridge that minimises `expected_error(...).estimation`, shaped like `T`."""
    setting = regression(coef, response_order, predictor_cov, ar, X, noise_cov, sparsity)
    return ridge(setting.sampling(finite_sample, intercept, samples, key), T)


def best_tar_ridge(
    coef: CP,
    T: Numbers,
    *,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    finite_sample: bool = False,
    intercept: bool = True,
    samples: int = SAMPLES,
    key: Array | None = None,
) -> Values:
    """`best_ridge` for a TAR."""
    setting = autoregression(check_coef(coef), noise_cov, sparsity)
    return ridge(setting.sampling(finite_sample, intercept, samples, key), T)


def rows(setting: Setting, target: Numbers) -> Values:
    """The rows that a checked setting needs."""
    if not setting.is_first_order:
        found = identified(setting, evaluate(_rows, setting, check_positive(target, "target")))
    else:
        found = unit_error(setting).rows_for(target)
    return found if is_traced(found) else whole(found)


def ridge(setting: Setting, T: Numbers) -> Values:
    """The best ridge of a checked setting."""
    return identified(setting, evaluate(_ridges, setting, check_positive(T, "T")))


def whole(rows: Values) -> Values:
    """Rows as a Python integer, or an array of integers."""
    found = np.vectorize(int)(rows)
    return found if found.ndim else found.item()


@jax.jit
@full_precision
def _rows(setting: Setting, targets: Array) -> Array:
    model = linearise(setting)
    Search = tuple[Array, Array, Array, Array]

    def search(target: Array) -> Array:
        def unfinished(state: Search) -> Array:
            too_few, enough, T, _ = state
            return (too_few < T) & (enough > T)

        def narrow(state: Search) -> Search:
            too_few, enough, T, tries = state
            ratio = (model.errors(T).estimation / target) ** 2
            too_few, enough = jnp.where(ratio <= 1, too_few, T), jnp.where(ratio <= 1, T, enough)
            longer = jnp.where(jnp.isinf(ratio) & (T < MOST_ROWS), 2 * T, jnp.ceil(T * ratio))
            guess = jnp.clip(longer, too_few + 1, enough - 1)
            bisect = (tries >= _GUESSES) & jnp.isfinite(enough)
            T = jnp.where(bisect, jnp.floor((too_few + enough) / 2), guess)
            return too_few, enough, T, tries + 1

        least = model.parameters + 1
        first = least, jnp.full_like(least, jnp.inf), 4 * least, jnp.zeros((), int)
        enough = jax.lax.while_loop(unfinished, narrow, first)[1]
        return jnp.where(jnp.isfinite(enough), enough, jnp.nan)

    return jax.lax.map(search, targets.ravel()).reshape(targets.shape)


@jax.jit
@full_precision
def _ridges(setting: Setting, lengths: Array) -> Array:
    setting, lengths = refuse_derivative(
        (setting, lengths), "The best ridge has no derivative: differentiate the expected error."
    )
    model = Linearised(setting)
    # With white predictors and noise, this is about the best.
    guess = model.noise * sum(model.coef.shape) / jnp.mean(model.coef.weights**2)

    def search(T: Array) -> Array:
        def zoom(centre: Array, step: Array) -> tuple[Array, None]:
            ridges = centre * jnp.exp(step * jnp.arange(-3, 4, dtype=T.dtype))
            errors = jax.lax.map(lambda ridge: model.errors(T, ridge).estimation, ridges)
            best = ridges[jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))]
            return jnp.where(jnp.isfinite(errors).any(), best, jnp.nan), None

        return jax.lax.scan(zoom, guess, jnp.asarray(_RIDGE_STEPS, T.dtype))[0]

    return jax.lax.map(search, lengths.ravel()).reshape(lengths.shape)
