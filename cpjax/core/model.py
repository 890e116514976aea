"""The regression `Y_t = <B, X_t> + E_t`, evaluated from the factors of `B`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import floats, full_precision


@full_precision
def factor_series(coef: CP, X: Array) -> Array:
    """`f_rt`, shape `(T, R)`: `X_t` contracted with the predictor loadings of component `r`."""
    coef, X = floats((coef, X))
    return X.reshape(len(X), -1) @ khatri_rao(coef.factors[1 - X.ndim :])


@full_precision
def predict(coef: CP, X: Array) -> Array:
    """`<B, X_t>` for every row of `X`, shape `(T, p...)`."""
    coef, X = floats((coef, X))
    response = coef.factors[: 1 - X.ndim]
    fitted = factor_series(coef, X) @ khatri_rao([coef.weights[None], *response]).T
    return fitted.reshape(len(X), *coef.shape[: len(response)])


def objective(coef: CP, X: Array, Y: Array, ridge: ArrayLike = 0.0) -> Array:
    """`sum_t |Y_t - <B, X_t>|^2 + ridge * sum_r w_r^2`."""
    coef, X, Y = floats((coef, X, Y))
    penalty = jnp.asarray(ridge, Y.dtype) * jnp.sum(coef.weights**2)
    return jnp.sum((Y - predict(coef, X)) ** 2) + penalty
