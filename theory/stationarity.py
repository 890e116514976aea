"""The companion matrix and the moving-average form of a TAR."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import tar
from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import full_precision
from theory._calls import check_coef, check_count, check_dense_side, evaluate, is_traced

_radius = jax.jit(tar.spectral_radius)


class MovingAverage(NamedTuple):
    """`Psi_0 = I` and `Psi_j = A cores[j] V'`, with `A` and `V` Khatri-Rao products.

    Attributes:
        response: The factors of `A`.
        cores: Shape `(terms, R, R)`. The first is zero.
        predictor: The factors of `V`.
    """

    response: tuple[Any, ...]
    cores: Any
    predictor: tuple[Any, ...]

    def to_dense(self) -> Any:
        """`Psi_0` to `Psi_(terms - 1)`, shape `(terms, p_y, p_y)`, for `p_y` up to 5,000."""
        side = math.prod(len(factor) for factor in self.response)
        check_dense_side(side, "Each MA coefficient", "work with the cores")
        return evaluate(_dense_terms, self)


def spectral_radius(coef: CP) -> Any:
    """The spectral radius of a TAR's companion matrix. The TAR is stationary if it is below 1.

    Args:
        coef: A TAR coefficient: the response's modes twice, then any lag mode.
    """
    return evaluate(_radius, check_coef(coef))


def companion_eigenvalues(coef: CP) -> Any:
    """`L * R` eigenvalues in falling modulus, among them all the companion's non-zero ones."""
    return evaluate(_eigenvalues, check_coef(coef))


def companion_matrix(coef: CP) -> Any:
    """The dense companion matrix, of side `L * p_y`, which may be up to 5,000."""
    coef = check_coef(coef)
    shape, lags = tar_shape(coef)
    check_dense_side(lags * math.prod(shape), "The companion matrix", "use companion_eigenvalues")
    return evaluate(_companion, coef)


def ma_coefficients(coef: CP, terms: int) -> MovingAverage:
    """The first `terms` matrices of `y_t = sum_j Psi_j e_(t-j)`, in low-rank form.

    Raises:
        ValueError: If the TAR is not stationary. Under `jit` the cores are NaN instead.
    """
    check_count(terms, "terms", 1)
    return evaluate(_moving_average, check_stationary(coef), terms=terms)


def tar_shape(coef: CP) -> tuple[tuple[int, ...], int]:
    """The response's shape and the number of lags."""
    response, _, lag_weights = tar.tar_parts(coef)
    return coef.shape[: len(response)], len(lag_weights)


def check_stationary(coef: CP) -> CP:
    """A TAR coefficient that is stationary, if it is concrete."""
    coef = check_coef(coef)
    if not is_traced(coef) and not (radius := spectral_radius(coef)) < 1:
        raise ValueError(
            f"coef is not stationary: its spectral radius is {radius:.6g}. Scale its weights "
            "down, or refit on differenced data or with a ridge."
        )
    return coef


@jax.jit
def _eigenvalues(coef: CP) -> Array:
    values = jnp.linalg.eigvals(tar.reduced_companion(coef))
    return values[jnp.argsort(-jnp.abs(values))]


@jax.jit
@full_precision
def _companion(coef: CP) -> Array:
    response, predictor, lag_weights = tar.tar_parts(coef)
    top = jnp.einsum("ir,lr,jr->ilj", khatri_rao(response), lag_weights, khatri_rao(predictor))
    top = top.reshape(len(top), -1)
    return jnp.vstack([top, jnp.eye(top.shape[1] - len(top), top.shape[1], dtype=top.dtype)])


@functools.partial(jax.jit, static_argnames="terms")
def _moving_average(coef: CP, terms: int) -> MovingAverage:
    response, predictor, lag_weights = tar.tar_parts(coef)
    shocks = jnp.zeros((terms, coef.rank, coef.rank), lag_weights.dtype)
    shocks = shocks.at[0].set(np.eye(coef.rank))
    run = functools.partial(tar.run_factors, coef, jnp.zeros_like(lag_weights))
    _, cores = jax.vmap(run, 2, 2)(shocks)
    return MovingAverage(response, jnp.where(_radius(coef) < 1, cores, jnp.nan), predictor)


@jax.jit
@full_precision
def _dense_terms(terms: MovingAverage) -> Array:
    A, V = khatri_rao(terms.response), khatri_rao(terms.predictor)
    return jnp.einsum("ir,trs,js->tij", A, terms.cores, V).at[0].add(jnp.eye(len(A), dtype=A.dtype))
