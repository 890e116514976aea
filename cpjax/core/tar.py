"""Tensor autoregression: lags, and dynamics in the R dimensions that carry them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.cp import CP, gram, khatri_rao
from cpjax.core.precision import floats, full_precision
from cpjax.core.roots import matrix_radius


class TARParts(NamedTuple):
    """`B_l = A diag(lag_weights[l - 1]) V'`, with `A` and `V` Khatri-Rao products.

    Attributes:
        response: The factors of `A`.
        predictor: The factors of `V`.
        lag_weights: Shape `(L, R)`: the weights times the lag loadings.
    """

    response: tuple[Array, ...]
    predictor: tuple[Array, ...]
    lag_weights: Array


def tar_parts(coef: CP) -> TARParts:
    """Split a TAR coefficient. An odd order has a lag mode."""
    order, has_lag_mode = divmod(len(coef.factors), 2)
    if order == 0 or coef.shape[:order] != coef.shape[order : 2 * order]:
        raise ValueError(
            f"coef has shape {coef.shape}, which is no TAR's: it needs the response's modes "
            "twice, then a lag mode if there is more than one lag."
        )
    lag_weights = coef.weights[None] * coef.factors[-1] if has_lag_mode else coef.weights[None]
    return TARParts(coef.factors[:order], coef.factors[order : 2 * order], lag_weights)


def lagged(Y: Array, lags: int) -> tuple[Array, Array]:
    """The predictor and the response of a TAR, each with `T - lags` rows.

    With more than one lag the predictor gains a last mode, which starts at lag 1.
    """
    past = [Y[lags - lag : len(Y) - lag] for lag in range(1, lags + 1)]
    return (past[0] if lags == 1 else jnp.stack(past, axis=-1)), Y[lags:]


def reduced_companion(coef: CP) -> Array:
    """The `(L R, L R)` companion matrix of `h_t = V' y_t`.

    Its non-zero eigenvalues are those of the full companion matrix, of side `L p_y`.
    """
    response, predictor, lag_weights = tar_parts(coef)
    lags, rank = lag_weights.shape
    top = (gram(predictor, response)[:, None, :] * lag_weights[None]).reshape(rank, -1)
    return jnp.vstack([top, jnp.eye((lags - 1) * rank, lags * rank, dtype=top.dtype)])


@full_precision
def spectral_radius(coef: CP) -> Array:
    """The spectral radius of the companion matrix. The TAR is stationary if it is below 1."""
    return matrix_radius(reduced_companion(coef))


@full_precision
def run_factors(coef: CP, recent: Array, shocks: Array) -> tuple[Array, Array]:
    """Run `h_t = V'A g_t + shocks_t`, where `g_t = sum_l lag_weights[l - 1] * h_(t-l)`.

    Args:
        coef: A TAR coefficient.
        recent: The last `L` values of `h`, shape `(L, R)`, oldest first.
        shocks: Shape `(steps, R)`.

    Returns:
        The last `L` values of `h` at the end, and every `g_t`.
    """
    response, predictor, lag_weights = tar_parts(coef)
    feedback = gram(predictor, response)

    def step(recent: Array, shock: Array) -> tuple[Array, Array]:
        signal = jnp.sum(lag_weights[::-1] * recent, axis=0)
        return jnp.vstack([recent[1:], (feedback @ signal + shock)[None]]), signal

    return jax.lax.scan(step, recent, shocks)


@full_precision
def propagate(coef: CP, history: Array, shocks: Array) -> Array:
    """Continue `history` by `Y_t = sum_l <B_l, Y_(t-l)> + shocks_t`, shaped like `shocks`.

    `history` is `(L or more, p...)` in time order, and `shocks` is `(steps, p...)`.
    """
    coef, history, shocks = floats((coef, history, shocks))
    response, predictor, lag_weights = tar_parts(coef)
    lags, V = len(lag_weights), khatri_rao(predictor)
    recent = history[-lags:].reshape(lags, -1) @ V
    _, signal = run_factors(coef, recent, shocks.reshape(len(shocks), -1) @ V)
    return shocks + (signal @ khatri_rao(response).T).reshape(shocks.shape)


def forecast(coef: CP, intercept: Array, history: Array, steps: int) -> Array:
    """Forecasts for 1 to `steps` periods after `history`, shape `(steps, p...)`."""
    return propagate(coef, history, jnp.broadcast_to(intercept, (steps, *history.shape[1:])))
