"""Tucker regression: gradient descent on the subspaces, with the core solved exactly.

Solving for the core at every step removes the ill-conditioning that strong factors give plain
gradient descent. The steps are those of optax's L-BFGS, scaled by each mode's curvature.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from cpjax.baselines.pure import least_squares
from cpjax.baselines.pure.centring import centre
from cpjax.baselines.pure.coefficients import Estimate, TuckerCoef, project
from cpjax.core import linalg
from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.models.arrays import Values, flatten, mode_products

Factors = tuple[Array, ...]

_STEPS_PER_ROUND = 30


@functools.partial(jax.jit, static_argnames="ranks")
@full_precision
def tucker(
    X: Array,
    Y: Array,
    ranks: tuple[int, ...],
    *,
    ridge: ArrayLike = 0.0,
    init: CP | TuckerCoef | None = None,
    intercept: ArrayLike = True,
    rows: Array | None = None,
    tol: ArrayLike = 1e-6,
    max_steps: Array | int = 1000,
) -> Estimate:
    """Minimise the summed squared error plus `ridge * |B|_F^2`, with these Tucker ranks.

    Args:
        X: Shape `(T, q...)`.
        Y: Shape `(T, p...)`.
        ranks: One for each mode: the response's, then the predictor's.
        ridge: The penalty.
        init: A coefficient whose leading subspaces to start from. A CP fit is the best start
            that we know. By default, the leading subspaces of `Y` and of a ridge estimate.
        intercept: Whether to fit one.
        rows: A boolean mask of the rows to use.
        tol: Stop once a step's relative gain, both expected and achieved, is below this.
        max_steps: The most evaluations of the gradient.
    """
    data = centre(X, Y, intercept, rows)
    shape = Y.shape[1:] + X.shape[1:]
    if len(ranks) != len(shape) or not all(1 <= r <= d for r, d in zip(ranks, shape, strict=True)):
        raise ValueError(
            f"ranks is {ranks}, and the coefficient has shape {shape}: pass one rank for each "
            "mode, from 1 to its size."
        )
    if init is not None and tuple(len(factor) for factor in init.factors) != shape:
        raise ValueError(f"init has other modes than the coefficient's: pass one of shape {shape}.")
    ridge = jnp.asarray(ridge, data.X.dtype)
    factors = _start(data.X, data.Y, ranks, ridge, init)

    def again(state: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        factors, steps, _ = state
        limit = jnp.minimum(_STEPS_PER_ROUND, max_steps - steps)
        factors, taken, converged = _descend(factors, data.X, data.Y, ridge, tol, limit)
        return factors, steps + taken, converged

    factors, steps, converged = jax.lax.while_loop(
        lambda state: ~state[2] & (state[1] < max_steps),
        again,
        (factors, jnp.int32(0), jnp.zeros((), bool)),
    )
    F, W = _project(factors, data.X, data.Y)
    core = _regress(F, W, ridge)
    coef = TuckerCoef(core.T.reshape(ranks), factors)
    loss = data.squared_error(coef) + ridge * jnp.sum(core**2)
    return data.estimate(coef, loss, steps, converged)


class _Search(NamedTuple):
    point: Array
    loss: Array
    slope: Array
    direction: Array
    length: Array
    memory: optax.OptState
    steps: Array
    converged: Array


def _descend(
    factors: Factors, X: Array, Y: Array, ridge: Array, tol: ArrayLike, limit: Array
) -> tuple[Factors, Array, Array]:
    """One round of L-BFGS with backtracking, in coordinates fitted to the current factors."""
    scales = _inverse_root_curvatures(factors, X, Y, ridge)
    origin, unravel = ravel_pytree(tuple(map(jnp.zeros_like, factors)))
    optimizer = optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False)

    def move(point: Array) -> Factors:
        moves = zip(factors, unravel(point), scales, strict=True)
        return tuple(_orthonormalize(factor + step @ scale) for factor, step, scale in moves)

    def step(now: _Search) -> _Search:
        point = now.point - now.length * now.direction
        moved, pull_back = jax.vjp(move, point)
        loss, gradients = _profile(moved, X, Y, ridge)
        (gradient,) = pull_back(gradients)
        direction, memory = optimizer.update(gradient, now.memory, point)
        slope, small = gradient @ direction, tol * loss + floor
        converged = (now.loss - loss <= small) & (jnp.abs(slope) <= small)
        length = jnp.ones_like(loss)
        accepted = _Search(point, loss, slope, direction, length, memory, now.steps + 1, converged)
        # A step too short to matter that still fails has met the rounding error of the loss.
        stuck = now.length * now.slope <= 1e-3 * (tol * now.loss + floor)
        shortened = now._replace(length=now.length / 3, steps=now.steps + 1, converged=stuck)
        good = loss <= now.loss - 1e-4 * now.length * now.slope
        return jax.tree.map(functools.partial(jnp.where, good), accepted, shortened)

    floor = jnp.finfo(Y.dtype).eps ** 2 * 100 * jnp.sum(Y**2)
    zero, no = jnp.zeros((), Y.dtype), jnp.zeros((), bool)
    first = _Search(
        origin, zero + jnp.inf, zero, origin, zero, optimizer.init(origin), jnp.int32(0), no
    )
    # A negative slope means that L-BFGS has met negative curvature, so the round ends.
    last = jax.lax.while_loop(
        lambda now: ~now.converged & (now.steps < limit) & (now.slope >= 0), step, first
    )
    return move(last.point), last.steps, last.converged


def _profile(factors: Factors, X: Array, Y: Array, ridge: Array) -> tuple[Array, Factors]:
    """The objective at the best core, and its gradient across each subspace."""
    (F, W), pull_back = jax.vjp(lambda factors: _project(factors, X, Y), factors)
    core = _regress(F, W, ridge)
    fitted = F @ core
    residual = W - fitted
    response = factors[: Y.ndim - 1]
    small = fitted.reshape(len(Y), *(u.shape[1] for u in response))
    loss = jnp.sum((Y - mode_products(small, response)) ** 2) + ridge * jnp.sum(core**2)
    # The core is optimal, so its own change adds nothing to the gradient.
    (gradients,) = pull_back((-2 * residual @ core.T, -2 * fitted))
    return loss, tuple(g - u @ (u.T @ g) for g, u in zip(gradients, factors, strict=True))


def _project(factors: Factors, X: Array, Y: Array) -> tuple[Array, Array]:
    order = Y.ndim - 1
    return flatten(project(X, factors[order:])), flatten(project(Y, factors[:order]))


def _regress(F: Array, W: Array, ridge: Array) -> Array:
    """Ridge regression by QR: the normal equations lose the weak series beside strong factors."""
    Q, R = linalg.qr(jnp.vstack([F, jnp.sqrt(ridge) * jnp.eye(F.shape[1], dtype=F.dtype)]))
    right, pivots = Q[: len(F)].T @ W, jnp.abs(jnp.diagonal(R))
    rounding = 20 * jnp.finfo(F.dtype).eps
    return jax.lax.cond(
        jnp.min(pivots) > rounding * jnp.linalg.norm(R),
        lambda: linalg.solve_triangular(R, right, lower=False),
        lambda: linalg.pinv(R, rtol=float(rounding)) @ right,
    )


def _inverse_root_curvatures(factors: Factors, X: Array, Y: Array, ridge: Array) -> Factors:
    """For each mode, an `(r, r)` matrix that makes the Gauss-Newton Hessian about the identity."""
    order, ranks = Y.ndim - 1, [factor.shape[1] for factor in factors]
    F, W = _project(factors, X, Y)
    core = _regress(F, W, ridge)
    # Only the part of X that the current factor series leave unexplained can move the fit.
    spare = jnp.sum((flatten(X) - F @ _regress(F, flatten(X), ridge)) ** 2) / X[0].size + ridge
    fitted = (F @ core).T.reshape(*ranks[:order], -1)
    scales = []
    for mode in range(len(factors)):
        source = fitted if mode < order else jnp.sqrt(spare) * core.T.reshape(ranks)
        values, vectors = linalg.eigh(2 * _mode_gram(source, mode))
        values = jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1])
        scales.append(vectors.T * jnp.where(values > 0, values**-0.5, 0)[:, None])
    return tuple(scales)


def _orthonormalize(factor: Array) -> Array:
    """An orthonormal basis. The loss ignores the choice, so no gradient flows through it."""
    fixed = jax.lax.stop_gradient(factor)
    basis, triangle = linalg.qr(fixed)
    change = linalg.solve_triangular(triangle.T, (factor - fixed).T, lower=True).T
    return basis + change


def _start(
    X: Array, Y: Array, ranks: Sequence[int], ridge: Array, init: CP | TuckerCoef | None
) -> Factors:
    def leading(gram: Array, mode: int) -> Array:
        return linalg.eigh(gram.astype(X.dtype))[1][:, ::-1][:, : ranks[mode]]

    if init is not None:
        return tuple(leading(u @ u.T, mode) for mode, u in enumerate(_spans(init)))
    order = Y.ndim - 1
    response = [leading(_mode_gram(Y, mode + 1), mode) for mode in range(order)]
    penalty = ridge + jnp.sum(X**2) / X[0].size
    rough = least_squares.ridge(X, project(Y, response), penalty, intercept=False).coef.to_dense()
    return (*response, *(leading(_mode_gram(rough, d), d) for d in range(order, len(ranks))))


def _spans(init: CP | TuckerCoef) -> list[Array]:
    """Each mode's loadings, scaled so that the weightier ones lead."""
    if isinstance(init, CP):
        return [factor * jnp.sqrt(jnp.abs(init.weights))[None] for factor in init.factors]
    sizes = [jnp.diagonal(_mode_gram(init.core, d)) ** 0.25 for d in range(init.core.ndim)]
    return [factor * size[None] for factor, size in zip(init.factors, sizes, strict=True)]


def _mode_gram(tensor: Values, mode: int) -> Array:
    unfolded = flatten(jnp.moveaxis(tensor, mode, 0))
    return unfolded @ unfolded.T
