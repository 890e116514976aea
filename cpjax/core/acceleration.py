"""Moves that cut the number of sweeps. They may overshoot, so the solver checks each."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.contractions import design, series
from cpjax.core.cp import normalize
from cpjax.core.least_squares import exchange_step, normal_equations, regress
from cpjax.core.problem import Iterate, Problem
from cpjax.core.updates import backfit


def extrapolate(iterate: Iterate, previous: Iterate, reach: Array) -> Iterate:
    """Go on past `iterate` by `reach` times the step from `previous`, keeping zeros in place."""
    weights, *sides = jax.tree.map(
        lambda new, old: jnp.where(new == 0, 0, new + reach * (new - old)), iterate, previous
    )
    return Iterate(weights, *(normalize(side, axis=-1)[0] for side in sides))


def gauss_newton(iterate: Iterate, projection: tuple[Array, Array], problem: Problem) -> Iterate:
    """Move all the predictor loadings of each component at once.

    When a few directions dominate `X`, as in a TAR with large weights, the loss has a narrow
    valley across the predictor modes, along which updates of one mode at a time only crawl. A
    sparse fit may also exchange an entry here: a trade that pays only once the other modes adjust
    is one that a block update never makes.
    """
    weights, response, loadings = iterate
    order, rank, width = loadings.shape
    dense = problem.predictor_levels is None
    if dense and order == 1:
        return iterate
    modes, entries = np.nonzero(np.arange(width) < np.array(problem.X.dims)[:, None])

    def join(stacked: Array) -> Array:
        return stacked.swapaxes(0, 1)[:, modes, entries]

    # The first mode carries the weight. The others only turn, at right angles to themselves.
    turning = jnp.where(jnp.arange(order)[:, None, None] > 0, loadings, 0)
    Z = jax.lax.map(functools.partial(design, problem.X, loadings), jnp.arange(order))
    J = join(Z - turning[..., None] * series(Z[0], loadings[0])[None, :, None])

    def solve(J: Array, residual: Array, values: Array) -> Array:
        weighted = jnp.where(modes == 0, values, 0)
        if dense:
            return values + regress(J, residual, weighted, problem.ridge) - weighted
        gram, gradient = normal_equations(J, residual, weighted, problem.ridge)
        # J ignores the length of a turning loading, so pin it, lest an exchange seem to be free.
        own = (values - weighted) / jnp.where(jnp.any(weighted != 0), jnp.linalg.norm(weighted), 1)
        pin = jnp.where(modes[:, None] == modes[None], jnp.outer(own, own), 0)
        return values + exchange_step(
            gram + jnp.max(gram) * pin, gradient, values, jnp.asarray(modes)
        )

    moved = backfit(solve, J, join(weights[None, :, None] * loadings), *projection)
    moved = jnp.zeros((rank, order, width), J.dtype).at[:, modes, entries].set(moved)
    loadings, lengths = normalize(moved.swapaxes(0, 1), loadings, axis=-1)
    return Iterate(lengths[0], response, loadings)
