"""The kinds of predictor process. Each gives its scores in expectation, and draws samples."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg, sandwich, tar
from cpjax.core.arrays import Values, draw
from cpjax.core.covariance import CheckedCov, color, eigenvalue_range
from cpjax.core.cp import CP
from cpjax.core.terms import Terms, lagged_values, propagate
from theory._scores import Autoregression, population_scores, row_scores, stationary_rows

BLOCK = 64
"""Rows are drawn this many at a time, so that one program and little memory serve every `T`."""
MOST_ROWS = 8192
"""A longer sample is taken to repeat this many rows, which errs on the high side by little."""


class Process(NamedTuple):
    """Predictors, as scores.

    Attributes:
        valid: Whether the process exists.
        expected: A root of the expected Gram matrix of one row.
        start: From a key, a state with the stationary law.
        advance: From a key and a state, the next state and `BLOCK` rows.
    """

    valid: Array
    expected: Array
    start: Callable[[Array], Array]
    advance: Callable[[Array, Array], tuple[Array, Array]]

    def sample(self, key: Array, T: Array, centre: Values | bool) -> tuple[Array, Array]:
        """A root of the Gram matrix of `T` rows, and up to sign the mean that `centre` takes off.

        With one key, longer samples extend shorter.
        """
        start_key, rows_key = jax.random.split(key)
        rows, side = jnp.minimum(T, MOST_ROWS).astype(int), self.expected.shape[1] + 1

        def add(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state, scores = self.advance(jax.random.fold_in(rows_key, block), carry[0])
            # Eliminating a first column of ones centres the others.
            scores = jnp.hstack([jnp.ones_like(scores[:, :1]), scores])
            kept = jnp.where(jnp.arange(BLOCK)[:, None] < rows - block * BLOCK, scores, 0)
            return state, linalg.qr_r(jnp.vstack([carry[1], kept]))

        first = self.start(start_key), jnp.zeros((side, side), T.dtype)
        root = jax.lax.fori_loop(0, (rows + BLOCK - 1) // BLOCK, add, first)[1][:, 1:]
        centred = root.at[0].multiply(1 - centre) * jnp.sqrt(T / rows.astype(T.dtype))
        return centred, centre * root[0] / jnp.sqrt(T)


def independent(loadings: Sequence[Array], projectors: Sequence[Array], cov: CheckedCov) -> Process:
    """Gaussian rows of covariance `cov`, independent over time."""
    root = population_scores(sandwich.tangents(loadings, projectors), cov)
    return Process(
        eigenvalue_range(cov, tuple(map(len, loadings)))[0] > 0,
        root,
        lambda key: jnp.zeros(0),
        lambda key, state: (state, _normal(key, (BLOCK, len(root)), root) @ root),
    )


def persistent(loadings: Sequence[Array], projectors: Sequence[Array], ar: Array) -> Process:
    """DGP 1: independent AR(1) series with shocks of variance 1."""
    variances = 1 / (1 - ar**2)

    def advance(key: Array, last: Array) -> tuple[Array, Array]:
        shocks = _normal(key, (BLOCK, *ar.shape), ar)
        last, X = jax.lax.scan(lambda x, shock: (ar * x + shock,) * 2, last, shocks)
        return last, row_scores(X, loadings, projectors)

    return independent(loadings, projectors, variances)._replace(
        start=lambda key: _normal(key, ar.shape, ar) * jnp.sqrt(variances), advance=advance
    )


def observed(loadings: Sequence[Array], projectors: Sequence[Array], X: Array) -> Process:
    """The rows of `X`. A sample is a run of them from a random row, which wraps at the end."""
    scores = row_scores(X, loadings, projectors)
    return Process(
        jnp.array(True),
        scores / math.sqrt(len(X)),
        lambda key: jax.random.randint(key, (), 0, len(X)),
        lambda key, row: (row + BLOCK, scores[(row + jnp.arange(BLOCK)) % len(X)]),
    )


def own_past(coef: CP, projectors: Sequence[Array], noise_cov: CheckedCov) -> Process:
    """The lags of a Gaussian TAR. Nothing of the size of its response is drawn."""
    series = Autoregression(coef, projectors, noise_cov)
    windows = series.windows()

    def advance(key: Array, recent: Array) -> tuple[Array, Array]:
        noise = jnp.tensordot(_normal(key, (BLOCK, len(series.noise)), recent), series.noise, 1)
        path = jnp.concatenate([recent, series.run(recent[..., 0], noise)])
        lagged = jnp.stack([path[lag : lag + BLOCK] for lag in range(len(recent))], axis=1)
        return path[BLOCK:], series.scores(lagged)

    return Process(
        tar.spectral_radius(jax.lax.stop_gradient(coef)) < 1,
        series.scores(windows),
        lambda key: jnp.tensordot(_normal(key, windows.shape[:1], windows), windows, 1),
        advance,
    )


def all_series(terms: Terms, lags: tuple[int, ...], noise_cov: CheckedCov) -> Process:
    """A Gaussian TAR with any terms. A row holds each of its lags in turn, and then its noise."""
    histories = stationary_rows(terms, lags, noise_cov)

    def rows(past: Sequence[Values], noise: Array) -> Array:
        return jnp.stack([*past, noise], axis=1).reshape(len(noise), -1)

    def advance(key: Array, recent: Array) -> tuple[Array, Array]:
        noise = color(noise_cov, _normal(key, (BLOCK, *recent.shape[1:]), recent))
        path = jnp.concatenate([recent, propagate(terms, lags, recent, noise)])
        return path[BLOCK:], rows(lagged_values(path, lags), noise)

    return Process(
        jnp.isfinite(histories).all(),
        rows([histories[:, -lag] for lag in lags], 0 * histories[:, 0]),
        lambda key: jnp.tensordot(_normal(key, histories.shape[:1], histories), histories, 1),
        advance,
    )


def _normal(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    return draw(jax.random.normal, key, shape).astype(like.dtype)
