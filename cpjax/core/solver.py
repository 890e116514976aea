"""The solver: accelerated sweeps until the loss and the coefficient settle.

`begin` makes a `Run`, `step` takes one sweep, `descend` repeats it, and `finish` reads the result.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.acceleration import extrapolate, gauss_newton
from cpjax.core.arrays import choose, replace
from cpjax.core.batching import anywhere, repeat
from cpjax.core.contractions import all_series
from cpjax.core.cp import CP, canonical
from cpjax.core.implicit import differentiable
from cpjax.core.precision import full_precision
from cpjax.core.problem import Iterate, Problem, penalised_loss, prepare, to_cp, to_iterate
from cpjax.core.sparsity import Sparsity
from cpjax.core.updates import predictor_step, project, response_step

# A longer run is in a swamp between components, where Gauss-Newton seldom repays its cost.
_EARLY_SWEEPS = 24
_LATE_PERIOD = 4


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
            then the last value repeated. It is a record, and is not differentiated.
        sweeps: How many sweeps ran.
        status: A `Status`, as an integer.
    """

    coef: CP
    loss: Array
    history: Array
    sweeps: Array
    status: Array


class Run(NamedTuple):
    """A descent, which can be paused after any sweep and resumed as if it had not been."""

    iterate: Iterate
    previous: Iterate
    streak: Array  # Sweeps accepted in a row: at 0 the next is plain, then ever bolder.
    loss: Array
    negligible: Array  # A loss that is only rounding error.
    history: Array
    sweeps: Array
    converged: Array


class Task(NamedTuple):
    """What a run descends, and how far: to `tol`, or until it has `limit` sweeps in all."""

    problem: Problem
    tol: Array
    limit: Array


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

    Derivatives in `X`, `Y` and `ridge` are those of the minimum, on its support if it is sparse.
    """
    problem = prepare(X, Y, sparsity, ridge)
    start, fixed, tol = jax.lax.stop_gradient((start, problem, tol))
    run = begin(to_iterate(start, fixed), fixed, max_sweeps)
    task = Task(fixed, jnp.asarray(tol).astype(run.loss.dtype), jnp.int32(max_sweeps))
    return finish(descend(run, task), problem)


def begin(start: Iterate, problem: Problem, max_sweeps: int) -> Run:
    """A run of no sweeps."""
    loss = penalised_loss(start, all_series(problem.X, start.predictor), problem)
    negligible = jnp.finfo(loss.dtype).eps * jnp.sum(problem.Y.values**2)
    return run_at(start, loss, max_sweeps)._replace(negligible=negligible)


def run_at(start: Iterate, loss: Array, max_sweeps: int) -> Run:
    """A run of no sweeps whose loss is known."""
    history, sweeps = jnp.full(max_sweeps + 1, loss), jnp.zeros((), jnp.int32)
    one, zero = jnp.ones_like(loss), jnp.zeros_like(loss)
    return Run(start, start, one, loss, zero, history, sweeps, jnp.zeros((), bool))


def step(run: Run, task: Task) -> Run:
    """One sweep from a bolder point, kept only if the loss falls."""
    problem, tol, streak = task.problem, task.tol, run.streak
    trial = extrapolate(run.iterate, run.previous, jnp.maximum(streak - 2, 0) / (streak + 1))
    projection = project(trial.response, problem.Y)
    joint = (streak > 0) & ((run.sweeps < _EARLY_SWEEPS) | (run.sweeps % _LATE_PERIOD == 0))
    trial = _maybe_gauss_newton(joint, trial, projection, problem)
    trial, F = predictor_step(trial, projection, problem)
    trial = response_step(trial, F, problem)
    loss = penalised_loss(trial, F, problem)

    accepted = loss < run.loss
    distance = _relative_step(trial, run.iterate)
    settled = (run.loss - loss <= tol * loss) & (distance <= tol)
    # On noiseless data the loss can fall by a steady share for ever.
    settled |= (loss <= run.negligible) & (distance <= tol * tol)
    loss = jnp.where(accepted | (streak == 0) & jnp.isnan(loss), loss, run.loss)
    return run._replace(
        iterate=choose(accepted, trial, run.iterate),
        previous=run.iterate,
        streak=jnp.where(accepted, streak + 1, 0),
        loss=loss,
        history=replace(run.history, run.sweeps + 1, loss),
        sweeps=run.sweeps + 1,
        # Only rounding error stops a plain sweep from descending.
        converged=jnp.where(accepted, settled & (joint | (streak == 0)), streak == 0),
    )


def unfinished(run: Run, task: Task) -> Array:
    """Whether `run` needs another sweep."""
    return ~run.converged & jnp.isfinite(run.loss) & (run.sweeps < task.limit)


def descend(run: Run, task: Task) -> Run:
    """Sweep until the run is finished."""
    return repeat(unfinished, step, run, task)


def finish(run: Run, problem: Problem) -> Solution:
    """The `Solution` that `run` has reached, with its derivatives in `problem`."""
    status = jnp.where(run.converged, Status.CONVERGED.value, Status.MAX_SWEEPS.value)
    status = jnp.where(jnp.isfinite(run.loss), status, Status.NOT_FINITE.value)
    ran = jnp.arange(len(run.history), dtype=jnp.int32) <= run.sweeps
    history = jnp.where(ran, run.history, run.loss)
    iterate, loss = differentiable(run.iterate, run.loss, problem)
    return Solution(canonical(to_cp(iterate, problem)), loss, history, run.sweeps, status)


def _maybe_gauss_newton(
    wanted: Array, iterate: Iterate, projection: tuple[Array, Array], problem: Problem
) -> Iterate:
    # A `cond` on a batched flag would copy the data into both of its branches.
    def moved() -> Iterate:
        return choose(wanted, gauss_newton(iterate, projection, problem), iterate)

    return jax.lax.cond(anywhere(wanted), moved, lambda: iterate)


def _relative_step(a: Iterate, b: Iterate) -> Array:
    """The squared step in the weights and weighted loadings, over the squared weights."""
    turns = jnp.sum((a.response - b.response) ** 2, axis=(0, 2))
    turns += jnp.sum((a.predictor - b.predictor) ** 2, axis=(0, 2))
    size = jnp.sum(a.weights**2)
    moved = jnp.sum((a.weights - b.weights) ** 2 + a.weights**2 * turns)
    return moved / jnp.where(size > 0, size, 1)
