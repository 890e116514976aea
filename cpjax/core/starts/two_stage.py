"""The two-stage start: decompose the response, then explain each factor series by `X`.

A wrong solution for a series leaves a residual far above the noise. So the search knows when to
stop, and spends its rounds on the hard components.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, diagonal, replace
from cpjax.core.batching import anywhere, best_of
from cpjax.core.contractions import all_series, squared_error
from cpjax.core.iterate import Iterate, Loadings
from cpjax.core.least_squares import damped_solve
from cpjax.core.predictors import View
from cpjax.core.starts.decomposition import decompose
from cpjax.core.starts.search import RankOne, RankOneProblem, search_round
from cpjax.core.starts.whitening import Whitened
from cpjax.core.updates import project

# Rounds come in groups, which begin at these indices. Some perturb the best of the earlier groups.
GROUPS = (0, 1, 3, 11, 27, 64)
_QUICK_CYCLES = 10  # In the first round, which settles the easy components.
_CYCLES = 24
_FEWEST_ROUNDS = 2
_FAINT_ROUNDS = 4  # A faint component allows no verdict, so it gets a fixed number.
_CLEAR_ENERGY = 1.5  # A clear series has this many times the energy of one made of noise.
_WRONG_SHARE = 0.03  # Of the energy, what a wrong solution leaves for each unit of difficulty.
_UNCONVERGED_SHARE = 2e-3  # Of the energy, what a right one leaves as the search stops early.

Levels = tuple[Array | None, Array | None]


class NoiseLevel(NamedTuple):
    """What noise alone would give, judged by the residual of the response's decomposition."""

    chance: Array  # The energy of a factor series that is decomposed out of pure noise.
    floors: Array  # For each component, the error that a right solution is unlikely to pass.
    difficulty: Array  # Free predictor parameters for each row that is left over.


class PartialStart(NamedTuple):
    """A start in the making, for whitened data. Arrays have a row for each component."""

    start: Iterate
    series: Array  # The factor series that the other components' targets allow for.
    fitted: Array  # What the search has made of each target so far,
    errors: Array  # and how far that is off.
    explained: Array
    projected: Array
    overlap: Array
    noise: NoiseLevel


def first_stage(
    white: Whitened, levels: Levels, old: Iterate, keep: Array, draws: Loadings, count: Array
) -> PartialStart:
    """Response loadings and factor series: those of `old` if `keep`, else from a decomposition.

    `levels` are those of the response and of the predictor. `draws` holds random response loadings.
    A decomposition finds only the first `count` components.
    """
    rank = len(old.weights)

    def kept() -> tuple[Array, Array]:
        weights = jnp.where(keep, old.weights[:, None], 0)
        return old.response, weights * all_series(white.X, old.predictor)

    def decomposed() -> tuple[Array, Array]:
        return decompose(white.Y, rank, levels[0], draws, count)

    response, F = jax.lax.cond(keep, kept, decomposed) if white.Y.dims else kept()
    projected, overlap = project(response, white.Y)
    spare = jnp.maximum(white.Y.size - count, 1).astype(F.dtype)
    noise = _gauge_noise(white, levels[1], squared_error(response, F, white.Y) / spare, overlap)
    errors, explained = jnp.full(rank, jnp.inf, F.dtype), jnp.zeros(rank, bool)
    start = old._replace(response=response)
    return PartialStart(start, F, F, errors, explained, projected, overlap, noise)


def blank_start(start: Iterate, rows: int) -> PartialStart:
    """A placeholder with the shapes of a partial."""
    rank, zeros = len(start.weights), functools.partial(jnp.zeros, dtype=jnp.float32)
    F, noise = zeros((rank, rows)), NoiseLevel(zeros(()), zeros(rank), zeros(()))
    return PartialStart(
        start, F, F, zeros(rank), jnp.zeros(rank, bool), F, zeros((rank, rank)), noise
    )


def second_stage(
    partial: PartialStart,
    X: View,
    levels: Array | None,
    key: Array,
    *,
    r: Index,
    group: Index,
    keep: Array | bool,
    rounds: Array,
) -> tuple[PartialStart, Array]:
    """One group of the search for component `r`, and whether another must follow.

    `rounds` is the most for one component, in all its groups.
    """
    start, F, noise = partial.start, partial.series, partial.noise
    target = partial.projected[r] - partial.overlap[r] @ F + F[r]
    energy = jnp.sum(target**2)
    # If what a wrong solution leaves could pass for noise, the component is faint.
    clear = energy >= _CLEAR_ENERGY * noise.chance
    clear &= _WRONG_SHARE * energy >= noise.floors[r] * noise.difficulty
    good_enough = jnp.where(clear, noise.floors[r] + _UNCONVERGED_SHARE * energy, 0)
    needed = jnp.ceil(_FEWEST_ROUNDS + rounds.astype(F.dtype) * noise.difficulty)
    rounds = jnp.minimum(
        rounds, jnp.where(clear, needed, jnp.fmin(needed, _FAINT_ROUNDS)).astype(jnp.int32)
    )

    error = jnp.where(keep & (group == 0), jnp.sum((target - F[r]) ** 2), partial.errors[r])
    incumbent = RankOne(start.predictor[:, r], start.weights[r], partial.fitted[r], error)
    cycles = jnp.where(group == 0, jnp.int32(_QUICK_CYCLES), _CYCLES)
    problem = RankOneProblem(X, target, levels, key, incumbent.loadings, cycles, good_enough)
    first, stop = jax.lax.dynamic_slice_in_dim(jnp.asarray(GROUPS, jnp.int32), group, 2)
    indices = first, jnp.minimum(stop, rounds)
    found = best_of(search_round, incumbent, indices, good_enough, problem)

    predictor = jax.lax.dynamic_update_index_in_dim(start.predictor, found.loadings, r, 1)
    partial = partial._replace(
        start=Iterate(replace(start.weights, r, found.weight), start.response, predictor),
        # A unique decomposition gives better series than a search that may have failed.
        series=jnp.where(keep | (len(start.response) < 2), replace(F, r, found.fitted), F),
        fitted=replace(partial.fitted, r, found.fitted),
        errors=replace(partial.errors, r, found.error),
        explained=replace(partial.explained, r, found.error <= good_enough),
    )
    return partial, anywhere((found.error > good_enough) & (stop < rounds))


def _gauge_noise(
    white: Whitened, levels: Array | None, per_series: Array, overlap: Array
) -> NoiseLevel:
    dims, rank, dtype = white.Y.dims, len(overlap), overlap.dtype
    rows = jnp.maximum(jnp.sum(white.noise > 0), 1).astype(dtype)
    effective_rows = jnp.fmax(jnp.sum(white.noise) ** 2 / jnp.sum(white.noise**2), 1)
    chance = per_series * (1 + sum(map(math.sqrt, dims)) / jnp.sqrt(effective_rows)) ** 2

    sizes = jnp.asarray(white.X.dims, jnp.int32)
    if levels is not None:
        sizes = jnp.minimum(sizes, levels)
    free = jnp.sum(sizes - 1).astype(dtype) + 1
    spare = jnp.maximum(rows - free, 1)
    inflation = diagonal(damped_solve(overlap, jnp.eye(rank, dtype=dtype)))
    # Three standard deviations above the mean of a chi-square on the spare rows.
    floors = per_series * inflation * (spare + 3 * jnp.sqrt(2 * spare)) / rows
    return NoiseLevel(chance, floors, free / spare)
