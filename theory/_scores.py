"""Square roots of the predictors' covariance along the tangents, as the sandwich takes them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg, radius, sandwich, tar
from cpjax.core.covariance import CheckedCov, color, weighted_gram
from cpjax.core.cp import CP, gram
from cpjax.core.envelope import envelope
from cpjax.core.precision import full_precision
from cpjax.core.terms import Terms
from theory._calls import check_dense_side


def population_scores(tangents: Sequence[Array], cov: CheckedCov) -> Array:
    """A square matrix whose Gram matrix is that of the `tangents` in the metric `cov`."""
    moments = weighted_gram(cov, tangents)
    # The tangents are linearly dependent, so lift the diagonal by its own rounding error.
    lift = 2 * len(moments) * jnp.finfo(moments.dtype).eps * jnp.diag(moments)
    root = linalg.cholesky(moments + jnp.diag(jnp.where(lift > 0, lift, 1)))
    return jnp.where(lift[None] > 0, root.T, 0)


def times_covariance(cov: CheckedCov, rows: Array) -> Array:
    """Each row of `rows`, shape `(n, p...)`, multiplied by a covariance in any form."""
    return color(cov, color(cov, rows, transpose=True))


def whitener(metric: Array) -> Array:
    """`W` with `W W'` the pseudo-inverse. Its columns for negligible eigenvalues are 0."""
    values, vectors = linalg.eigh(metric)
    kept = values > jnp.finfo(values.dtype).eps ** 0.5 * values[-1]
    return vectors * jnp.where(kept, jnp.where(kept, values, 1) ** -0.5, 0)[None]


def mode_design(X: Array, loadings: Sequence[Array], mode: int) -> Array:
    """Each row of `X` contracted with the loadings of all its other modes, `(rows, R, dim)`."""
    row, component = len(loadings), len(loadings) + 1
    others = [x for d, f in enumerate(loadings) if d != mode for x in (f, [d, component])]
    ones = jnp.ones(loadings[0].shape[1], X.dtype), [component]
    return jnp.einsum(X, [row, *range(row)], *others, *ones, [row, component, mode])


def row_scores(X: Array, loadings: Sequence[Array], projectors: Sequence[Array]) -> Array:
    """Each row of `X` contracted with the tangents, which are not formed."""
    found = []
    for mode, projector in enumerate(projectors):
        design = mode_design(X, loadings, mode)
        found.append(jnp.einsum("tri,rij->trj", design, projector))
    series = jnp.einsum("tri,ir->tr", design, loadings[-1])
    return jnp.concatenate([series[..., None], *found], axis=-1).reshape(len(X), -1)


class Autoregression:
    """A stationary TAR, seen along the tangents of its series' modes.

    An observation is then an `(R, width)` array, whose first column is the factor series.

    Attributes:
        noise: A root of the covariance of one period's noise, `(sources, R, width)`.
    """

    def __init__(self, coef: CP, projectors: Sequence[Array], noise_cov: CheckedCov) -> None:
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
        state = stationary_root(tar.reduced_companion(self._coef), noise[..., 0])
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
    "A TAR's covariance",
)


def stationary_rows(terms: Terms, lags: tuple[int, ...], noise_cov: CheckedCov) -> Array:
    """A root of the covariance of any TAR's last rows, `(sources, max(lags), p...)`, in time order.

    It is NaN if the TAR is not stationary.
    """
    shape = terms.series_shape
    check_dense_side(max(lags) * math.prod(shape), "The companion matrix", "use fewer series")
    companion = radius.dense_companion(terms, lags)
    white = jnp.eye(math.prod(shape), dtype=companion.dtype)
    shocks = color(noise_cov, white.reshape(-1, *shape)).reshape(white.shape)
    return stationary_root(companion, shocks).reshape(-1, max(lags), *shape)[:, ::-1]


def stationary_root(companion: Array, shocks: Array) -> Array:
    """`U` such that `U'U` is the covariance of a companion's state, newest first, by doubling.

    `shocks` is a root of the noise's covariance. `U` is NaN if the powers do not die out.
    """
    side, limits = len(companion), jnp.finfo(companion.dtype)

    def double(root: Array, power: Array) -> tuple[Array, Array]:
        return _compress(jnp.vstack([root, root @ power.T])), power @ power

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        unfinished = jnp.max(jnp.abs(state[1])) > limits.eps
        return jax.lax.cond(unfinished, double, lambda *same: same, *state), None

    root = _compress(jnp.pad(shocks, [(0, side), (0, side - shocks.shape[1])]))
    root, power = jax.lax.scan(step, (root, companion), length=limits.bits)[0]
    return jnp.where(jnp.max(jnp.abs(power)) < 0.5, root, jnp.nan)
