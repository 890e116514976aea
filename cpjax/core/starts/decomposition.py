"""A CP decomposition of an array with time last: response loadings and factor series."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, replace
from cpjax.core.contractions import moments, outer, paired_design
from cpjax.core.cp import normalize, truncate
from cpjax.core.devices import in_turn
from cpjax.core.iterate import Iterate, Loadings, Restrictions, Series, Side
from cpjax.core.least_squares import damped_solve
from cpjax.core.predictors import View
from cpjax.core.starts.random import PARALLEL_STARTS
from cpjax.core.updates import project, response_step

_POWER_STEPS = 6
_LOOSE_STEPS = 2  # At first half the starts ignore the structure, and twice the entries are kept.
_MAX_SWEEPS, _RANK_ONE_SWEEPS = 40, 12
_TOL = 1e-5

_Refinement = tuple[Array, Array, Array, Array]


def decompose(
    Y: View, rank: int, levels: Array | None, draws: Loadings, count: Index | None = None
) -> tuple[Loadings, Series]:
    """`Y_t ~ sum_r F[r, t] * a_r1 o ... o a_rm`: the stacked unit loadings, and `F`.

    Components are peeled off one at a time, so that no two chase the same signal, and are then
    refined together by alternating least squares. `draws` holds `PARALLEL_STARTS` random loadings.
    With a `count`, only that many components are found, and the others are zero.
    """

    def peel(r: Array, state: tuple[Array, Array, Series]) -> tuple[Array, Array, Series]:
        rest, (loadings, series) = _peel(state[0], levels, draws)
        return rest, replace(state[1], r, loadings), replace(state[2], r, series)

    data = Y.dense()
    blank = jnp.zeros((rank, *draws.shape[::2]), data.dtype), jnp.zeros((rank, Y.rows), data.dtype)
    _, loadings, F = jax.lax.fori_loop(0, rank if count is None else count, peel, (data, *blank))
    limits = Restrictions(Side(Y.dims, levels), Side(()), jnp.zeros((), F.dtype))
    ones = jnp.ones(rank, F.dtype)

    def refine(state: _Refinement) -> _Refinement:
        loadings, F, _, sweeps = state
        loadings = response_step(Iterate(ones, loadings, ones), F, Y, limits).response
        projected, overlap = project(loadings, Y)
        new = damped_solve(overlap, projected)
        return loadings, new, jnp.sum((new - F) ** 2 - _TOL * new**2) > 0, sweeps + 1

    start = (loadings.swapaxes(0, 1), F, jnp.ones((), bool), jnp.zeros((), jnp.int32))
    most = jnp.where(count == 1, _RANK_ONE_SWEEPS, _MAX_SWEEPS)
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < most), refine, start)[:2]


def _peel(Y: Array, levels: Array | None, draws: Array) -> tuple[Array, tuple[Array, Array]]:
    """Remove the best rank-one term that power iterations find from several starts."""
    flat, dims = Y.reshape(-1, Y.shape[-1]), Y.shape[:-1]

    def iterate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        loadings, F = state
        cross, loose = moments(View(Y), normalize(F, axis=1)[0]), step < _LOOSE_STEPS

        def turn(mode: Index, loadings: Array) -> Array:
            direction = paired_design(cross, loadings, mode)
            if levels is not None:
                direction = truncate(direction, jnp.where(loose, 2, 1) * levels[mode], axis=1)
            return replace(loadings, mode, normalize(direction, loadings[mode], axis=1)[0])

        loadings = in_turn(len(dims), turn, loadings)
        plain = loose & (jnp.arange(PARALLEL_STARTS)[:, None] % 2 == 1)
        return loadings, jnp.where(
            plain, cross.reshape(-1, PARALLEL_STARTS).T, outer(loadings, dims)
        ) @ flat

    # The cells of largest variance are the likeliest to carry a signal, above all a sparse one.
    _, cells = jax.lax.top_k(jnp.sum(flat**2, axis=1), min(PARALLEL_STARTS, len(flat)))
    F = jax.nn.one_hot(jnp.resize(cells, (PARALLEL_STARTS,)), len(flat), dtype=Y.dtype) @ flat
    loadings, F = jax.lax.fori_loop(0, _POWER_STEPS, iterate, (draws, F))
    best = jnp.argmax(jnp.sum(F**2, axis=1))
    term = outer(loadings[:, best, None], dims).T * F[best, None]
    return Y - term.reshape(Y.shape), (loadings[:, best], F[best])
