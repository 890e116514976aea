"""The joint fit as `set_up` and `advance`, so that a caller can pause it between sweeps.

The automatic start gets a trial, and so does a rival that knows the other terms, the gaps and the
noise. The better goes on. One `advance` serves them all, so that each part is compiled only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import choose
from cpjax.core.batching import anywhere
from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.core.terms import sweeps
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Data, Penalties, Spec
from cpjax.core.terms.preparation import prepare
from cpjax.core.terms.settling import Rules, Run, Settling, begin, settle
from cpjax.core.terms.starts import automatic_terms, random_terms

_TRIAL_SWEEPS = 30  # What a start gets before it meets its rival.


class Form(NamedTuple):
    """The static arguments of a fit. `trials` counts the starts that it searches for."""

    rank: int
    spec: Spec
    trials: int
    max_sweeps: int


class Progress(NamedTuple):
    """A fit between two calls. It is done, with `best` its result, once `attempt > trials`."""

    best: Run
    current: Settling
    attempt: Array
    opening: Array  # Whether that attempt has yet to begin.


def plan(
    rank: int, spec: Spec, init: Terms | CP | str | None, max_sweeps: int
) -> tuple[Terms | None, Form]:
    """The start, if one is given, and the `Form`."""
    if isinstance(init, str) and init != "random":
        raise ValueError(f'init is {init!r}: pass None, "random", a CP or Terms.')
    start = Terms(init) if isinstance(init, CP) else init if isinstance(init, Terms) else None
    rival = bool(spec.adaptive or spec.own_lags or spec.mode_lags or spec.direct)
    trials = 1 + rival if init is None and rank > 0 else 0
    return start, Form(rank, spec._replace(lags=tuple(spec.lags)), trials, max_sweeps)


@full_precision
def set_up(
    key: Array, data: Data, start: Terms | None, penalties: Penalties, form: Form
) -> Progress:
    """A fit that has had no sweep."""
    problem, warm = prepare(data, form.spec), start is not None
    if start is None:
        start = random_terms(key, problem, form.rank)
    found = (0, problem.shape) if start.cp is None else (start.cp.rank, start.cp.shape)
    if found != (form.rank, problem.shape):
        raise ValueError(
            f"init has rank {found[0]} and shape {found[1]}: pass a CP term of rank {form.rank} "
            f"and shape {problem.shape}."
        )
    run = problem, sweeps.init(start, problem, penalties, form.max_sweeps + 1)
    return Progress(run, begin(run, warm=warm), jnp.zeros((), jnp.int32), jnp.ones((), bool))


@full_precision
def advance(
    progress: Progress, key: Array, penalties: Penalties, tol: Array, pause: ArrayLike, form: Form
) -> Progress:
    """Work on the current attempt for about `pause` sweeps, which has no effect on the result."""
    (problem, state), current, index, opening = progress
    last, tol = index == form.trials, jnp.asarray(tol, state.loss.dtype)

    def restart() -> sweeps.State:
        lot = jax.random.fold_in(key, index)
        terms = automatic_terms(lot, state.terms, problem, penalties, form.rank)
        return sweeps.init(terms, problem, penalties, form.max_sweeps + 1)

    def opened() -> Settling:
        return begin((problem, jax.lax.cond(last, lambda: state, restart)))

    if form.trials:
        current = jax.lax.cond(opening, opened, lambda: progress.current)
    limit = jnp.where(last, jnp.int32(form.max_sweeps), min(_TRIAL_SWEEPS, form.max_sweeps))
    done = current.state.sweeps
    reach = done + jnp.minimum(jnp.asarray(pause, jnp.int32), limit - done)
    current = settle(current, Rules(penalties, tol, limit, reach))
    over, wins = ~anywhere(sweeps.unfinished(current.state, limit)), (index == 0) | last
    if form.trials > 1:
        # Losses compare only under the same weights.
        wins |= sweeps.resume(current.state, problem, penalties).loss < (1 - tol) * state.loss
    best = choose(over & wins, (current.problem, current.state), progress.best)
    return Progress(best, current, index + over.astype(jnp.int32), over)
