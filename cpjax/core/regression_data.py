"""What the functions that judge a given coefficient first do with `X` and `Y`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP


def centred(data: Array, intercept: ArrayLike) -> Array:
    """`data` less its mean row if there is an intercept. A constant series becomes exactly 0."""
    shifted = data - data[:1]
    wanted = jnp.asarray(intercept).astype(bool)
    return jnp.where(wanted, shifted - jnp.mean(shifted, axis=0, keepdims=True), data)


def check_shapes(coef: CP | None, X: Array, Y: Array) -> None:
    """Refuse data that do not go with each other, or with `coef`."""
    if X.ndim < 2 or Y.ndim < 1 or len(X) != len(Y):
        raise ValueError(
            f"X has shape {X.shape} and Y has {Y.shape}: pass (T, q...) and (T, p...), with the "
            "same number of rows."
        )
    if coef is not None and coef.shape != Y.shape[1:] + X.shape[1:]:
        raise ValueError(
            f"coef has shape {coef.shape}: pass one of shape {Y.shape[1:] + X.shape[1:]}, the "
            "modes of Y and then those of X."
        )
