"""The companion matrix and the moving-average form of a TAR."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import linalg, radius, tar
from cpjax.core.arrays import Values
from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import full_precision
from theory._calls import check_coef, check_count, check_dense_side, evaluate, is_traced
from theory._dynamics import Dynamics, General, check_dynamics

Checked = TypeVar("Checked", bound=CP | General)

_radius = jax.jit(tar.spectral_radius)
_general_companion = jax.jit(radius.dense_companion, static_argnames="lags")


class MovingAverage(NamedTuple):
    """`Psi_0 = I` and `Psi_j = A cores[j] V'`, with `A` and `V` Khatri-Rao products.

    Attributes:
        response: The factors of `A`.
        cores: Shape `(terms, R, R)`. The first is zero.
        predictor: The factors of `V`.
    """

    response: tuple[Values, ...]
    cores: Values
    predictor: tuple[Values, ...]

    def to_dense(self) -> Values:
        """`Psi_0` to `Psi_(terms - 1)`, shape `(terms, p_y, p_y)`, for `p_y` up to 5,000."""
        side = math.prod(len(factor) for factor in self.response)
        check_dense_side(side, "Each MA coefficient", "work with the cores")
        return evaluate(_dense_terms, self)


def spectral_radius(coef: Dynamics, *, lags: Sequence[int] | None = None) -> Values:
    """The spectral radius of a TAR's companion matrix. The TAR is stationary if it is below 1.

    Args:
        coef: A TAR coefficient, which has the response's modes twice and then any lag mode; or a
            `core.terms.Terms`, for own lags and mode terms; or a fit, with all its terms.
        lags: The lags that `coef` covers, such as `(1, 2, 12)`: 1, 2 and so on by default. A fit
            has its own. Static under `jit`.
    """
    return _radius_of(check_dynamics(coef, lags))


def companion_eigenvalues(coef: Dynamics, *, lags: Sequence[int] | None = None) -> Values:
    """`L * R` eigenvalues in falling modulus, among them all the companion's non-zero ones.

    With own lags or mode terms, they are all those of `companion_matrix`.
    """
    model = check_dynamics(coef, lags)
    if isinstance(model, General):
        return evaluate(_eigenvalues, companion_matrix(model.terms, lags=model.lags))
    return evaluate(_reduced_eigenvalues, model)


def companion_matrix(coef: Dynamics, *, lags: Sequence[int] | None = None) -> Values:
    """The dense companion matrix, of side `L * p_y`, which may be up to 5,000."""
    model = check_dynamics(coef, lags)
    shape, depth = tar_shape(model)
    if isinstance(model, General):
        check_dense_side(depth * math.prod(shape), "The companion matrix", "use spectral_radius")
        return evaluate(_general_companion, model.terms, lags=model.lags)
    check_dense_side(depth * math.prod(shape), "The companion matrix", "use companion_eigenvalues")
    return evaluate(_companion, model)


def ma_coefficients(coef: CP, terms: int) -> MovingAverage:
    """The first `terms` matrices of `y_t = sum_j Psi_j e_(t-j)`, in low-rank form.

    Raises:
        ValueError: If the TAR is not stationary. Under `jit` the cores are NaN instead.
    """
    check_count(terms, "terms", 1)
    return evaluate(_moving_average, check_stationary(check_coef(coef)), terms=terms)


def tar_shape(model: CP | General) -> tuple[tuple[int, ...], int]:
    """The response's shape and the longest lag."""
    if isinstance(model, General):
        return model.terms.series_shape, max(model.lags)
    response, _, lag_weights = tar.tar_parts(jax.tree.map(_blank, model))
    return model.shape[: len(response)], len(lag_weights)


def check_stationary(model: Checked) -> Checked:
    """A checked TAR that is stationary, if it is concrete."""
    if not is_traced(model) and not (found := _radius_of(model)) < 1:
        raise ValueError(
            f"coef is not stationary: its spectral radius is {found:.6g}. Scale its weights "
            "down, or refit on differenced data or with a ridge."
        )
    return model


def _radius_of(model: CP | General) -> Values:
    if isinstance(model, General):
        return evaluate(radius.operator_radius, model.terms, lags=model.lags)
    return evaluate(_radius, model)


def _blank(array: Values) -> np.ndarray:
    return np.zeros(array.shape)


@jax.jit
def _eigenvalues(matrix: Array) -> Array:
    values = linalg.eigvals(matrix)
    return values[jnp.argsort(-jnp.abs(values))]


@jax.jit
def _reduced_eigenvalues(coef: CP) -> Array:
    return _eigenvalues(tar.reduced_companion(coef))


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
    shocks = shocks.at[0].set(jnp.eye(coef.rank, dtype=shocks.dtype))
    run = functools.partial(tar.run_factors, coef, jnp.zeros_like(lag_weights))
    _, cores = jax.vmap(run, 2, 2)(shocks)
    stationary = _radius(jax.lax.stop_gradient(coef)) < 1
    return MovingAverage(response, jnp.where(stationary, cores, jnp.nan), predictor)


@jax.jit
@full_precision
def _dense_terms(terms: MovingAverage) -> Array:
    A, V = khatri_rao(terms.response), khatri_rao(terms.predictor)
    return jnp.einsum("ir,trs,js->tij", A, terms.cores, V).at[0].add(jnp.eye(len(A), dtype=A.dtype))
