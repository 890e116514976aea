"""The paper's model from a given start: its single blocks, a sweep, and the whole descent.

All go through the same updates as `fit`. A `constraints` argument maps the place of a mode in
`coef.factors` to a `Constraint`, or to a list of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.constraints import Constraint
from cpjax.core.contractions import all_series
from cpjax.core.cp import CP
from cpjax.core.descent import Descent, Goal, begin, descend
from cpjax.core.envelope import refuse_derivative
from cpjax.core.implicit import differentiable
from cpjax.core.iterate import Constraints, Iterate, SparsityOrConstraints, by_mode
from cpjax.core.meshes import pooled_by_device, within_shards
from cpjax.core.plain import PlainObjective, as_given
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity
from cpjax.core.updates import predictor_step, response_step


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


@functools.partial(jax.jit, static_argnames="mode")
@within_shards
@full_precision
def update_mode(
    coef: CP,
    X: Array,
    Y: Array,
    mode: int,
    constraint: Constraint | None = None,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
    ridge: ArrayLike = 0.0,
) -> CP:
    """One block of Algorithm 1: least squares for the weights and the loadings of one mode.

    Args:
        coef: The present estimate.
        X: Shape `(T, q...)`.
        Y: Shape `(T, p...)`.
        mode: Its place in `coef.factors`. It is static.
        constraint: On that mode.
        sparsity: As in `fit`.
        constraints: Those of the whole model. Another mode's penalty acts here as a ridge.
        ridge: As in `fit`.
    """
    count, order = len(coef.factors), Y.ndim - 1
    if not -count <= mode < count:
        raise ValueError(f"mode is {mode}: pass a place in coef.factors, from 0 to {count - 1}.")
    listed = by_mode(sparsity, None if constraint is None else {mode: constraint}, count)
    objective, point = _posed(coef, X, Y, listed, constraints, ridge)
    if mode % count < order:
        return objective.limits.to_cp(_response(point, objective, mode % count))
    return objective.limits.to_cp(_predictor(point, objective, mode % count - order))


@jax.jit
@within_shards
@full_precision
def update_response(
    coef: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
    ridge: ArrayLike = 0.0,
) -> CP:
    """Step 1: least squares for the weights and the loadings of each response mode in turn.

    A free mode is solved for all components at once, and a constrained one component by
    component. A scalar response has nothing to update.
    """
    objective, point = _posed(coef, X, Y, sparsity, constraints, ridge)
    return objective.limits.to_cp(_response(point, objective))


@jax.jit
@within_shards
@full_precision
def update_predictor(
    coef: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
    ridge: ArrayLike = 0.0,
) -> CP:
    """Step 2: least squares for the weight and one predictor loading at a time.

    Modes are taken in turn, and components in turn within each.
    """
    objective, point = _posed(coef, X, Y, sparsity, constraints, ridge)
    return objective.limits.to_cp(_predictor(point, objective))


@jax.jit
@within_shards
@full_precision
def sweep(
    coef: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
    ridge: ArrayLike = 0.0,
) -> CP:
    """One sweep of Algorithm 1: `update_predictor`, then `update_response`."""
    objective, point = _posed(coef, X, Y, sparsity, constraints, ridge)
    return objective.limits.to_cp(objective.sweep(point, None)[0])


@functools.partial(jax.jit, static_argnames="max_sweeps")
@within_shards
@full_precision
def solve(
    start: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    constraints: Constraints = None,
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

    Derivatives in `X`, `Y` and the penalties are those of the minimum, with its zeros held.
    """
    objective, point = _posed(start, X, Y, sparsity, constraints, ridge)
    point, fixed, tol = jax.lax.stop_gradient((point, objective, tol))
    descent = begin(point, fixed, max_sweeps + 1)
    goal = Goal(fixed, jnp.asarray(tol).astype(descent.loss.dtype), jnp.int32(max_sweeps))
    return solution(pooled_by_device(lambda given: descend(*given), (descent, goal)), objective)


def solution(descent: Descent[Iterate], objective: PlainObjective) -> Solution:
    """What `descent` has reached, with its derivatives in `objective`."""
    limits = objective.limits
    for side in limits[:2]:
        for constraint in side.constrained.values():
            if not constraint.main.differentiable:
                message = f"A fit under {type(constraint.main).__name__} has no derivative."
                objective = refuse_derivative(objective, f"{message} Take differences instead.")
    point, loss = differentiable(descent.point, descent.loss, objective)
    coef = limits.canonical(limits.to_cp(point))
    return Solution(coef, loss, descent.history, descent.sweeps, descent.status)


def _posed(
    coef: CP,
    X: Array,
    Y: Array,
    sparsity: SparsityOrConstraints,
    constraints: Constraints,
    ridge: ArrayLike,
) -> tuple[PlainObjective, Iterate]:
    objective = as_given(X, Y, by_mode(sparsity, constraints, len(coef.factors)), ridge)
    return objective, objective.start_at(coef)


def _response(point: Iterate, objective: PlainObjective, only: int | None = None) -> Iterate:
    F = all_series(objective.X, point.predictor)
    return response_step(point, F, objective.Y, objective.limits, only)


def _predictor(point: Iterate, objective: PlainObjective, only: int | None = None) -> Iterate:
    return predictor_step(point, objective.projection(point), objective.limits, only)[0]
