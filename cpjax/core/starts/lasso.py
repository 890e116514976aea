"""The paper's start: a Lasso on the vectorised data, then a CP decomposition of its estimate."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import choose
from cpjax.core.cp import CP, normalize, unstack
from cpjax.core.lasso import proximal_lasso
from cpjax.core.predictors import View, view
from cpjax.core.starts.decomposition import decompose
from cpjax.core.starts.random import PARALLEL_STARTS, random_loadings, random_start

_PENALTIES = (0.5, 0.2, 0.08, 0.03, 0.01)  # Shares of the smallest one that gives zero.
_STEPS = 40  # For each penalty, from the last one's estimate. A start need not be exact.


def lasso_start(key: Array, X: View, Y: View, rank: int) -> CP:
    """The penalty is chosen on the last fifth of the rows. The estimate is dense and large."""
    shape = Y.dims + X.dims
    x, y = (data.dense().reshape(data.size, -1).T.astype(jnp.float32) for data in (X, Y))
    counts = jnp.cumsum(jnp.any(x != 0, axis=1) | jnp.any(y != 0, axis=1), dtype=x.dtype)
    early = (counts <= 0.8 * counts[-1])[:, None]
    x_early, x_late = jnp.where(early, x, 0), jnp.where(early, 0, x)

    def fit(x: Array, share: Array, start: Array) -> Array:
        penalty = share * jnp.max(jnp.abs(y.T @ x))
        return proximal_lasso(x, y, penalty, start, momentum=True, tol=1e-2, max_steps=_STEPS)[0]

    def validate(state: tuple[Array, tuple[Array, ...]], share: Array) -> tuple[tuple, None]:
        B, best = fit(x_early, share, state[0]), state[1]
        error = jnp.sum(jnp.where(early, 0, y - x_late @ B.T) ** 2)
        return (B, choose(error < best[0], (error, share, B), best)), None

    zero = jnp.zeros((y.shape[1], x.shape[1]), x.dtype)
    shares = jnp.asarray(_PENALTIES, x.dtype)
    blank = (jnp.full((), jnp.inf, x.dtype), shares[0], zero)
    (_, (_, share, B)), _ = jax.lax.scan(validate, (zero, blank), shares)
    # A trailing mode of one lets a vector of coefficients be decomposed like any other tensor.
    B = fit(x, share, B).reshape(shape if len(shape) > 1 else (*shape, 1))
    loadings, F = decompose(view(B), rank, None, random_loadings(key, B.shape[1:], PARALLEL_STARTS))
    first, weights = normalize(F.T, random_start(key, shape[:1], rank, x.dtype).factors[0])
    if len(shape) == 1:
        return CP(weights * loadings[0, :, 0], (first,))
    return CP(weights, (first, *unstack(loadings, shape[1:])))
