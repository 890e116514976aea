"""The rank-one scalar regression `f_t ~ w <X_t, v_1 o ... o v_n>`, from many starts.

Its local minima are what defeats a plain start. A wrong solution leaves a residual far above the
noise, so the search knows when to stop, and spends its effort on the hard components.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import choose, replace
from cpjax.core.contractions import Unfoldings, design, mode_sizes, series, unfold
from cpjax.core.cp import normalize, truncate
from cpjax.core.starts.random import LANES

_CYCLES = (10, 24)  # In the first round, which settles easy components, and in later ones.
_FINAL_RIDGE = 2e-3  # The ridge falls to this share of a predictor's energy, from all of it.
_HOP_RIDGE = 0.02  # A hop starts lower, or the ridge would lead it straight back.
_OVERSHOOT = 1.6


class RankOne(NamedTuple):
    """A solution: its stacked loadings, its weight, its fitted series and its squared error."""

    loadings: Array
    weight: Array
    fitted: Array
    error: Array


def search(
    X: Unfoldings,
    target: Array,
    levels: Array | None,
    incumbent: RankOne,
    *,
    draws: Array,
    rounds: Array,
    good_enough: Array,
) -> RankOne:
    """Run up to `rounds` rounds of starts, until the error is `good_enough`.

    `X` must be whitened, since the steps are gradient steps. Round `i` starts from `draws[i]`,
    which holds `LANES` random loadings.
    """
    flat = X[-1].reshape(-1, len(target))
    moments = unfold((flat @ target).reshape(1, *mode_sizes(X)))
    energy = jnp.sum(flat**2) / len(flat)

    def next_round(state: tuple[RankOne, Array]) -> tuple[RankOne, Array]:
        best, index = state
        # Long climbs succeed most often, but can all lead to one wrong peak, so rounds take turns:
        # 6, 4 and 2 cycles from random directions, then a hop from the best solution so far.
        hop = index % 4 == 3
        starts = normalize(draws[index] + hop * best.loadings[:, None], axis=-1)[0]
        starts = _climb(moments, starts, levels, 6 - 2 * (index % 4))
        ridge = jnp.where(hop, _HOP_RIDGE, 1) * energy, _FINAL_RIDGE * energy
        found = _descend(X, target, starts, levels, ridge, jnp.where(index == 0, *_CYCLES))
        return choose(found.error < best.error, found, best), index + 1

    def unfinished(state: tuple[RankOne, Array]) -> Array:
        best, index = state
        return (index == 0) | ((index < rounds) & (best.error > good_enough))

    return jax.lax.while_loop(unfinished, next_round, (incumbent, jnp.zeros((), jnp.int32)))[0]


def _climb(moments: Unfoldings, starts: Array, levels: Array | None, cycles: Array) -> Array:
    """Power iterations on `X'f`, which cost `1 / T` of a step on the data."""

    def turn(step: Array, loadings: Array) -> Array:
        mode = step % len(moments)
        direction = design(moments, loadings, mode)[..., 0]
        if levels is not None:
            direction = truncate(direction, 2 * levels[mode], axis=1)
        return replace(loadings, mode, normalize(direction, loadings[mode], axis=1)[0])

    return jax.lax.fori_loop(0, cycles * len(moments), turn, starts)


def _descend(
    X: Unfoldings,
    target: Array,
    starts: Array,
    levels: Array | None,
    ridges: tuple[Array, Array],
    cycles: Array,
) -> RankOne:
    """Gradient steps, one mode at a time, under a falling ridge. Returns the best lane."""

    def move(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        loadings, (cycle, mode) = state[0], jnp.divmod(step, len(X))
        progress = (cycle / (cycles - 1)).astype(target.dtype)
        ridge = ridges[0] ** (1 - progress) * ridges[1] ** progress
        Z = design(X, loadings, mode)
        F = series(Z, loadings[mode])
        weights = _ratio(F @ target, jnp.sum(F**2, axis=1) + ridge)[:, None]
        scaled = weights * loadings[mode]
        gradient = jnp.einsum("rqt,rt->rq", Z, target[None] - weights * F) - ridge * scaled
        slope = jnp.sum(gradient**2, axis=1)
        length = _ratio(slope, jnp.sum(series(Z, gradient) ** 2, axis=1) + ridge * slope)
        # Over-relaxation speeds the descent and clears shallow minima; the last steps settle.
        scaled += jnp.where(cycle < cycles - 2, _OVERSHOOT, 1) * length[:, None] * gradient
        if levels is not None:
            scaled = truncate(scaled, jnp.where(progress < 0.5, 2, 1) * levels[mode], axis=1)
        unit, _ = normalize(scaled, loadings[mode], axis=1)
        return replace(loadings, mode, unit), series(Z, unit)

    blank = jnp.zeros((LANES, len(target)), target.dtype)
    loadings, F = jax.lax.fori_loop(0, cycles * len(X), move, (starts, blank))
    weights = _ratio(F @ target, jnp.sum(F**2, axis=1))
    fitted = weights[:, None] * F
    errors = jnp.sum((target[None] - fitted) ** 2, axis=1)
    best = jnp.argmin(errors)
    return RankOne(loadings[:, best], weights[best], fitted[best], errors[best])


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, 1)
