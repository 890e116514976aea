"""The joint solver on a fixed problem, a sweep at a time, so that a caller can stage it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import choose
from cpjax.core.cp import CP, normalize
from cpjax.core.precision import full_precision
from cpjax.core.terms import direct, lag_terms, low_rank
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import Direct, ModeLags, OwnLags, total
from cpjax.core.terms.small import by_row, ratio

# Steps in one sweep for the blocks that are solved by iteration. The other terms move between
# sweeps, so more would be wasted.
_COUPLED_OWN_STEPS = 3
_MODE_STEPS = 2
_DIRECT_STEPS = 30
# Gauss-Newton pays in the first sweeps. A long run is in a swamp, and gets it now and then.
_EARLY_SWEEPS, _NEWTON_EVERY = 24, 4


class State(NamedTuple):
    """A descent that can be paused and resumed.

    Attributes:
        terms: The estimate, with the best regressors for it.
        loss: The objective there.
        residuals: Shape `(n, p...)`, on all rows. Those of a row without weight are one-step
            forecast errors. In a gap they mean nothing.
        converged: Whether the last sweep changed next to nothing.
        sweeps: How many sweeps ran.
        history: The objective at the start and after each sweep, then the last value repeated.
        previous: The estimate before the last sweep.
        streak: The sweeps accepted in a row. At 0 the next is plain, then ever bolder.
    """

    terms: Terms
    loss: Array
    residuals: Array
    converged: Array
    sweeps: Array
    history: Array
    previous: Terms
    streak: Array


@full_precision
def init(terms: Terms, problem: Problem, penalties: Penalties, history: int = 0) -> State:
    """The state at `terms`, cut down to what `penalties` allow. It records `history` losses."""
    terms, loss, E = _assess(_feasible(terms, problem, penalties), problem, penalties)
    no, zero = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    return State(terms, loss, E, no, zero, jnp.full(history, loss), terms, jnp.ones_like(loss))


@full_precision
def resume(state: State, problem: Problem, penalties: Penalties) -> State:
    """`state` on a refreshed `problem`, with its count of sweeps and its momentum."""
    terms, loss, E = _assess(state.terms, problem, penalties)
    history = jnp.where(_places(state) >= state.sweeps, loss, state.history)
    streak, no = jnp.maximum(state.streak, 1), jnp.zeros((), bool)
    return State(terms, loss, E, no, state.sweeps, history, state.previous, streak)


@full_precision
def step(
    state: State,
    problem: Problem,
    penalties: Penalties,
    tol: ArrayLike = 1e-6,
    *,
    newton: bool = False,
) -> State:
    """One sweep over all the terms from an extrapolated point, undone if the loss rises.

    It has converged when it lowers the loss by less than a share `tol`, and moves the terms by
    less than a share `sqrt(tol)`. `newton` adds Gauss-Newton steps for the predictor loadings,
    which a strong signal needs, and which take longer to compile.
    """
    streak, tol = state.streak, jnp.asarray(tol, state.loss.dtype)
    trial = _extrapolate(state.terms, state.previous, jnp.maximum(streak - 2, 0) / (streak + 1))
    joint = (streak > 0) & ((state.sweeps < _EARLY_SWEEPS) | (state.sweeps % _NEWTON_EVERY == 0))
    trial = sweep(trial, problem, penalties, joint if newton else None)
    trial, loss, E = _assess(trial, problem, penalties)

    accepted, moved = loss < state.loss, distance(trial, state.terms)
    settled = (state.loss - loss <= tol * loss) & (moved <= tol)
    # On noiseless data the loss can fall by a steady share for ever.
    settled |= moved <= tol * tol * jnp.finfo(loss.dtype).eps ** 0.25
    # Only rounding error stops a plain sweep from descending.
    converged = jnp.where(accepted, settled & (joint | (streak == 0) | (not newton)), streak == 0)
    loss = jnp.where(accepted | (streak == 0) & jnp.isnan(loss), loss, state.loss)
    history = jnp.where(_places(state) > state.sweeps, loss, state.history)
    terms, E = choose(accepted, (trial, E), (state.terms, state.residuals))
    streak = jnp.where(accepted, streak + 1, 0)
    return State(terms, loss, E, converged, state.sweeps + 1, history, state.terms, streak)


def descend(
    state: State,
    problem: Problem,
    penalties: Penalties,
    tol: ArrayLike,
    sweeps: ArrayLike,
    *,
    newton: bool = False,
) -> State:
    """`step` until it converges, or until `state` has had this many `sweeps` in all."""
    limit = jnp.asarray(sweeps, state.sweeps.dtype)
    return jax.lax.while_loop(
        lambda state: unfinished(state, limit),
        lambda state: step(state, problem, penalties, tol, newton=newton),
        state,
    )


def unfinished(state: State, limit: Array) -> Array:
    """Whether another sweep is called for, and allowed."""
    return ~state.converged & jnp.isfinite(state.loss) & (state.sweeps < limit)


@full_precision
def sweep(
    terms: Terms, problem: Problem, penalties: Penalties, newton: Array | None = None
) -> Terms:
    """Refit each term in turn to what the others leave. The regressors are left out of date."""
    E = problem.evaluate(terms)[1]
    if terms.own is not None:
        steps = _COUPLED_OWN_STEPS if problem.weights.spectra else 1
        terms, E = lag_terms.refit_own(terms, E, problem, penalties, steps)
    if terms.modes is not None:
        terms, E = lag_terms.refit_modes(terms, E, problem, penalties, _MODE_STEPS)
    if terms.direct is not None:
        sparse, E = direct.refit_direct(terms.direct, E, problem, penalties, _DIRECT_STEPS)
        terms = terms._replace(direct=sparse)
    if terms.cp is not None:
        coef, E, F = low_rank.refit_predictor(terms.cp, E, problem, penalties, newton)
        terms = terms._replace(cp=low_rank.refit_response(coef, E, F, problem, penalties))
    return terms


def distance(a: Terms, b: Terms) -> Array:
    """The squared change of the terms on the predictors, over their squared size."""
    assert a.regressors is not None
    pairs = list(zip(*(jax.tree.leaves((x.own, x.modes, x.direct)) for x in (a, b)), strict=True))
    if a.cp is not None and b.cp is not None:
        pairs.append((a.cp.weights, b.cp.weights))
        scale = a.cp.weights[None]
        pairs += [(x * scale, y * scale) for x, y in zip(a.cp.factors, b.cp.factors, strict=True)]
    zero = jnp.zeros((), a.regressors.coef.dtype)
    change = total([zero, *(jnp.sum((x - y) ** 2) for x, y in pairs)])
    return ratio(change, total([zero, *(jnp.sum(x**2) for x, _ in pairs)]))


def _places(state: State) -> Array:
    return jnp.arange(len(state.history), dtype=state.sweeps.dtype)


def _assess(terms: Terms, problem: Problem, penalties: Penalties) -> tuple[Terms, Array, Array]:
    """`terms` with their best regressors, the objective, and the residuals."""
    regressors, E = problem.evaluate(terms)
    loss = jnp.sum(E * problem.weights.weigh(E)) + lag_terms.penalty(terms, problem, penalties)
    if terms.cp is not None:
        loss += strength(penalties.ridge, E) * jnp.sum(terms.cp.weights**2)
    if terms.direct is not None:
        loss += 2 * strength(penalties.direct, E) * jnp.sum(jnp.abs(terms.direct.coef))
    # A series that is not active is forecast at its centre, whatever the terms say.
    Y = problem.panel.Y[problem.spec.depth :]
    E = jnp.where(problem.panel.active[None], E[: problem.rows], jnp.where(jnp.isnan(Y), 0, Y))
    return problem.uncentre(terms, regressors), loss, E


def _feasible(terms: Terms, problem: Problem, penalties: Penalties) -> Terms:
    """The terms that the problem has, from `terms` where it has them too, and else zero."""
    spec, dtype, shape = problem.spec, problem.target.dtype, problem.target.shape[1:]
    found = Terms(None if terms.cp is None else low_rank.feasible(terms.cp, problem, penalties))

    def kept(given: Array | None, free: Array) -> Array:
        if given is not None and given.shape != free.shape:
            raise ValueError(
                f"A term to start from has shape {given.shape}, where the model's has "
                f"{free.shape}: pass terms with the model's lags and series."
            )
        return jnp.where(free, jnp.asarray(0 if given is None else given, dtype), 0)

    if spec.own_lags:
        used = by_row(allowed(penalties.own_lags, len(spec.lags)), problem.target)
        free = used & problem.panel.active[None]
        found = found._replace(own=OwnLags(kept(terms.own.coef if terms.own else None, free)))
    if spec.mode_lags:
        used = allowed(penalties.mode_lags, spec.mode_lags)[:, None, None]
        given = terms.modes.matrices if terms.modes else (None,) * len(shape)
        frees = [used & ~jnp.eye(dim, dtype=bool)[None] for dim in shape]
        found = found._replace(modes=ModeLags(tuple(map(kept, given, frees))))
    if spec.direct:
        free = problem.panel.active.reshape(-1, 1) & direct.usable(problem, penalties)[None]
        coef = kept(terms.direct.coef if terms.direct else None, free.reshape(problem.shape))
        found = found._replace(direct=Direct(coef))
    return found


def _extrapolate(terms: Terms, previous: Terms, reach: Array) -> Terms:
    """Go on past `terms` by `reach` times the step from `previous`, keeping zeros in place."""
    terms, previous = (x._replace(regressors=None, active=None) for x in (terms, previous))
    ahead = jax.tree.map(
        lambda new, old: jnp.where(new == 0, 0, new + reach * (new - old)), terms, previous
    )
    if ahead.cp is None:
        return ahead
    return ahead._replace(cp=CP(ahead.cp.weights, tuple(normalize(f)[0] for f in ahead.cp.factors)))
