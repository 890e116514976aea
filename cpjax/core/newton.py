"""The Gauss-Newton step, which moves all the predictor loadings of a component at once.

When a few directions dominate `X`, as in a TAR with large weights, the loss has a narrow valley
across the predictor modes, along which updates of one mode at a time only crawl. The step may
overshoot, so the solver checks it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import Index, choose
from cpjax.core.batching import anywhere
from cpjax.core.constraints import Constraint
from cpjax.core.contractions import series
from cpjax.core.cp import normalize
from cpjax.core.iterate import Iterate, Restrictions, widened
from cpjax.core.least_squares import damped_solve, exchange_step, regressions, ridge_grams
from cpjax.core.updates import Projection


def gauss_newton(
    iterate: Iterate, projection: Projection, limits: Restrictions, wanted: Array | None
) -> Iterate:
    """`iterate` after the step, if it is `wanted`.

    One mode carries the weight, and the others only turn. A sparse fit may also exchange an entry:
    a trade that pays only once the other modes adjust is one that a block update never makes.
    Under other constraints, the first constrained mode carries the weight, and the rest are held.
    """
    side = limits.predictor
    free = [mode for mode in range(len(side.dims)) if mode not in side.constrained]
    moving = [*list(side.constrained)[:1], *free]
    if wanted is None or (len(moving) == 1 and (side.levels is None or side.is_mixed)):
        return iterate

    def moved() -> Iterate:
        return choose(wanted, _step(iterate, projection, limits, moving), iterate)

    # A `cond` on a batched flag would copy the data into both of its branches.
    return jax.lax.cond(anywhere(wanted), moved, lambda: iterate)


def _step(
    iterate: Iterate, projection: Projection, limits: Restrictions, moving: list[int]
) -> Iterate:
    (weights, response, loadings), side, carrier = iterate, limits.predictor, moving[0]
    dims = [side.dims[mode] for mode in moving]
    units = [loadings[mode, :, :dim] for mode, dim in zip(moving, dims, strict=True)]
    designs = [projection.design(loadings, mode)[:, : side.dims[mode]] for mode in moving]
    F = series(designs[0], units[0])
    turns = [Z - unit[..., None] * F[:, None] for Z, unit in zip(designs, units, strict=True)]
    J = jnp.concatenate([designs[0], *turns[1:]], axis=1)

    groups, ridges = np.repeat(range(len(dims)), dims), limits.ridges(iterate, predictor=carrier)
    values, weighed = weights[:, None] * jnp.concatenate(units, axis=1), projection.weigh(J)
    carried = jnp.where(groups[None] == 0, values, 0)
    if side.at(carrier) is None:
        solve = regressions(weighed, carried, ridges)
    else:
        grams = ridge_grams(weighed, ridges)

    def refit(r: Index, residual: Array) -> Array:
        if side.at(carrier) is None:
            return values[r] + solve(r, residual) - carried[r]
        slope = weighed[r] @ residual - ridges[r] * carried[r]
        if side.is_mixed:
            return _constrained(side.constrained[carrier], grams[r], slope, values[r], dims[0])
        return _exchanged(grams[r], slope, values[r], groups)

    parts = jnp.split(projection.backfit(refit, J, values), np.cumsum(dims)[:-1], axis=1)
    moved = dict(zip(moving, (widened(part, loadings.shape[2]) for part in parts), strict=True))
    stacked = jnp.stack([moved.get(mode, loadings[mode]) for mode in range(len(loadings))])
    loadings, lengths = normalize(stacked, loadings, axis=-1)
    return Iterate(lengths[carrier], response, loadings)


def _exchanged(gram: Array, slope: Array, values: Array, groups: np.ndarray) -> Array:
    # The step ignores the length of a turning loading, so pin it, lest an exchange seem free.
    weight = jnp.linalg.norm(jnp.where(groups == 0, values, 0))
    own = jnp.where(groups == 0, 0, values) / jnp.where(weight > 0, weight, 1)
    pin = jnp.where(groups[:, None] == groups[None], jnp.outer(own, own), 0)
    return values + exchange_step(gram + jnp.max(gram) * pin, slope, values, jnp.asarray(groups))


def _constrained(constraint: Constraint, gram: Array, slope: Array, values: Array, n: int) -> Array:
    """The first `n` entries by their constraint, on the Schur complement of the others."""
    solved = damped_solve(gram[n:, n:], jnp.column_stack([gram[n:, :n], slope[n:]]))
    reduced = jnp.column_stack([gram[:n, :n], slope[:n]]) - gram[:n, n:] @ solved
    new = constraint.refit(reduced[:, :n], reduced[:, n], values[:n])
    return jnp.concatenate([new, values[n:] + solved[:, n] - solved[:, :n] @ (new - values[:n])])
