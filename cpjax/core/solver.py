"""The solver loop: accelerated sweeps until the loss and the coefficient settle."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.acceleration import extrapolate, gauss_newton
from cpjax.core.arrays import choose
from cpjax.core.contractions import all_series
from cpjax.core.cp import CP, canonical
from cpjax.core.precision import full_precision
from cpjax.core.problem import Iterate, Problem, penalised_loss, prepare, to_cp, to_iterate
from cpjax.core.sparsity import Sparsity
from cpjax.core.updates import predictor_step, project, response_step

_EARLY_SWEEPS = 24


class Status(enum.IntEnum):
    """How the solver ended."""

    CONVERGED = 0
    MAX_SWEEPS = 1
    NOT_FINITE = 2


class Solution(NamedTuple):
    """The solver's result.

    Attributes:
        coef: The estimate, in canonical order and signs.
        loss: The objective at `coef`.
        history: Shape `(max_sweeps + 1,)`: the objective at the start and after each sweep,
            then the last value repeated.
        sweeps: How many sweeps ran.
        status: A `Status`, as an integer.
    """

    coef: CP
    loss: Array
    history: Array
    sweeps: Array
    status: Array


class Run(NamedTuple):
    """A descent that can be paused and resumed."""

    iterate: Iterate
    loss: Array
    history: Array
    sweeps: Array
    converged: Array


@functools.partial(jax.jit, static_argnames="max_sweeps")
@full_precision
def solve(
    start: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    tol: ArrayLike = 1e-6,
    max_sweeps: int = 500,
) -> Solution:
    """Minimise `sum_t |Y_t - <B, X_t>|^2 + ridge * sum_r w_r^2` from `start`.

    Each sweep starts from an extrapolated point and a Gauss-Newton step, and is undone if the
    loss rises. The solver stops when a sweep lowers the loss by less than a share `tol` and moves
    the coefficient by less than a share `sqrt(tol)`.

    There is no intercept. Rows of zeros change nothing, so samples of several lengths can share
    a compiled program, and so can ranks: a component whose loadings are all zero stays off.
    """
    problem = prepare(X, Y, sparsity, ridge)
    run = begin(to_iterate(start, problem), problem, max_sweeps)
    return finish(descend(run, problem, tol, max_sweeps), problem)


def begin(start: Iterate, problem: Problem, max_sweeps: int) -> Run:
    """A run of no sweeps."""
    loss = penalised_loss(start, all_series(problem.X, start.predictor), problem)
    history = jnp.full(max_sweeps + 1, loss)
    return Run(start, loss, history, jnp.zeros((), jnp.int32), jnp.zeros((), bool))


def descend(run: Run, problem: Problem, tol: ArrayLike, limit: ArrayLike) -> Run:
    """Continue `run` until it converges or has `limit` sweeps in all."""
    negligible = jnp.finfo(run.loss.dtype).eps * jnp.sum(problem.Y**2)

    def unfinished(state: tuple[Run, Iterate, Array]) -> Array:
        run = state[0]
        return ~run.converged & jnp.isfinite(run.loss) & (run.sweeps < limit)

    def advance(state: tuple[Run, Iterate, Array]) -> tuple[Run, Iterate, Array]:
        # `streak` counts the sweeps accepted in a row: at 0 the next is plain, then ever bolder.
        run, previous, streak = state
        trial = extrapolate(run.iterate, previous, jnp.maximum(streak - 2, 0) / (streak + 1))
        projection = project(trial.response, problem.Y)
        # A long run is in a swamp between components, where Gauss-Newton seldom repays its cost.
        joint = (streak > 0) & ((run.sweeps < _EARLY_SWEEPS) | (run.sweeps % 4 == 0))
        trial = jax.lax.cond(joint, gauss_newton, lambda same, *_: same, trial, projection, problem)
        trial, F = predictor_step(trial, projection, problem)
        trial = response_step(trial, F, problem)
        loss = penalised_loss(trial, F, problem)

        accepted = loss < run.loss
        step = _relative_step(trial, run.iterate)
        settled = (run.loss - loss <= tol * loss) & (step <= tol)
        # On noiseless data the loss can fall by a steady share for ever.
        settled |= (loss <= negligible) & (step <= tol * tol)
        # Only rounding error stops a plain sweep from descending.
        converged = jnp.where(accepted, settled & (joint | (streak == 0)), streak == 0)
        loss = jnp.where(accepted | (streak == 0) & jnp.isnan(loss), loss, run.loss)
        history = jnp.where(jnp.arange(len(run.history)) > run.sweeps, loss, run.history)
        moved = Run(choose(accepted, trial, run.iterate), loss, history, run.sweeps + 1, converged)
        return moved, run.iterate, jnp.where(accepted, streak + 1, 0)

    return jax.lax.while_loop(unfinished, advance, (run, run.iterate, jnp.ones_like(run.loss)))[0]


def finish(run: Run, problem: Problem) -> Solution:
    """The `Solution` that `run` has reached."""
    status = jnp.where(run.converged, Status.CONVERGED, Status.MAX_SWEEPS)
    status = jnp.where(jnp.isfinite(run.loss), status, Status.NOT_FINITE)
    return Solution(
        canonical(to_cp(run.iterate, problem)), run.loss, run.history, run.sweeps, status
    )


def _relative_step(a: Iterate, b: Iterate) -> Array:
    """The squared step in the weights and weighted loadings, over the squared weights."""
    turns = jnp.sum((a.response - b.response) ** 2, axis=(0, 2))
    turns += jnp.sum((a.predictor - b.predictor) ** 2, axis=(0, 2))
    size = jnp.sum(a.weights**2)
    return jnp.sum((a.weights - b.weights) ** 2 + a.weights**2 * turns) / jnp.where(
        size > 0, size, 1
    )
