"""Kruskal ranks, and the sufficient condition for a CP decomposition to be unique."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import Values
from cpjax.core.cp import CP, normalize
from cpjax.core.precision import full_precision
from theory._calls import check_coef, evaluate
from theory._singular import singular_values

MAX_EXACT_RANK = 10


class Identifiability(NamedTuple):
    """Kruskal's condition, `sum of kruskal_ranks >= 2R + N - 1`.

    Attributes:
        kruskal_ranks: Per mode, the largest `k` such that any `k` loadings are independent.
        exact: Per mode, whether that is the Kruskal rank itself, and not a lower bound on it.
        required: `2R + N - 1`.
        unique: Whether uniqueness is proved, by the condition or because `R` is 1, with no
            weight of zero. The condition is only sufficient, so `False` proves nothing.
    """

    kruskal_ranks: Values
    exact: Values
    required: Values
    unique: Values


def identifiability(coef: CP) -> Identifiability:
    """Check Kruskal's condition.

    Up to rank 10 every subset of loadings is tested. Above it, a mode whose loadings are not all
    independent gets a lower bound from their cosines. Unit loadings count as dependent when
    their smallest singular value is below the square root of the machine precision.
    """
    return evaluate(_identifiability, check_coef(coef))


@jax.jit
def _identifiability(coef: CP) -> Identifiability:
    coef = jax.lax.stop_gradient(coef)
    small = coef.rank <= MAX_EXACT_RANK
    measure = _kruskal_rank if small else _lower_bound
    ranks = jnp.stack([measure(normalize(factor)[0]) for factor in coef.factors])
    exact = small | (ranks == np.minimum(coef.shape, coef.rank).astype(ranks.dtype))
    required = 2 * coef.rank + len(coef.shape) - 1
    alive = jnp.all(coef.weights != 0) & jnp.all(ranks > 0)
    unique = alive & ((coef.rank == 1) | (jnp.sum(ranks) >= required))
    return Identifiability(ranks, exact, jnp.asarray(required), unique)


def _independent(columns: Array, subset: Array) -> Array:
    """Whether the columns in a mask are independent. The others get axes of their own."""
    padded = jnp.vstack([columns * subset[None], jnp.diag(1 - subset)])
    return singular_values(padded)[-1] > jnp.finfo(columns.dtype).eps ** 0.5


def _kruskal_rank(factor: Array) -> Array:
    rank = factor.shape[1]
    subsets = (np.arange(1, 2**rank)[:, None] >> np.arange(rank)) & 1
    root = linalg.qr_r(factor)
    independent = jax.vmap(_independent, (None, 0))(root, jnp.asarray(subsets, factor.dtype))
    return jnp.min(jnp.where(independent, rank, subsets.sum(axis=1) - 1))


@full_precision
def _lower_bound(factor: Array) -> Array:
    """By Gershgorin, `k` columns are independent if each one's `k - 1` cosines sum to under 1."""
    rank = factor.shape[1]
    cosines = jnp.sort(jnp.abs(factor.T @ factor), axis=1, descending=True)
    margins = 2 * cosines[:, :1] - jnp.cumsum(cosines, axis=1)
    bound = jnp.sum(jnp.min(margins, axis=0) > jnp.finfo(factor.dtype).eps ** 0.5)
    return jnp.where(_independent(linalg.qr_r(factor), jnp.ones(rank, factor.dtype)), rank, bound)
