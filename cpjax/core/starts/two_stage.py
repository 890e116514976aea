"""The two-stage start: decompose the response, then explain each factor series by `X`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import diagonal, replace
from cpjax.core.contractions import all_series, mode_sizes, unfold
from cpjax.core.least_squares import damped_solve
from cpjax.core.problem import Iterate, Problem, squared_error
from cpjax.core.starts.decomposition import decompose
from cpjax.core.starts.search import RankOne, search
from cpjax.core.starts.whitening import Whitened
from cpjax.core.updates import project

_WEAK_ROUNDS = 4


class _Noise(NamedTuple):
    """What noise alone would give, judged by the residual of the response's decomposition."""

    chance: Array  # The energy of a factor series that is decomposed out of pure noise.
    floors: Array  # For each component, the error that a right solution is unlikely to pass.
    difficulty: Array  # Free predictor parameters for each row that is left over.


def two_stage(
    white: Whitened,
    problem: Problem,
    old: Iterate,
    keep: Array,
    draws: tuple[Array, Array],
    rounds: Array,
) -> tuple[Iterate, Array]:
    """A start for the whitened data, and whether it explains a clear signal down to the noise.

    Args:
        white: The data.
        problem: Gives the sparsity levels.
        old: An earlier estimate.
        keep: Whether to skip the decomposition and search from what `old` leaves unexplained.
        draws: Random loadings: one set of lanes for the response, and one for each round of the
            search for the predictor.
        rounds: The most rounds to spend on one component.
    """
    X, Y = unfold(white.X), white.Y
    order, rank = Y.ndim - 1, len(old.weights)
    response, F = (
        old.response,
        jnp.where(keep, old.weights[:, None], 0) * all_series(X, old.predictor),
    )
    if order > 0:
        kept = response, F
        response, F = jax.lax.cond(
            keep, lambda: kept, lambda: decompose(Y, rank, problem.response_levels, draws[0])
        )
    projected, overlap = project(response, Y)
    noise = _gauge_noise(white, problem, squared_error(response, F, Y), overlap)
    rounds = jnp.minimum(rounds, 2 + rounds * noise.difficulty)

    def explain(F: Array, r: Array) -> tuple[Array, tuple[RankOne, Array]]:
        target = projected[r] - overlap[r] @ F + F[r]
        energy = jnp.sum(target**2)
        # A wrong solution leaves a share of the energy, the smaller the fewer the rows. If that
        # could pass for noise, the component is faint, and gets a fixed number of rounds.
        clear = (energy >= 1.5 * noise.chance) & (
            0.03 * energy >= noise.floors[r] * noise.difficulty
        )
        # The search stops short of convergence, hence the allowance.
        good_enough = jnp.where(clear, noise.floors[r] + 2e-3 * energy, 0)
        error = jnp.where(keep, jnp.sum((target - F[r]) ** 2), jnp.inf)
        found = search(
            X,
            target,
            problem.predictor_levels,
            RankOne(old.predictor[:, r], old.weights[r], F[r], error),
            draws=jnp.roll(draws[1], r, axis=0),
            rounds=jnp.where(clear, rounds, jnp.minimum(rounds, _WEAK_ROUNDS)),
            good_enough=good_enough,
        )
        # A unique decomposition gives better series than a search that may have failed.
        F = jnp.where(keep | (order < 2), replace(F, r, found.fitted), F)
        return F, (found, found.error <= good_enough)

    outcomes: Any = jax.lax.scan(explain, F, jnp.arange(rank))[1]
    found, explained = outcomes
    start = Iterate(found.weight, response, found.loadings.swapaxes(0, 1))
    return start, jnp.all(explained) & ~keep & (order > 1)


def _gauge_noise(white: Whitened, problem: Problem, residual: Array, overlap: Array) -> _Noise:
    dims, rank, dtype = white.Y.shape[1:], len(overlap), white.Y.dtype
    per_series = residual / max(math.prod(dims) - rank, 1)
    rows = jnp.maximum(jnp.sum(white.noise > 0), 1).astype(dtype)
    effective_rows = jnp.fmax(jnp.sum(white.noise) ** 2 / jnp.sum(white.noise**2), 1)
    chance = per_series * (1 + sum(map(math.sqrt, dims)) / jnp.sqrt(effective_rows)) ** 2

    sizes = jnp.asarray(mode_sizes(problem.X))
    if problem.predictor_levels is not None:
        sizes = jnp.minimum(sizes, problem.predictor_levels)
    free = jnp.sum(sizes - 1).astype(dtype) + 1
    spare = jnp.maximum(rows - free, 1)
    inflation = diagonal(damped_solve(overlap, jnp.eye(rank, dtype=dtype)))
    # Three standard deviations above the mean of a chi-square on the spare rows.
    floors = per_series * inflation * (spare + 3 * jnp.sqrt(2 * spare)) / rows
    return _Noise(chance, floors, free / spare)
