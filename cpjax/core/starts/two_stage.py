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

from cpjax.core.arrays import diagonal, replace
from cpjax.core.batching import anywhere, best_of
from cpjax.core.contractions import all_series
from cpjax.core.least_squares import damped_solve
from cpjax.core.problem import Iterate, squared_error
from cpjax.core.starts.decomposition import decompose
from cpjax.core.starts.search import RankOne, Regression, search_round
from cpjax.core.starts.whitening import Whitened
from cpjax.core.updates import project

# Rounds come in waves, which begin at these indices. A wave's hops start from the best before it.
WAVES = (0, 1, 3, 11, 27, 64)
_QUICK_CYCLES = 10  # In the first round, which settles the easy components.
_CYCLES = 24
_FEWEST_ROUNDS = 2
_FAINT_ROUNDS = 4  # A faint component allows no verdict, so it gets a fixed number.
_CLEAR_ENERGY = 1.5  # A clear series has this many times the energy of one made of noise.
_WRONG_SHARE = 0.03  # Of the energy, what a wrong solution leaves for each unit of difficulty.
_UNCONVERGED_SHARE = 2e-3  # Of the energy, what a right one leaves as the search stops early.

Levels = tuple[Array | None, Array | None]


class Noise(NamedTuple):
    """What noise alone would give, judged by the residual of the response's decomposition."""

    chance: Array  # The energy of a factor series that is decomposed out of pure noise.
    floors: Array  # For each component, the error that a right solution is unlikely to pass.
    difficulty: Array  # Free predictor parameters for each row that is left over.


class Draft(NamedTuple):
    """A start in the making, for whitened data. Arrays have a row for each component."""

    start: Iterate
    series: Array  # The factor series that the other components' targets allow for.
    fitted: Array  # What the search has made of each target so far,
    errors: Array  # and how far that is off.
    explained: Array
    projected: Array
    overlap: Array
    noise: Noise


def first_stage(
    white: Whitened, levels: Levels, old: Iterate, keep: Array | bool, draws: Array
) -> Draft:
    """Response loadings and factor series: those of `old` if `keep`, else from a decomposition.

    `levels` are those of the response and of the predictor. `draws` holds random response loadings.
    """
    rank = len(old.weights)

    def kept() -> tuple[Array, Array]:
        weights = jnp.where(keep, old.weights[:, None], 0)
        return old.response, weights * all_series(white.X, old.predictor)

    def decomposed() -> tuple[Array, Array]:
        return decompose(white.Y, rank, levels[0], draws)

    response, F = jax.lax.cond(keep, kept, decomposed) if white.Y.dims else kept()
    projected, overlap = project(response, white.Y)
    noise = _gauge_noise(white, levels[1], squared_error(response, F, white.Y), overlap)
    errors, explained = jnp.full(rank, jnp.inf, F.dtype), jnp.zeros(rank, bool)
    start = old._replace(response=response)
    return Draft(start, F, F, errors, explained, projected, overlap, noise)


def blank_draft(start: Iterate, rows: int) -> Draft:
    """A placeholder with the shapes of a draft."""
    rank, zeros = len(start.weights), functools.partial(jnp.zeros, dtype=jnp.float32)
    F, noise = zeros((rank, rows)), Noise(zeros(()), zeros(rank), zeros(()))
    return Draft(start, F, F, zeros(rank), jnp.zeros(rank, bool), F, zeros((rank, rank)), noise)


def second_stage(
    draft: Draft,
    white: Whitened,
    levels: Array | None,
    key: Array,
    *,
    r: Array,
    wave: Array,
    keep: Array | bool,
    rounds: Array,
) -> tuple[Draft, Array]:
    """One wave of the search for component `r`, and whether another must follow.

    `rounds` is the most for one component, in all its waves.
    """
    start, F, noise = draft.start, draft.series, draft.noise
    target = draft.projected[r] - draft.overlap[r] @ F + F[r]
    energy = jnp.sum(target**2)
    # If what a wrong solution leaves could pass for noise, the component is faint.
    clear = energy >= _CLEAR_ENERGY * noise.chance
    clear &= _WRONG_SHARE * energy >= noise.floors[r] * noise.difficulty
    good_enough = jnp.where(clear, noise.floors[r] + _UNCONVERGED_SHARE * energy, 0)
    needed = jnp.ceil(_FEWEST_ROUNDS + rounds.astype(F.dtype) * noise.difficulty)
    rounds = jnp.minimum(
        rounds, jnp.where(clear, needed, jnp.fmin(needed, _FAINT_ROUNDS)).astype(jnp.int32)
    )

    error = jnp.where(keep & (wave == 0), jnp.sum((target - F[r]) ** 2), draft.errors[r])
    incumbent = RankOne(start.predictor[:, r], start.weights[r], draft.fitted[r], error)
    cycles = jnp.where(wave == 0, jnp.int32(_QUICK_CYCLES), _CYCLES)
    regression = Regression(white.X, target, levels, key, incumbent.loadings, cycles)
    first, stop = jax.lax.dynamic_slice_in_dim(jnp.asarray(WAVES, jnp.int32), wave, 2)
    indices = first, jnp.minimum(stop, rounds)
    found = best_of(search_round, incumbent, indices, good_enough, regression)

    predictor = jax.lax.dynamic_update_index_in_dim(start.predictor, found.loadings, r, 1)
    draft = draft._replace(
        start=Iterate(replace(start.weights, r, found.weight), start.response, predictor),
        # A unique decomposition gives better series than a search that may have failed.
        series=jnp.where(keep | (len(white.Y.dims) < 2), replace(F, r, found.fitted), F),
        fitted=replace(draft.fitted, r, found.fitted),
        errors=replace(draft.errors, r, found.error),
        explained=replace(draft.explained, r, found.error <= good_enough),
    )
    return draft, anywhere((found.error > good_enough) & (stop < rounds))


def _gauge_noise(white: Whitened, levels: Array | None, residual: Array, overlap: Array) -> Noise:
    dims, rank, dtype = white.Y.dims, len(overlap), overlap.dtype
    per_series = residual / max(math.prod(dims) - rank, 1)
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
    return Noise(chance, floors, free / spare)
