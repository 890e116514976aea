"""The stationary covariance and autocovariances of a TAR."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import tar
from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, NoiseCov
from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import full_precision
from cpjax.core.terms import Terms, propagate
from theory._calls import Numbers, check_covariance, check_dense_side, evaluate, numpy_for
from theory._dynamics import Dynamics, General, check_dynamics
from theory._maxima import series_variances
from theory._scores import population_scores, stationary_root, stationary_rows, times_covariance
from theory.stationarity import check_stationary, tar_shape


class Autocovariance(NamedTuple):
    """`Cov(Y_t, Y_(t-lag))`, as the operator `noise_cov + sum_r left[r] o right[r]`.

    Attributes:
        left: Shape `(R, p...)`.
        right: Of the same shape.
        noise_cov: At lag 0, the covariance of the noise in the form that it was given. Else `None`.
    """

    left: Values
    right: Values
    noise_cov: CheckedCov

    def apply(self, x: Numbers) -> Values:
        """The covariance of `Y_t` with `<x, Y_(t-lag)>`, for `x` of shape `(..., p...)`."""
        shape = self.left.shape[1:]
        if jnp.shape(x := numpy_for(x).asarray(x))[-len(shape) :] != shape:
            raise ValueError(f"x has shape {x.shape}: pass an array that ends in {shape}.")
        return evaluate(_apply, self, x, hurry=True)

    def diagonal(self) -> Values:
        """Each series' covariance with its own past, or its variance, shaped like the response."""
        found = (self.left * self.right).sum(axis=0)
        if self.noise_cov is None:
            return found
        return found + series_variances(self.noise_cov, found.shape, found)

    def to_dense(self) -> Values:
        """The `(p_y, p_y)` matrix, with `Y_t` along the rows, for `p_y` up to 5,000."""
        shape = self.left.shape[1:]
        check_dense_side(side := math.prod(shape), "The covariance", "use apply or diagonal")
        return self.apply(np.eye(side).reshape(side, *shape)).reshape(side, side).T


def tar_covariance(
    coef: Dynamics, noise_cov: NoiseCov = None, *, lag: int = 0, lags: Sequence[int] | None = None
) -> Autocovariance:
    """The covariance of a stationary TAR's `Y_t` with `Y_(t-lag)`.

    For the paper's model it solves a Lyapunov equation of side `L R`, and holds `2 R` arrays of the
    response's size. Any other term makes it dense, with a companion matrix of side up to 5,000.

    Args:
        coef: A TAR, as in `spectral_radius`.
        noise_cov: The covariance of `E_t`, as in `expected_error`. The identity by default, also
            for a fit.
        lag: Any integer. Static under `jit`.
        lags: As in `spectral_radius`.

    Raises:
        ValueError: If the TAR is not stationary. Under `jit` the result is NaN instead.
    """
    if not isinstance(lag, int | np.integer):
        raise ValueError(f"lag is {lag!r}: pass one static integer, and call again for each lag.")
    model, steps = check_stationary(check_dynamics(coef, lags)), abs(int(lag))
    noise_cov = check_covariance(1.0 if noise_cov is None else noise_cov, tar_shape(model)[0])
    if isinstance(model, General):
        found = evaluate(_of_terms, model.terms, noise_cov, lags=model.lags, steps=steps)
    else:
        found = evaluate(_of_factors, model, noise_cov, steps=steps)
    return found if lag >= 0 else Autocovariance(found.right, found.left, None)


@functools.partial(jax.jit, static_argnames="steps")
@full_precision
def _of_factors(coef: CP, noise_cov: CheckedCov, steps: int) -> Autocovariance:
    """`Y_t = E_t + A g_t`, and `g_t` is linear in the factors' state and in the noise since."""
    response, predictor, lag_weights = tar.tar_parts(coef)
    shape, (lags, rank) = (coef.rank, *coef.shape[: len(response)]), lag_weights.shape
    A, V = (khatri_rao(factors).T for factors in (response, predictor))
    state = stationary_root(tar.reduced_companion(coef), population_scores(predictor, noise_cov))
    run, quiet = functools.partial(tar.run_factors, coef), jnp.zeros((steps + 1, rank), A.dtype)
    signals = jax.vmap(run, (0, None))(state.reshape(-1, lags, rank)[:, ::-1], quiet)[1]
    impulses = jax.vmap(lambda shock: run(0 * lag_weights, quiet.at[0].set(shock))[1][-1], 0, 1)
    right = signals[:, -1].T @ signals[:, 0] @ A
    shocks = times_covariance(noise_cov, V.reshape(shape)).reshape(rank, -1)
    right += impulses(jnp.eye(rank, dtype=A.dtype)) @ shocks
    return Autocovariance(A.reshape(shape), right.reshape(shape), None if steps else noise_cov)


@functools.partial(jax.jit, static_argnames=("lags", "steps"))
@full_precision
def _of_terms(
    terms: Terms, noise_cov: CheckedCov, lags: tuple[int, ...], steps: int
) -> Autocovariance:
    histories = stationary_rows(terms, lags, noise_cov)
    shape = histories.shape[2:]
    quiet, size = jnp.zeros((steps, *shape), histories.dtype), math.prod(shape)
    paths = jax.vmap(lambda history: propagate(terms, lags, history, quiet))(histories)
    later = paths[:, -1] if steps else histories[:, -1]
    left = jnp.eye(size, dtype=quiet.dtype).reshape(size, *shape)
    return Autocovariance(left, jnp.tensordot(later.reshape(-1, size).T, histories[:, -1], 1), None)


@jax.jit
@full_precision
def _apply(cov: Autocovariance, x: Array) -> Array:
    rows, order = x.reshape(-1, *cov.left.shape[1:]), cov.left.ndim - 1
    found = jnp.tensordot(jnp.tensordot(rows, jnp.moveaxis(cov.right, 0, -1), order), cov.left, 1)
    if cov.noise_cov is not None:
        found += times_covariance(cov.noise_cov, rows)
    return found.reshape(x.shape)
