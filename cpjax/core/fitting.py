"""A fit of any model from its request to its result, as one program or in parts."""

import functools
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import stages
from cpjax.core.descent import Descent, begin, unmoved
from cpjax.core.meshes import pooled_by_device, within_shards
from cpjax.core.precision import full_precision
from cpjax.core.settling import Adaptive, Run, first_refreshes
from cpjax.core.start_stages import first_state
from cpjax.core.starts.lasso import lasso_start
from cpjax.core.starts.random import random_start
from cpjax.core.state import FitInputs, FitState, Position, Searchable, Stage, objective_of

_Stopping = tuple[ArrayLike, ArrayLike]  # The tolerance, and the most sweeps.


class Conclusion(Protocol):
    """What turns a descent into a result in the caller's terms. It is a pytree."""

    def result(self, descent: Descent, objective: Any) -> tuple:
        """The fit's result, from the objective that came with this conclusion."""


class Estimand(Protocol):
    """A model with its data and any start. It is a pytree."""

    def pose(self, rank: int) -> tuple[Searchable, object, Conclusion]:
        """The objective, the start or else a point of zeros, and the `Conclusion`."""


class FitRequest(NamedTuple):
    """The traced arguments of a fit."""

    key: Array
    estimand: Estimand
    tol: ArrayLike
    max_sweeps: ArrayLike


class FitForm(NamedTuple):
    """The static arguments of a fit."""

    rank: int
    start: str  # "automatic", "lasso", "random" or "given".
    longest: int  # The sweeps that the history has room for.


def form_of(init: object, rank: int, longest: int) -> FitForm:
    """The form of a fit whose `init` is `None`, the name of a start, or a start."""
    if isinstance(init, str) and init not in ("lasso", "random"):
        raise ValueError(f'init is {init!r}: pass None, "lasso", "random" or a CP.')
    start = "automatic" if init is None else init if isinstance(init, str) else "given"
    return FitForm(rank, start if rank or start == "given" else "random", longest)


@functools.partial(jax.jit, static_argnames="form")
@within_shards
@full_precision
def fit_whole(request: FitRequest, form: FitForm) -> tuple:
    """The fit as one program."""
    objective, point, conclusion = request.estimand.pose(form.rank)
    # The path to a minimum has no part in its derivatives, which the conclusion attaches.
    fixed = jax.lax.stop_gradient(
        (request.key, (request.tol, request.max_sweeps), objective, point)
    )
    run = pooled_by_device(functools.partial(_search, form=form), fixed)
    return conclude(run, None if objective.is_adaptive else objective, conclusion)


@full_precision
def set_up(request: FitRequest, form: FitForm) -> tuple[FitState, FitInputs, Conclusion]:
    """What the stages of a fit begin with, and what `conclude` needs."""
    objective, point, conclusion = request.estimand.pose(form.rank)
    return (*_first_state(request.key, request[2:], objective, point, form), conclusion)


@full_precision
def conclude(run: Run, fixed: Searchable | None, conclusion: Conclusion) -> tuple:
    """The result of a fit that is done."""
    return conclusion.result(run.descent, objective_of(run, fixed))


@full_precision
def _search(given: tuple[Array, _Stopping, Searchable, object], form: FitForm) -> Run:
    return stages.run(*_first_state(*given, form)).run


def _first_state(
    key: Array, stopping: _Stopping, objective: Searchable, point: object, form: FitForm
) -> tuple[FitState, FitInputs]:
    limits, dtype = objective.limits, objective.limits.ridge.dtype
    if form.rank and form.start in ("random", "lasso"):
        if form.start == "random":
            coef = random_start(key, limits.response.dims + limits.predictor.dims, form.rank, dtype)
        else:
            coef = lasso_start(key, *objective.regression(point, True), form.rank)
        point = objective.with_components(point, limits.stacked(coef))
    refreshes, fixed = None, None if objective.is_adaptive else objective
    if fixed is None:
        refreshes = first_refreshes(cast(Adaptive, objective), dtype, warm=form.start == "given")
    if form.start == "automatic":
        run = Run(unmoved(point, jnp.zeros((), dtype), form.longest + 1), refreshes)
        rows, state = first_state(run, objective)
    else:
        run = Run(begin(point, objective, form.longest + 1), refreshes)
        rows, state = None, FitState(Position(Stage.DESCEND, then=Stage.DONE).packed(), run, None)
    tol, most = jnp.asarray(stopping[0]).astype(dtype), jnp.asarray(stopping[1], jnp.int32)
    return state, FitInputs(key, fixed, rows, tol, max_sweeps=most, pause=most)
