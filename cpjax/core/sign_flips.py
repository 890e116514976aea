"""The test for a further component, for any model that was fitted by least squares.

The best of all components lowers the loss by far more than its count of parameters suggests, so
no chi-square applies. The fall is compared with those after flipping the signs of whole rows of the
residuals, which keeps the noise's correlation across series, its tails and its changing variance.

Residuals are orthogonal to every small change of the fit, and flipped ones are not. So those
changes are regressed out of both. That also removes what a penalty has left of the fitted terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from cpjax.core.arrays import draw
from cpjax.core.precision import full_precision
from cpjax.core.rank_one import STARTS, conjugate_gradients, largest_fall, ratio, starting_loadings
from cpjax.core.sparsity import Sparsity, sparsity_levels

Coefficients = TypeVar("Coefficients")

_REFIT_STEPS, PROBES = 8, 12
# Resamples are searched side by side, up to this many, or this many cells in all.
_MOST_AT_ONCE, _MOST_CELLS = 10, 2**22


class RankTest(NamedTuple):
    """A test of the hypothesis that a fit leaves no component in its residuals.

    Attributes:
        statistic: The fall in the loss that a further component achieves.
        pvalue: The share of the resamples, the data among them, with a fall at least as large.
        resampled: The falls of the resamples, `(draws,)`.
    """

    statistic: Array
    pvalue: Array
    resampled: Array


@full_precision
def residual_test(
    key: Array,
    fitted: Callable[[Coefficients], Array],
    estimate: Coefficients,
    residuals: Array,
    X: Array,
    draws: int,
    sparsity: Sparsity,
    ridge: ArrayLike,
) -> RankTest:
    """`rank_test` for any model that was fitted by least squares.

    Args:
        key: The PRNG key.
        fitted: The model's fitted values, shaped like `residuals`, from its coefficients.
        estimate: Those coefficients, as a tree of floating arrays.
        residuals: Shape `(T, p...)`.
        X: What a further component would act on, `(T, q...)`.
        draws: The number of resamples.
        sparsity: That of the further component.
        ridge: The penalty on its squared weight.
    """
    if draws < 1:
        raise ValueError(f"draws is {draws}: pass 1 or more, and at least 19 for a test at 5%.")
    shape, dtype = residuals.shape[1:] + X.shape[1:], residuals.dtype
    (residuals, y_unit), (X, x_unit) = _in_unit_range(residuals), _in_unit_range(X)
    ridge = jnp.asarray(ridge).astype(dtype) / x_unit / x_unit
    width = max(1, min(_MOST_AT_ONCE, _MOST_CELLS // residuals.size))
    groups = math.ceil((draws + 1) / width)

    count, first = groups * width + PROBES, STARTS * sum(shape)
    noise = draw(jax.random.normal, key, (first + count * len(X),)).astype(dtype)
    signs = jnp.where(noise[first:] < 0, -1, 1).astype(dtype)
    signs = signs.reshape(count, len(X), *[1] * (residuals.ndim - 1)).at[0].set(1)
    refitted = linear_refit(fitted, estimate, residuals, signs[-PROBES:])
    levels = sparsity_levels(sparsity, len(shape))

    def search(signs: Array) -> tuple[Array, Array]:
        errors = jax.vmap(refitted)(signs * residuals[None])
        squares = jnp.sum(errors.reshape(width, -1) ** 2, axis=1)
        return largest_fall(errors, X, starts, levels, ridge), squares

    # The data's own refit comes first, so that the resamples hold nothing that a penalty left.
    residuals = refitted(residuals)
    starts = starting_loadings(residuals, shape, noise[:first], levels)
    found = jax.lax.map(search, signs[:-PROBES].reshape(groups, width, *signs.shape[1:]))
    falls, squares = (part.ravel()[: draws + 1] for part in found)
    # A resample has lost its degrees of freedom twice.
    falls = ratio(falls, squares) * squares[0] * y_unit**2
    pvalue = jnp.mean(falls >= falls[0], dtype=dtype)
    return RankTest(falls[0], jnp.where(jnp.isnan(falls[0]), jnp.nan, pvalue), falls[1:])


def linear_refit(
    fitted: Callable[[Coefficients], Array], estimate: Coefficients, residuals: Array, signs: Array
) -> Callable[[Array], Array]:
    """The map from errors to what is left of them after a linearised refit of the model.

    `signs` holds `PROBES` random signs for each row of `residuals`, which set the solver's scaling.
    """
    flat, unravel = ravel_pytree(estimate)
    push = jax.linearize(lambda flat: fitted(unravel(flat)), flat)[1]

    def pull(errors: Array) -> Array:
        return jax.linear_transpose(push, flat)(errors)[0]

    # The variance of a score under random signs is in proportion to the Hessian's diagonal.
    diagonal = jnp.mean(jax.lax.map(lambda sign: pull(sign * residuals), signs) ** 2, axis=0)
    scale = ratio(jnp.ones_like(diagonal), diagonal)

    def refitted(errors: Array) -> Array:
        change = conjugate_gradients(
            lambda x: pull(push(x)), pull(errors), lambda x: scale * x, _REFIT_STEPS
        )
        return errors - push(change)

    return refitted


def on_support(estimate: Coefficients, values: Coefficients) -> Coefficients:
    """`values` with zeros wherever `estimate` has them."""
    return jax.tree.map(lambda old, new: jnp.where(old == 0, 0, new), estimate, values)


def _in_unit_range(data: Array) -> tuple[Array, Array]:
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(data)))
    unit = jnp.where(unit == 0, 1, unit)
    return data / unit, unit
