"""The intercept and the row mask, which every baseline treats alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.baselines.pure.coefficients import Coef, Estimate


class Centred(NamedTuple):
    """Data less their means, with unused rows zeroed, and the count of rows in use."""

    X: Array
    Y: Array
    x_mean: Array
    y_mean: Array
    rows: Array

    def estimate(
        self, coef: Coef, loss: Array, steps: ArrayLike = 0, converged: ArrayLike = True
    ) -> Estimate:
        """The result for a coefficient that was fitted to these data."""
        intercept = (self.y_mean - coef.apply(self.x_mean))[0]
        return Estimate(coef, intercept, loss, steps, converged & jnp.isfinite(loss))

    def squared_error(self, coef: Coef) -> Array:
        """Summed over the rows in use."""
        return jnp.sum((self.Y - coef.apply(self.X)) ** 2)


def centre(X: Array, Y: Array, intercept: ArrayLike, rows: Array | None) -> Centred:
    """Check the shapes, and centre on the rows in use if there is an intercept."""
    if X.ndim < 2 or Y.ndim < 1 or len(X) != len(Y):
        raise ValueError(
            f"X has shape {X.shape} and Y has {Y.shape}: pass (T, q...) and (T, p...) for one T."
        )
    dtype = jnp.result_type(X, Y, float)
    used = jnp.ones(len(X), bool) if rows is None else rows
    count = jnp.sum(used, dtype=dtype)

    def split(data: Array) -> tuple[Array, Array]:
        mask = jnp.expand_dims(used, range(1, data.ndim))
        # Offsets from one row leave a constant series at exactly zero, not at rounding error.
        first = data[jnp.argmax(used)][None].astype(dtype)
        offsets = jnp.sum(jnp.where(mask, data - first, 0), axis=0, keepdims=True)
        mean = jnp.where(intercept, first + offsets / count, 0)
        return jnp.where(mask, data - mean, 0), mean

    (X, x_mean), (Y, y_mean) = split(X), split(Y)
    return Centred(X, Y, x_mean, y_mean, count)


def check_lagged(X: Array, Y: Array) -> None:
    """Refuse predictors that cannot be the lags of `Y`."""
    if Y.shape[1:] not in (X.shape[1:], X.shape[1:-1]):
        raise ValueError(
            f"X has shape {X.shape} and Y has {Y.shape}, but this baseline needs the lags of Y "
            "as predictors: use fit_tar, or pass core.lagged(Y, lags)."
        )
