"""Whether the residuals hold one more component, and the rank at which they no longer do."""

import functools
from typing import NamedTuple, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP
from cpjax.core.estimator import fit
from cpjax.core.meshes import within_shards
from cpjax.core.model import predict
from cpjax.core.precision import floats, full_precision
from cpjax.core.regression_data import centred, check_shapes
from cpjax.core.sign_flips import RankTest, on_support, residual_test
from cpjax.core.solver import solve
from cpjax.core.sparsity import Sparsity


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


class _Penalty(TypedDict):
    sparsity: Sparsity
    ridge: ArrayLike


@functools.partial(jax.jit, static_argnames="draws")
@within_shards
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
@within_shards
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
    penalty: _Penalty = {"sparsity": sparsity, "ridge": ridge}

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
