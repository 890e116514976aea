"""Own lags and mode terms, refitted to what the other terms leave, jointly with the regressors.

Both are linear, so both use conjugate gradients. Where the weights do not couple the series, own
lags are exact after one step. Each move of the mode terms takes along the move of the own lags
that best makes up for it, since a series and its neighbours are close to collinear.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import ModeLags, OwnLags, flatten, total
from cpjax.core.terms.small import by_row, inverses, ratio, times


class _Move(NamedTuple):
    """A change of the terms, and the change of the fitted values net of the regressors."""

    terms: Terms
    fitted: Array


def own_grams(problem: Problem) -> tuple[Array, Array]:
    """Each series' Gram matrix of its lags net of the regressors, and its mean square."""
    weights, count = problem.weights.uncoupled(), len(problem.spec.lags)

    def products(index: Array) -> Array:
        return _lag_products(weights.weigh(problem.net(problem.pad(problem.lag(index)))), problem)

    grams = jax.lax.map(products, jnp.arange(count)).reshape(count, count, -1).transpose(2, 0, 1)
    grams = (grams + grams.swapaxes(1, 2)) / 2
    counted = problem.pad(jnp.ones_like(problem.past[0])) * by_row(weights.rows, problem.target)
    rows = jnp.sum(flatten(weights.mask(counted)), axis=0)
    scale = ratio(jnp.trace(grams, axis1=1, axis2=2) / count, rows)
    # A series that the regressors explain has only rounding error left for its lags to fit.
    whole = (weights.cells * problem.panel.spread).ravel()
    usable = (scale > 64 * jnp.finfo(scale.dtype).eps * whole) & problem.panel.active.ravel()
    scale = jnp.where(usable, scale, 0).reshape(weights.cells.shape)
    return jnp.where(usable[:, None, None], grams, 0), scale


def mode_grams(problem: Problem) -> tuple[Array, ...]:
    """Each mode's Gram matrix of its lags, as if no response were missing."""
    weights = problem.weights
    lags = jnp.stack([problem.net(problem.pad(x)) for x in problem.past[: problem.spec.mode_lags]])

    def of_mode(mode: int) -> Array:
        weighed = jax.vmap(lambda x: weights.across(x, skip=mode) * by_row(weights.rows, x))(lags)
        size = len(lags) * lags.shape[mode + 2]
        left, right = (jnp.moveaxis(x, mode + 2, 1).reshape(size, -1) for x in (weighed, lags))
        return left @ right.T

    return tuple(of_mode(mode) for mode in range(weights.cells.ndim))


def own_ridge(problem: Problem, penalties: Penalties) -> Array:
    """The factor of each series' squared distance from the pooled coefficients."""
    scale = jnp.zeros_like(problem.panel.spread) if problem.own_scale is None else problem.own_scale
    # Beyond this the series are pooled to half the digits, and the rest would be lost.
    most = problem.rows * jnp.finfo(scale.dtype).eps ** -0.5
    return jnp.minimum(strength(penalties.own, scale), most) * scale


def penalty(terms: Terms, problem: Problem, penalties: Penalties) -> Array:
    """What own lags and mode terms add to the loss."""
    value = jnp.zeros((), problem.target.dtype)
    if terms.own is not None:
        ridge = own_ridge(problem, penalties)[None]
        value += jnp.sum(ridge * _unpooled(terms.own.coef, ridge) ** 2)
    if terms.modes is not None:
        squares = total([jnp.sum(matrices**2) for matrices in terms.modes.matrices])
        value += strength(penalties.modes, value) * squares
    return value


def refit_own(
    terms: Terms, E: Array, problem: Problem, penalties: Penalties, steps: int
) -> tuple[Terms, Array]:
    """Own lags by this many steps, and the residuals that `E` becomes."""
    solve = _own_solver(problem, penalties)

    def propose(current: Terms, weighed: Array) -> _Move:
        pull = _pull(current, problem, penalties).own
        assert pull is not None
        return _move(Terms(None, own=solve(_lag_products(weighed, problem) - pull.coef)), problem)

    found, E = _conjugate(Terms(None, own=terms.own), E, problem, penalties, propose, steps)
    return terms._replace(own=found.own), E


def refit_modes(
    terms: Terms, E: Array, problem: Problem, penalties: Penalties, steps: int
) -> tuple[Terms, Array]:
    """Mode terms by this many steps, with own lags following, and the residuals after."""
    solvers = [_mode_solver(problem, penalties, mode) for mode in range(E.ndim - 1)]
    solve_own = _own_solver(problem, penalties) if terms.own is not None else None

    def propose(current: Terms, weighed: Array) -> _Move:
        pull = _pull(current, problem, penalties).modes
        assert pull is not None
        directions = []
        for mode, solve in enumerate(solvers):
            axes = [axis for axis in range(E.ndim) if axis != mode + 1]
            past = problem.past[: problem.spec.mode_lags]
            slopes = [jnp.tensordot(weighed[: problem.rows], x, axes=(axes, axes)) for x in past]
            directions.append(solve(jnp.stack(slopes) - pull.matrices[mode]))
        move = _move(Terms(None, modes=ModeLags(tuple(directions))), problem)
        if solve_own is None:
            return move
        own = solve_own(-_lag_products(problem.weights.uncoupled().weigh(move.fitted), problem))
        fitted = move.fitted + _move(Terms(None, own=own), problem).fitted
        return _Move(move.terms._replace(own=own), fitted)

    start = Terms(None, own=terms.own, modes=terms.modes)
    found, E = _conjugate(start, E, problem, penalties, propose, steps)
    return terms._replace(own=found.own, modes=found.modes), E


