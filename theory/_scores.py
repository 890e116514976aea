"""Square roots of the predictors' covariance along the tangents, as the sandwich takes them."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import sandwich, tar
from cpjax.core.covariance import NoiseCov, weighted_gram
from cpjax.core.cp import CP, gram


def population_scores(tangents: Sequence[Array], cov: NoiseCov) -> Array:
    """A square matrix whose Gram matrix is that of the `tangents` in the metric `cov`."""
    moments = weighted_gram(cov, tangents)
    # The tangents are linearly dependent, so lift the diagonal by its own rounding error.
    lift = 2 * len(moments) * jnp.finfo(moments.dtype).eps * jnp.diag(moments)
    root = jnp.linalg.cholesky(moments + jnp.diag(jnp.where(lift > 0, lift, 1)))
    return jnp.where(lift[None] > 0, root.T, 0)


def tar_scores(coef: CP, projectors: Sequence[Array], noise_cov: NoiseCov) -> Array:
    """The scores of a stationary TAR, given the projectors of its predictor modes.

    The last `L` observations are linear in independent unit sources: those of the factors' state
    before them, and those of their own noise. Each row is the response to one source, so no
    large variance is ever added to a small one.
    """
    response, predictor, lag_weights = tar.tar_parts(coef)
    lags, rank = lag_weights.shape
    cells = sandwich.tangents(predictor, projectors[: len(predictor)])
    noise = population_scores(cells, noise_cov).reshape(-1, rank, cells[0].shape[1] // rank)
    state = _stationary_root(coef, noise[..., 0]).reshape(-1, lags, rank)[:, ::-1]

    sources = jnp.einsum("kl,nrc->knlrc", jnp.eye(lags, dtype=noise.dtype), noise)
    sources = sources.reshape(-1, *sources.shape[2:])
    recent = jnp.pad(state, [(0, len(sources)), (0, 0), (0, 0)])
    sources = jnp.pad(sources, [(len(state), 0), (0, 0), (0, 0), (0, 0)])
    _, signal = jax.vmap(functools.partial(tar.run_factors, coef))(recent, sources[..., 0])
    by_lag = (sources + (signal @ gram(response, cells)[None]).reshape(sources.shape))[:, ::-1]

    if len(projectors) == len(predictor):
        return by_lag.reshape(len(by_lag), -1)
    of_cells = jnp.einsum("nlrc,lr->nrc", by_lag, coef.factors[-1])
    of_lags = jnp.einsum("nlr,rlk->nrk", by_lag[..., 0], projectors[-1])
    return jnp.concatenate([of_cells, of_lags], axis=-1).reshape(len(by_lag), -1)


def _stationary_root(coef: CP, shocks: Array) -> Array:
    """`U` such that `U'U` is the covariance of the factors' state, newest first, by doubling."""
    companion = tar.reduced_companion(coef)
    side, limits = len(companion), jnp.finfo(companion.dtype)
    root = jnp.pad(shocks, [(0, side), (0, side - coef.rank)])

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, power, count = state
        return jnp.linalg.qr(jnp.vstack([root, root @ power.T]), mode="r"), power @ power, count + 1

    return jax.lax.while_loop(
        lambda state: (jnp.max(jnp.abs(state[1])) > limits.eps) & (state[2] < limits.bits),
        double,
        (jnp.linalg.qr(root, mode="r"), companion, jnp.zeros((), int)),
    )[0]
