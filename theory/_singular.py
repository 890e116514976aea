"""Singular values that a GPU computes for a whole batch at once."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg


def singular_values(matrix: Array) -> Array:
    """Those of a matrix that is not wide, largest first."""
    return jax.lax.platform_dependent(matrix, cpu=linalg.svdvals, default=by_dilation)


def by_dilation(matrix: Array) -> Array:
    """The upper eigenvalues of `[[0, M], [M^H, 0]]`, which keep the digits that `M^H M` loses."""
    rows, columns = matrix.shape
    corner = jnp.pad(matrix, [(0, columns), (rows, 0)])
    return jnp.abs(linalg.eigvalsh(corner + corner.conj().T)[::-1][:columns])