def _conjugate(
    terms: Terms,
    E: Array,
    problem: Problem,
    penalties: Penalties,
    propose: Callable[[Terms, Array], _Move],
    steps: int,
) -> tuple[Terms, Array]:
    """Exact line searches along proposed moves, each made conjugate to the one before."""

    def product(a: _Move, b: _Move, weighed_b: Array) -> Array:
        pairs = zip(
            *map(jax.tree.leaves, (a.terms, _pull(b.terms, problem, penalties))), strict=True
        )
        return jnp.sum(a.fitted * weighed_b) + total([jnp.sum(x * y) for x, y in pairs])

    def advance(
        _: Array | int, state: tuple[_Move, _Move | None, Array]
    ) -> tuple[_Move, _Move | None, Array]:
        # The current point is held as a move from zero, with minus the residuals as its fit.
        point, last, weighed_last = state
        weighed = problem.weights.weigh(point.fitted)
        move = propose(point.terms, -weighed)
        if last is not None:
            overlap = ratio(product(move, last, weighed_last), product(last, last, weighed_last))
            move = jax.tree.map(lambda new, old: new - overlap * old, move, last)
        weighed_move = problem.weights.weigh(move.fitted)
        length = -ratio(product(move, point, weighed), product(move, move, weighed_move))
        return jax.tree.map(lambda x, step: x + length * step, point, move), move, weighed_move

    point = _Move(terms, -E)
    if steps == 1:
        point = advance(0, (point, None, E))[0]
    else:
        rest = jax.tree.map(jnp.zeros_like, point)
        point = jax.lax.fori_loop(0, steps, advance, (point, rest, rest.fitted))[0]
    return point.terms, -point.fitted


def _move(terms: Terms, problem: Problem) -> _Move:
    return _Move(terms, problem.net(problem.pad(terms.apply_lags(problem.past))))


def _pull(terms: Terms, problem: Problem, penalties: Penalties) -> Terms:
    """Half the gradient of `penalty`."""
    ridge = strength(penalties.modes, problem.target)
    pull = Terms(None, modes=jax.tree.map(lambda matrices: ridge * matrices, terms.modes))
    if terms.own is None:
        return pull
    ridges = own_ridge(problem, penalties)[None]
    return pull._replace(own=OwnLags(ridges * _unpooled(terms.own.coef, ridges)))


def _unpooled(coef: Array, ridge: Array) -> Array:
    return coef - by_row(ratio(jnp.sum(flatten(coef * ridge), axis=1), jnp.sum(ridge)), coef)


def _lag_products(weighed: Array, problem: Problem) -> Array:
    """`sum_t weighed_t * Y_(t-l)` for each lag, shape `(L, p...)`."""
    rows = weighed[: problem.rows]
    indices = jnp.arange(len(problem.spec.lags))
    return jax.lax.map(lambda index: jnp.sum(rows * problem.lag(index), axis=0), indices)


def _own_solver(problem: Problem, penalties: Penalties) -> Callable[[Array], OwnLags]:
    """The Newton step of the series and of their pooled coefficients at once."""
    assert problem.own_grams is not None
    used = allowed(penalties.own_lags, len(problem.spec.lags))
    ridge = own_ridge(problem, penalties).reshape(-1, 1, 1)
    grams = jnp.where((used[:, None] & used[None])[None], problem.own_grams, 0)
    inverse = inverses(grams + ridge * jnp.diag(used.astype(grams.dtype))[None])
    pooled = jnp.tensordot(ridge * inverse, grams, axes=((0, 2), (0, 1)))
    pooled_inverse = inverses((pooled + pooled.T)[None] / 2)

    def solve(slope: Array) -> OwnLags:
        alone = times(inverse, flatten(slope).T)
        together = times(pooled_inverse, jnp.sum(ridge[:, 0] * alone, axis=0, keepdims=True))
        return OwnLags((alone + times(inverse, ridge[:, 0] * together)).T.reshape(slope.shape))

    return solve


def _mode_solver(problem: Problem, penalties: Penalties, mode: int) -> Callable[[Array], Array]:
    """The Newton step of one mode's matrices if there were no gaps, off their diagonals."""
    lags, left = problem.spec.mode_lags, problem.weights.of_mode(mode)
    dim, used = len(left.values), allowed(penalties.mode_lags, lags)
    free = used[:, None, None] & ~jnp.eye(dim, dtype=bool)[None]
    inside = jnp.repeat(used, dim)
    values, basis = linalg.eigh(
        jnp.where(inside[:, None] & inside[None], problem.mode_grams[mode], 0)
    )
    values = jnp.maximum(values, len(values) * jnp.finfo(values.dtype).eps * values[-1])
    curvature = jnp.outer(left.values, values) + strength(penalties.modes, values)

    def solve(slope: Array) -> Array:
        rotated = left.rotate(jnp.where(free, slope, 0).swapaxes(0, 1).reshape(dim, -1)) @ basis
        step = left.unrotate(ratio(rotated, curvature)) @ basis.T
        return jnp.where(free, step.reshape(dim, lags, dim).swapaxes(0, 1), 0)

    return solve
