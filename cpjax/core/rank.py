"""Whether the residuals hold one more component, and the rank at which they no longer do.

The best of all components lowers the loss by far more than its count of parameters suggests, so
no chi-square applies. The fall is compared with those after flipping the signs of whole rows of the
residuals, which keeps the noise's correlation across series, its tails and its changing variance.

Residuals are orthogonal to every small change of the fit, and flipped ones are not. So those
changes are regressed out of both. That also removes what a penalty has left of the fitted terms.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from cpjax.core.arrays import draw
from cpjax.core.cp import CP
from cpjax.core.estimator import fit
from cpjax.core.model import predict
from cpjax.core.precision import floats, full_precision
from cpjax.core.rank_one import STARTS, conjugate_gradients, largest_fall, ratio, starting_loadings
from cpjax.core.regression_data import centred, check_shapes
from cpjax.core.solver import solve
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


class RankChoice(NamedTuple):
    """The first rank that `rank_test` does not reject.

    Attributes:
        rank: From 0 to `max_rank`.
        coef: The fit of that rank, followed by components whose weights and loadings are 0.
        intercept: Shaped like one response.
        pvalues: Those of the ranks 0 to `max_rank`. Ranks above `rank` are not tested, and
            repeat the last value.
    """

    rank: Array
    coef: CP
    intercept: Array
    pvalues: Array


@functools.partial(jax.jit, static_argnames="draws")
@full_precision
def rank_test(
    key: Array,
    coef: CP | None,
    X: Array,
    Y: Array,
    *,
    draws: int = 99,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
) -> RankTest:
    """Test whether the residuals of `coef` hold one more component.

    The noise may be correlated across series, heavy-tailed and heteroskedastic, but not correlated
    over time. For an autoregression, pass `*lagged(Y, lags)`.

    Args:
        key: The PRNG key of the resamples and of the search.
        coef: An estimate from these data, or `None` to test rank 0.
        X: Shape `(T, q...)`.
        Y: Shape `(T, p...)` or `(T,)`.
        draws: The number of resamples. The least p-value is `1 / (draws + 1)`.
        sparsity: That of the further component, as in `fit`.
        ridge: The penalty on its squared weight. It needs one if it has about as many predictor
            parameters as there are rows.
        intercept: Whether the model has one.
    """
    check_shapes(coef, X, Y)
    coef, X, Y = floats((coef, X, Y))
    rounding = (100 * jnp.finfo(Y.dtype).eps) ** 2 * jnp.sum(Y**2)
    X = centred(X, intercept)

    def fitted(coefficients: tuple[CP | None, Array]) -> Array:
        cp, level = coefficients
        cp = cp if sparsity is None else on_support(coef, cp)
        level = jnp.broadcast_to(level, Y.shape) * jnp.asarray(intercept).astype(Y.dtype)
        return level if cp is None else level + predict(cp, X)

    estimate = coef, jnp.mean(Y, axis=0, keepdims=True)
    found = residual_test(key, fitted, estimate, Y - fitted(estimate), X, draws, sparsity, ridge)
    return found._replace(pvalue=jnp.where(found.statistic <= rounding, 1, found.pvalue))


@functools.partial(jax.jit, static_argnames=("max_rank", "draws"))
@full_precision
def choose_rank(
    key: Array,
    X: Array,
    Y: Array,
    max_rank: int = 6,
    *,
    alpha: ArrayLike = 0.05,
    draws: int = 99,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
) -> RankChoice:
    """Add components, from rank 0 up, for as long as `rank_test` rejects at the level `alpha`.

    Each is fitted to the residuals, and then all are solved for together. The chance of too high a
    rank is about `alpha`. The other arguments are those of `rank_test`. If the last of the
    `pvalues` is small too, raise `max_rank`.
    """
    check_shapes(None, X, Y)
    if max_rank < 1:
        raise ValueError(f"max_rank is {max_rank}: pass 1 or more.")
    X, Y = floats((X, Y))
    x, y = centred(X, intercept), centred(Y, intercept)
    ranks = np.arange(max_rank + 1, dtype=np.int32)
    penalty = {"sparsity": sparsity, "ridge": ridge}

    def grown(key: Array, coef: CP, rank: Array) -> CP:
        extra = fit(key, x, y - predict(coef, x), 1, intercept=False, **penalty).coef
        start = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, rank, -1), coef, extra
        )
        # A vector has no rank above 1, and the solver would switch its spare components on.
        return start if len(coef.shape) == 1 else solve(start, x, y, **penalty).coef

    # The test comes last, so that no fit is wasted, and so the first turn has nothing to add.
    def turn(state: tuple[Array, CP, Array, Array]) -> tuple[Array, CP, Array, Array]:
        count, coef, pvalues, _ = state
        keys = jax.random.split(jax.random.fold_in(key, count))
        coef = jax.lax.cond(count > 0, lambda: grown(keys[0], coef, count - 1), lambda: coef)
        pvalue = rank_test(keys[1], coef, X, Y, draws=draws, intercept=intercept, **penalty).pvalue
        more = (pvalue <= jnp.asarray(alpha).astype(pvalue.dtype)) & (count < max_rank)
        return count + 1, coef, jnp.where(ranks >= count, pvalue, pvalues), more

    zero = jnp.zeros(max_rank, Y.dtype)
    off = CP(zero, tuple(jnp.zeros((dim, max_rank), Y.dtype) for dim in Y.shape[1:] + X.shape[1:]))
    first = jnp.int32(0), off, jnp.zeros(len(ranks), Y.dtype), jnp.ones((), bool)
    count, coef, pvalues, _ = jax.lax.while_loop(lambda state: state[3], turn, first)
    return RankChoice(count - 1, coef, jnp.mean(Y - y - predict(coef, X - x), axis=0), pvalues)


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
