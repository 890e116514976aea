"""JAX's factorisations, in a form that cannot deadlock under `vmap`: see `unpooled`.

Each takes the options of its namesake, by keyword. Leading axes of the matrix are a batch, and a
right-hand side has the same ones. All are differentiable where JAX's are.
"""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from cpjax.core.unpooled import Kernel, each_matrix


def cholesky(a: Array, *, symmetrize_input: bool = True) -> Array:
    """The lower root `L` of `a = L @ L.T`; NaN unless `a` is positive definite."""
    return _apply(jax.lax.linalg.cholesky, a, symmetrize_input=symmetrize_input)[0]


def cho_solve(root: Array, b: Array) -> Array:
    """Solve `root @ root.T @ x = b`, for a lower triangular `root`."""
    return _apply(_cho_solve, root, b)[0]


def solve_positive(a: Array, b: Array, *, symmetrize_input: bool = True) -> Array:
    """Solve `a @ x = b` for a positive definite `a`: `cholesky` and `cho_solve` in one pass."""
    return _apply(_solve_positive, a, b, symmetrize_input=symmetrize_input)[0]


def solve_triangular(a: Array, b: Array, *, lower: bool = False, trans: int | str = 0) -> Array:
    """Solve `a @ x = b` for a triangular `a`, or `a.T @ x = b` with `trans=1`."""
    return _apply(jax.scipy.linalg.solve_triangular, a, b, lower=lower, trans=trans)[0]


def solve(a: Array, b: Array) -> Array:
    """Solve `a @ x = b` for any square `a`."""
    return _apply(jnp.linalg.solve, a, b)[0]


def qr(a: Array) -> tuple[Array, Array]:
    """The reduced `Q` and `R`."""
    Q, R = _apply(jnp.linalg.qr, a)
    return Q, R


def qr_r(a: Array) -> Array:
    """`R` alone."""
    return _apply(jnp.linalg.qr, a, mode="r")[0]


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin `U`, `s` and `V.T`."""
    U, s, Vt = _apply(jnp.linalg.svd, a, full_matrices=False)
    return U, s, Vt


def svdvals(a: Array) -> Array:
    """The singular values, largest first."""
    return _apply(jnp.linalg.svdvals, a)[0]


def pinv(a: Array, *, rtol: float | None = None) -> Array:
    """The pseudo-inverse. `rtol` is static."""
    return _apply(jnp.linalg.pinv, a, rtol=None if rtol is None else float(rtol))[0]


def eigh(a: Array, *, symmetrize_input: bool = True) -> tuple[Array, Array]:
    """The eigenvalues of a Hermitian matrix, smallest first, and its eigenvectors."""
    values, vectors = _apply(jnp.linalg.eigh, a, symmetrize_input=symmetrize_input)
    return values, vectors


def eigvalsh(a: Array, *, symmetrize_input: bool = True) -> Array:
    """The eigenvalues of a Hermitian matrix, smallest first."""
    return _apply(jnp.linalg.eigvalsh, a, symmetrize_input=symmetrize_input)[0]


def eigvals(a: Array) -> Array:
    """The complex eigenvalues of any square matrix. It does not lower for a TPU."""
    return _apply(jnp.linalg.eigvals, a)[0]


def _cho_solve(root: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((root, True), b)


def _solve_positive(a: Array, b: Array, symmetrize_input: bool) -> Array:
    return _cho_solve(jax.lax.linalg.cholesky(a, symmetrize_input=symmetrize_input), b)


def _apply(function: Callable[..., object], *operands: Array, **options: Hashable) -> list[Array]:
    arrays = [jnp.asarray(x) for x in operands]
    return list(each_matrix(_kernel(function, **options), *arrays, depth=arrays[0].ndim - 2))


@functools.cache
def _kernel(function: Callable[..., object], **options: Hashable) -> Kernel:
    return lambda *operands: jax.tree.leaves(function(*operands, **options))
