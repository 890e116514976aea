"""The rank-one scalar regression `f_t ~ w <X_t, v_1 o ... o v_n>`, from many starts.

Its local minima are what defeats a plain start. A round tries several starts side by side. Rounds
do not depend on each other, so a batch can run several of one member's at once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, choose, ratio, replace
from cpjax.core.batching import anywhere
from cpjax.core.contractions import design, moments, series
from cpjax.core.cp import normalize, truncate
from cpjax.core.devices import in_turn
from cpjax.core.predictors import View
from cpjax.core.starts.random import PARALLEL_STARTS, random_loadings

# Many power iterations succeed most often, but can all lead to one wrong peak, so rounds differ
# in their number. A round with none perturbs the best solution that is known.
_POWER_CYCLES = (6, 4, 2, 0)
_FINAL_RIDGE = 2e-3  # The ridge falls to this share of a predictor's energy, from all of it.
_PERTURBED_RIDGE = 0.02  # A larger one would lead a perturbed solution straight back.
_OVERSHOOT = 1.6  # Over-relaxation speeds the descent, and clears shallow minima.
_SETTLING_CYCLES = 2  # The last cycles go without it.


class RankOne(NamedTuple):
    """A solution: its stacked loadings, its weight, its fitted series and its squared error."""

    loadings: Array
    weight: Array
    fitted: Array
    error: Array


class RankOneProblem(NamedTuple):
    """What a round needs. `X` must be whitened, since the steps are gradient steps."""

    X: View
    target: Array
    levels: Array | None
    key: Array
    known: Array  # The best loadings so far.
    cycles: Array  # The most in the descent, each over all modes.
    good_enough: Array  # A squared error at which the descent may stop.


def search_round(index: Array, problem: RankOneProblem) -> RankOne:
    """Round number `index`: random directions, power iterations, then a descent."""
    X, target, levels, key, known, cycles, good_enough = problem
    powers = jnp.asarray(_POWER_CYCLES, jnp.int32)[index % len(_POWER_CYCLES)]
    starts = random_loadings(jax.random.fold_in(key, index), X.dims, PARALLEL_STARTS)
    starts = normalize(starts + jnp.where(powers == 0, known[:, None], 0), axis=-1)[0]
    starts = _power_iterate(View(moments(X, target[None])), starts, levels, powers)
    assert X.gain is not None
    energy = jnp.sum(X.gain**2) / X.size
    ridges = jnp.where(powers == 0, _PERTURBED_RIDGE * energy, energy), _FINAL_RIDGE * energy
    return _descend(X, target, starts, levels, ridges, cycles, good_enough)


def _power_iterate(cross: View, starts: Array, levels: Array | None, cycles: Array) -> Array:
    """Power iterations on `X'f`, which cost `1 / T` of a step on the data."""

    def turn(mode: Index, loadings: Array) -> Array:
        direction = design(cross, loadings, mode)[..., 0]
        if levels is not None:
            direction = truncate(direction, 2 * levels[mode], axis=1)
        return replace(loadings, mode, normalize(direction, loadings[mode], axis=1)[0])

    def cycle(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, loadings = state
        return done + 1, jnp.where(
            done < cycles, in_turn(len(cross.dims), turn, loadings), loadings
        )

    # The counter is shared by a batch, so that the loop's condition is one flag.
    state = jnp.zeros((), jnp.int32), starts
    return jax.lax.while_loop(lambda state: anywhere(state[0] < cycles), cycle, state)[1]


def _descend(
    X: View,
    target: Array,
    starts: Array,
    levels: Array | None,
    ridges: tuple[Array, Array],
    cycles: Array,
    good_enough: Array,
) -> RankOne:
    """Gradient steps, one mode at a time, under a falling ridge. Returns the best of the starts."""
    order, dtype = len(X.dims), target.dtype

    def sweep(state: tuple[Array, Array, RankOne]) -> tuple[Array, Array, RankOne]:
        cycle, loadings, found = state
        progress = cycle.astype(dtype) / (cycles - 1).astype(dtype)
        ridge = ridges[0] ** (1 - progress) * ridges[1] ** progress
        moves = functools.partial(move, cycle, progress, ridge)
        loadings, F = in_turn(order, moves, (loadings, blank))
        return cycle + 1, loadings, choose(is_done(cycle, found), found, _best(loadings, F, target))

    def is_done(cycle: Array, found: RankOne) -> Array:
        # In the first half, a sparse solution has spare entries.
        return (found.error <= good_enough) & ((levels is None) | (2 * cycle > cycles))

    def move(
        cycle: Array, progress: Array, ridge: Array, mode: Index, state: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        loadings = state[0]
        Z = design(X, loadings, mode)
        F = series(Z, loadings[mode])
        weights = ratio(F @ target, jnp.sum(F**2, axis=1) + ridge)[:, None]
        scaled = weights * loadings[mode]
        gradient = jnp.einsum("rqt,rt->rq", Z, target[None] - weights * F) - ridge * scaled
        slope = jnp.sum(gradient**2, axis=1)
        length = ratio(slope, jnp.sum(series(Z, gradient) ** 2, axis=1) + ridge * slope)
        length = jnp.where(cycle < cycles - _SETTLING_CYCLES, _OVERSHOOT * length, length)
        scaled += length[:, None] * gradient
        if levels is not None:
            scaled = truncate(scaled, jnp.where(progress < 0.5, 2, 1) * levels[mode], axis=1)
        unit, _ = normalize(scaled, loadings[mode], axis=1)
        return replace(loadings, mode, unit), series(Z, unit)

    def going(state: tuple[Array, Array, RankOne]) -> Array:
        return anywhere((state[0] < cycles) & ~is_done(state[0], state[2]))

    blank = jnp.zeros((PARALLEL_STARTS, len(target)), dtype)
    nothing = RankOne(starts[:, 0], blank[0, 0], blank[0], jnp.full((), jnp.inf, dtype))
    return jax.lax.while_loop(going, sweep, (jnp.zeros_like(cycles), starts, nothing))[2]


def _best(loadings: Array, F: Array, target: Array) -> RankOne:
    weights = ratio(F @ target, jnp.sum(F**2, axis=1))
    fitted = weights[:, None] * F
    errors = jnp.sum((target[None] - fitted) ** 2, axis=1)
    best = jnp.argmin(errors)
    return RankOne(loadings[:, best], weights[best], fitted[best], errors[best])
