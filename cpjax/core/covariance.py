"""Noise covariances, in the forms that every `noise_cov` argument takes.

| `noise_cov` | Covariance of `vec(E_t)` |
|---|---|
| `None` | The identity |
| A number | That variance times the identity |
| An array shaped like the response | Diagonal, with those variances |
| A tuple of one `(p_d, p_d)` matrix per mode | Their Kronecker product |
| A `(p_y, p_y)` matrix | Itself, in row-major order |
"""

import math
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from cpjax.core.precision import full_precision

NoiseCov = Any
Form = Literal["scalar", "diagonal", "modewise", "full"]


def covariance_form(noise_cov: NoiseCov, shape: tuple[int, ...]) -> Form:
    """Which form `noise_cov` has, for a response of this `shape`."""
    size = math.prod(shape)
    found: Any
    if isinstance(noise_cov, tuple | list):
        found = [jnp.shape(matrix) for matrix in noise_cov]
        if found == [(dim, dim) for dim in shape]:
            return "modewise"
    else:
        found = () if noise_cov is None else jnp.shape(noise_cov)
        if found == ():
            return "scalar"
        if found == shape:
            return "diagonal"
        if found == (size, size):
            return "full"
    raise ValueError(
        f"noise_cov has shape {found}, but the response has {shape}: pass a variance, an array "
        f"of variances of shape {shape}, a tuple of one square matrix per mode, or a "
        f"({size}, {size}) matrix."
    )


@full_precision
def color(noise_cov: NoiseCov, white: Array, transpose: bool = False) -> Array:
    """Multiply each row of `white`, shape `(n, p...)`, by the Cholesky factor of `noise_cov`.

    That turns uncorrelated noise into noise of this covariance. With `transpose`, the factor's
    transpose is used, so that inner products of rows become `a' Sigma b`.
    """

    def root(matrix: Array) -> Array:
        lower = jnp.linalg.cholesky(jnp.asarray(matrix, white.dtype))
        return lower.T if transpose else lower

    form = covariance_form(noise_cov, white.shape[1:])
    if form == "modewise":
        for matrix in noise_cov:
            white = jnp.tensordot(white, root(matrix), axes=(1, 1))
        return white
    if form == "full":
        return (white.reshape(len(white), -1) @ root(noise_cov).T).reshape(white.shape)
    if noise_cov is None:
        return white
    return white * jnp.broadcast_to(jnp.sqrt(jnp.asarray(noise_cov, white.dtype)), white.shape)
