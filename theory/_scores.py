"""Square roots of the predictors' covariance along the tangents, as the sandwich takes them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg, sandwich, tar
from cpjax.core.covariance import NoiseCov, weighted_gram
from cpjax.core.cp import CP, gram
from cpjax.core.envelope import envelope
from cpjax.core.precision import full_precision


def population_scores(tangents: Sequence[Array], cov: NoiseCov) -> Array:
    """A square matrix whose Gram matrix is that of the `tangents` in the metric `cov`."""
    moments = weighted_gram(cov, tangents)
    # The tangents are linearly dependent, so lift the diagonal by its own rounding error.
    lift = 2 * len(moments) * jnp.finfo(moments.dtype).eps * jnp.diag(moments)
    root = linalg.cholesky(moments + jnp.diag(jnp.where(lift > 0, lift, 1)))
    return jnp.where(lift[None] > 0, root.T, 0)


def row_scores(X: Array, loadings: Sequence[Array], projectors: Sequence[Array]) -> Array:
    """Each row of `X` contracted with the tangents, which are not formed."""
    row, component = len(loadings), len(loadings) + 1
    found = []
    for mode, projector in enumerate(projectors):
        others = [x for d, f in enumerate(loadings) if d != mode for x in (f, [d, component])]
        ones = jnp.ones(len(projector), X.dtype), [component]
        design = jnp.einsum(X, [row, *range(row)], *others, *ones, [row, component, mode])
        found.append(jnp.einsum("tri,rij->trj", design, projector))
    series = jnp.einsum("tri,ir->tr", design, loadings[-1])
    return jnp.concatenate([series[..., None], *found], axis=-1).reshape(len(X), -1)


class Autoregression:
    """A stationary TAR, seen along the tangents of its series' modes.

    An observation is then an `(R, width)` array, whose first column is the factor series.

    Attributes:
        noise: A root of the covariance of one period's noise, `(sources, R, width)`.
    """

    def __init__(self, coef: CP, projectors: Sequence[Array], noise_cov: NoiseCov) -> None:
        response, predictor, lag_weights = tar.tar_parts(coef)
        cells = sandwich.tangents(predictor, projectors[: len(predictor)])
        self._coef, self._lags = coef, len(lag_weights)
        self._lag_projector = projectors[-1] if len(projectors) > len(predictor) else None
        self._reach = gram(response, cells)
        self.noise = population_scores(cells, noise_cov).reshape(
            self._reach.shape[1], coef.rank, -1
        )

    def run(self, recent: Array, noise: Array) -> Array:
        """The observations that follow `L` values of the factor series, given their noise."""
        _, signal = tar.run_factors(self._coef, recent, noise[..., 0])
        return noise + (signal @ self._reach).reshape(noise.shape)

    def windows(self) -> Array:
        """A root of the covariance of `L` observations in a row, `(sources, L, R, width)`.

        They are linear in independent unit sources: those of the factors' state before them, and
        those of their own noise. Each row is the response to one source, so no large variance is
        ever added to a small one.
        """
        lags, noise = self._lags, self.noise
        state = _stationary_root(self._coef, noise[..., 0])
        state = state.reshape(-1, lags, self._coef.rank)[:, ::-1]
        sources = jnp.einsum("kl,nrc->knlrc", jnp.eye(lags, dtype=noise.dtype), noise)
        sources = sources.reshape(-1, *sources.shape[2:])
        recent = jnp.pad(state, [(0, len(sources)), (0, 0), (0, 0)])
        return jax.vmap(self.run)(recent, jnp.pad(sources, [(len(state), 0), *[(0, 0)] * 3]))

    def scores(self, windows: Array) -> Array:
        """The scores of the predictors that `windows` hold, each with its oldest period first."""
        by_lag = windows[:, ::-1]
        if self._lag_projector is None:
            return by_lag.reshape(len(by_lag), -1)
        of_cells = jnp.einsum("nlrc,lr->nrc", by_lag, self._coef.factors[-1])
        of_lags = jnp.einsum("nlr,rlk->nrk", by_lag[..., 0], self._lag_projector)
        return jnp.concatenate([of_cells, of_lags], axis=-1).reshape(len(by_lag), -1)


# Only the result's Gram matrix counts. Holding Q fixed differentiates that even at a low rank.
_compress = envelope(
    linalg.qr_r,
    lambda rows: linalg.qr(rows)[0],
    full_precision(lambda Q, rows: Q.T @ rows),
    "The expected error of a TAR",
)


def _stationary_root(coef: CP, shocks: Array) -> Array:
    """`U` such that `U'U` is the covariance of the factors' state, newest first, by doubling."""
    companion = tar.reduced_companion(coef)
    side, limits = len(companion), jnp.finfo(companion.dtype)

    def double(root: Array, power: Array) -> tuple[Array, Array]:
        return _compress(jnp.vstack([root, root @ power.T])), power @ power

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        unfinished = jnp.max(jnp.abs(state[1])) > limits.eps
        return jax.lax.cond(unfinished, double, lambda *same: same, *state), None

    root = _compress(jnp.pad(shocks, [(0, side), (0, side - coef.rank)]))
    return jax.lax.scan(step, (root, companion), length=limits.bits)[0][0]
