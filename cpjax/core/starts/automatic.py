"""The automatic start: the two-stage start, and rivals to it where it leaves doubt.

If the first start explains a clear signal down to the noise, the solver runs from it. A vector or
scalar response, a faint signal or a model that is only approximate allow no such verdict. Then
several starts get a few sweeps each, and the solver goes on with the lowest loss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import choose
from cpjax.core.cp import normalize
from cpjax.core.problem import Iterate, Problem, restrict
from cpjax.core.solver import Run, begin, descend
from cpjax.core.starts.random import LANES, random_loadings
from cpjax.core.starts.two_stage import two_stage
from cpjax.core.starts.whitening import RowSpace, row_space, whiten

_TRIAL_SWEEPS = 15
_MOST_ROUNDS = 64


class _Attempt(NamedTuple):
    keep: Any  # Search from an estimate's residuals, not from a new decomposition.
    random: Any  # That estimate is a random one, not the best so far.
    softness: Any  # See `whiten`. Small suits a strong signal, and large a faint one.
    rounds: Any  # Of the search, for one component. With 0 the estimate is tried as it is.


def _plan(response_order: int, rank: int) -> list[_Attempt]:
    """The attempts, in order. Each costs more at a high rank, so there are fewer and shorter."""
    if response_order > 1:
        most = max(_MOST_ROUNDS * 4 // max(rank, 4), 4)
        plan = [
            _Attempt(False, False, 0.1, most),
            _Attempt(True, True, 0.1, 0),
            _Attempt(False, False, 3.0, 4),
            _Attempt(True, False, 0.1, most // 2),
            _Attempt(False, False, 0.5, 4),
            _Attempt(True, False, 0.5, 4),
        ]
    else:
        rounds = 2 if rank <= 8 else 1
        plan = [_Attempt(False, False, 3.0, rounds), _Attempt(True, True, 0.1, 0)]
        for softness in (0.1, 3.0, 0.1, 0.1):
            plan += [_Attempt(True, True, softness, rounds), _Attempt(True, False, 0.1, rounds)]
    return plan[: max(2, 64 // rank)]


def automatic_run(
    key: Array, X: Array, problem: Problem, rank: int, tol: ArrayLike, max_sweeps: int
) -> Run:
    """The solver's finished run from the automatic start."""
    rows = row_space(X, problem.Y)
    attempts = _plan(problem.Y.ndim - 1, rank)
    plan = _Attempt(*(jnp.asarray(column) for column in zip(*attempts, strict=True)))

    def propose(best: Run, index: Array) -> tuple[Run, Array]:
        attempt = _Attempt(*(column[index] for column in plan))
        start, sure = _start(jax.random.fold_in(key, index), rows, problem, best.iterate, attempt)
        return begin(start, problem, max_sweeps), sure & (index == 0)

    # One loop makes both the trials and the last run, so that the solver is compiled only once.
    def advance(state: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
        best, index, _ = state
        run, last = jax.lax.cond(
            index < len(attempts), propose, lambda run, _: (run, True), best, index
        )
        limit = jnp.where(last, max_sweeps, min(_TRIAL_SWEEPS, max_sweeps))
        run = descend(run, problem, tol, limit)
        # A near tie stays with the earlier start, so that rounding does not decide.
        wins = (run.loss < (1 - tol) * best.loss) | (index == 0) | last
        return choose(wins, run, best), index + 1, last

    nothing = _no_run(X, problem.Y, rank, max_sweeps)
    state = nothing, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return jax.lax.while_loop(lambda state: ~state[2], advance, state)[0]


def _start(
    key: Array, rows: RowSpace, problem: Problem, best: Iterate, attempt: _Attempt
) -> tuple[Iterate, Array]:
    """Search in float32, and return a feasible start in the data's dtype and units."""
    (order, rank, p), q = best.response.shape, best.predictor.shape[2]
    sets = max(_MOST_ROUNDS, -(-rank // LANES))
    pool = random_loadings(key, rows.Y.shape[1:] + rows.X.shape[1:], sets * LANES)
    response, predictor = pool[:order, :, :p], pool[order:, :, :q]
    random = Iterate(jnp.zeros(rank, pool.dtype), response[:, -rank:], predictor[:, -rank:])
    draws = response[:, :LANES], predictor.reshape(-1, sets, LANES, q).swapaxes(0, 1)
    scaled = best._replace(weights=best.weights / rows.scale)
    old = choose(attempt.random, random, jax.tree.map(lambda x: x.astype(pool.dtype), scaled))

    def searched() -> tuple[Iterate, Array]:
        white = whiten(rows, attempt.softness.astype(pool.dtype))
        return two_stage(white, problem, old, attempt.keep, draws, attempt.rounds)

    found, sure = jax.lax.cond(attempt.rounds > 0, searched, lambda: (old, False))
    weights, response, predictor = jax.tree.map(lambda x: x.astype(best.weights.dtype), found)
    response, _ = normalize(restrict(response, problem.response_levels), axis=-1)
    predictor, _ = normalize(restrict(predictor, problem.predictor_levels), axis=-1)
    return Iterate(weights * rows.scale, response, predictor), sure


def _no_run(X: Array, Y: Array, rank: int, max_sweeps: int) -> Run:
    sides = [(len(dims), rank, max(dims, default=1)) for dims in (Y.shape[1:], X.shape[1:])]
    iterate = Iterate(*(jnp.zeros(shape, X.dtype) for shape in (rank, *sides)))
    history = jnp.zeros(max_sweeps + 1, X.dtype)
    return Run(iterate, history[0], history, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
