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
from collections.abc import Sequence
from typing import Literal, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg
from cpjax.core.arrays import Values
from cpjax.core.cp import gram, khatri_rao
from cpjax.core.precision import full_precision

NoiseCov = ArrayLike | Sequence[ArrayLike] | None
CheckedCov = Values | tuple[Values, ...] | None
"""A `NoiseCov` whose numbers are all in arrays."""
Form = Literal["scalar", "diagonal", "modewise", "full"]


def covariance_form(noise_cov: NoiseCov, shape: tuple[int, ...], name: str = "noise_cov") -> Form:
    """Which form `noise_cov` has, for series of this `shape`. An error calls it `name`."""
    size = math.prod(shape)
    found: list[tuple[int, ...]] | tuple[int, ...]
    if isinstance(noise_cov, tuple | list):
        found = [jnp.shape(matrix) for matrix in noise_cov]
        if found == [(dim, dim) for dim in shape]:
            return "modewise"
    else:
        found = () if noise_cov is None else jnp.shape(cast(ArrayLike, noise_cov))
        if found == ():
            return "scalar"
        if found == shape:
            return "diagonal"
        if found == (size, size):
            return "full"
    raise ValueError(
        f"{name} has shape {found}, but its series have {shape}: pass a variance, an array "
        f"of variances of shape {shape}, a tuple of one square matrix per mode, or a "
        f"({size}, {size}) matrix."
    )


@full_precision
def color(noise_cov: NoiseCov, white: Array, transpose: bool = False) -> Array:
    """Multiply each row of `white`, shape `(n, p...)`, by the Cholesky factor of `noise_cov`.

    That turns uncorrelated noise into noise of this covariance. With `transpose`, the factor's
    transpose is used, so that inner products of rows become `a' Sigma b`.
    """

    def root(matrix: NoiseCov) -> Array:
        lower = linalg.cholesky(jnp.asarray(matrix, white.dtype))
        return lower.T if transpose else lower

    form = covariance_form(noise_cov, white.shape[1:])
    if form == "modewise":
        for matrix in cast(Sequence[ArrayLike], noise_cov):
            white = jnp.tensordot(white, root(matrix), axes=(1, 1))
        return white
    if form == "full":
        return (white.reshape(len(white), -1) @ root(noise_cov).T).reshape(white.shape)
    if noise_cov is None:
        return white
    return white * jnp.broadcast_to(jnp.sqrt(jnp.asarray(noise_cov, white.dtype)), white.shape)


@full_precision
def weighted_gram(noise_cov: NoiseCov, factors: Sequence[Array]) -> Array:
    """`K' Sigma K` for `K = khatri_rao(factors)`, which only a full covariance forms."""
    form = covariance_form(noise_cov, tuple(len(factor) for factor in factors))
    if form == "scalar":
        return gram(factors) * (1 if noise_cov is None else cast(ArrayLike, noise_cov))
    if form == "modewise":
        matrices = cast(Sequence[Array], noise_cov)
        return gram(factors, [m @ factor for m, factor in zip(matrices, factors, strict=True)])
    array = cast(Array, noise_cov)
    if form == "full":
        return khatri_rao(factors).T @ array @ khatri_rao(factors)
    rest = khatri_rao([jnp.ones_like(factors[0][:1]), *factors[1:]])

    def add(total: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        rows = rest * piece[1][None]
        return total + rows.T @ (piece[0].reshape(-1, 1) * rows), None

    return jax.lax.scan(add, jnp.zeros_like(rest.T @ rest), (array, factors[0]))[0]


def eigenvalue_range(noise_cov: NoiseCov, shape: tuple[int, ...]) -> Array:
    """The smallest and the largest eigenvalue. NaN if `noise_cov` is not positive definite."""
    form = covariance_form(noise_cov, shape)
    if form in ("modewise", "full"):
        matrices = cast(Sequence[ArrayLike], noise_cov if form == "modewise" else [noise_cov])
        spectra = [linalg.eigvalsh(jnp.asarray(matrix)) for matrix in matrices]
    else:
        spectra = [jnp.asarray(1.0 if noise_cov is None else noise_cov)]
    ranges = jnp.array([[jnp.min(values), jnp.max(values)] for values in spectra])
    return jnp.where(jnp.all(ranges > 0), jnp.prod(ranges, axis=0), jnp.nan)
