"""The block updates of Algorithm 1."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.cp import CP, gram, khatri_rao, largest, normalize
from cpjax.core.model import factor_series
from cpjax.core.sparsity import Sparsity, sparsity_levels


def _others(data, factors, keep):
    letters = "abcdefghijklmn"[: len(factors)]
    rest = [d for d in range(len(factors)) if d != keep]
    spec = ",".join(["t" + letters, "r"] + [letters[d] + "r" for d in rest])
    ones = jnp.ones(factors[0].shape[1], data.dtype)
    return jnp.einsum(f"{spec}->rt{letters[keep]}", data, ones, *[factors[d] for d in rest])


def sweep(coef: CP, X: Array, Y: Array, *, sparsity: Sparsity = None, ridge=0.0) -> CP:
    m, R = Y.ndim - 1, coef.rank
    levels = sparsity_levels(sparsity, len(coef.factors))
    w, U = coef.weights, list(coef.factors)
    F = factor_series(coef, X)
    for d in range(m):
        M = jnp.einsum("rtp,tr->pr", _others(Y, U[:m], d), F)
        G = gram([F, *U[:d], *U[d + 1 : m]]) + ridge * jnp.eye(R, dtype=w.dtype)

        def one(r, B, M=M, G=G, d=d):
            b = B[:, r] + (M[:, r] - B @ G[r]) / jnp.where(G[r, r] > 0, G[r, r], 1)
            return B.at[:, r].set(b if levels[d] is None else b * largest(b, levels[d]))

        U[d], w = normalize(jax.lax.fori_loop(0, R, one, U[d] * w[None]), U[d])
    A = khatri_rao([jnp.ones_like(w)[None], *U[:m]])
    C, YA = A.T @ A, Y.reshape(len(Y), -1) @ A
    for d in range(m, len(U)):
        Z = _others(X, U[m:], d - m)

        def two(r, B, Z=Z, d=d):
            f = jnp.einsum("rtq,qr->tr", Z, B)
            y = YA[:, r] - f @ C[r] + f[:, r]
            H = Z[r].T @ Z[r]
            eye = jnp.eye(len(H), dtype=H.dtype)
            H = H + (ridge + 100 * jnp.finfo(H.dtype).eps * jnp.trace(H) + 1e-30) * eye
            g = Z[r].T @ y
            b = jnp.linalg.solve(H, g)
            if levels[d] is not None:
                k = largest(b, levels[d])
                b = jnp.linalg.solve(jnp.where(k[:, None] & k[None], H, eye), g * k)
                o = B[:, r]
                b = jnp.where(b @ H @ b - 2 * g @ b <= o @ H @ o - 2 * g @ o, b, o)
            return B.at[:, r].set(b)

        U[d], w = normalize(jax.lax.fori_loop(0, R, two, U[d] * w[None]), U[d])
    return CP(w, tuple(U))
