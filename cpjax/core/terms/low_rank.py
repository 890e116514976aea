"""The block updates of the CP term under weights, fitted to what the other terms leave.

They are those of Algorithm 1 with a Gram matrix for each row and each series, since a gap gives
each its own. Designs are net of the regressors, which thereby move with the loadings.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import replace
from cpjax.core.contractions import all_series, design, series
from cpjax.core.cp import CP, gram, khatri_rao, largest, normalize, stack, unstack
from cpjax.core.least_squares import regress, regress_sparse
from cpjax.core.sparsity import sparsity_levels
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import flatten
from cpjax.core.terms.small import inverses, ratio, times
from cpjax.core.terms.weights import Spectrum

Regression = Callable[[Array, Array, Array], Array]


def refit_predictor(
    coef: CP, E: Array, problem: Problem, penalties: Penalties, newton: Array | None = None
) -> tuple[CP, Array, Array]:
    """Weighted least squares for the weight and one predictor loading at a time.

    Where `newton` is true, a Gauss-Newton step over all the predictor modes of each component
    comes first. It may raise the loss.

    Returns:
        The term, the residuals that `E` becomes, and the factor series, shape `(R, n + k)`.
    """
    order, dims = E.ndim - 1, problem.view.dims
    A = _outer(coef.factors[:order], coef.weights).T
    overlaps = problem.weights.row_grams(A.reshape(coef.rank, *E.shape[1:])).transpose(1, 2, 0)
    ridge, levels = strength(penalties.ridge, E), _levels(penalties, coef.shape)[order:]
    weights, loadings = coef.weights, stack(coef.factors[order:])
    before = weights[:, None] * problem.columns.net_rows(all_series(problem.view, loadings))
    # The slope of the loss in the weighted factor series G is `projected - overlaps @ G`.
    projected = (flatten(problem.weights.weigh(E)) @ A.T).T + jnp.sum(overlaps * before[None], 1)
    backfit = functools.partial(_backfit, projected=projected, overlaps=overlaps)
    dense = all(level is None for level in levels)

    def designs(loadings: Array, mode: Array) -> Array:
        Z = problem.columns.net_rows(design(problem.view, loadings, mode))
        return jnp.where(_usable(problem, penalties, Z.shape[1])[mode][None, :, None], Z, 0)

    def jointly() -> tuple[Array, Array]:
        Z = jax.lax.map(functools.partial(designs, loadings), jnp.arange(len(dims)))
        Z = Z if dense else jnp.where(loadings[..., None] != 0, Z, 0)
        return _gauss_newton(weights, loadings, Z, dims, ridge, backfit)

    def update(mode: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, loadings, _ = state
        solve: Regression = functools.partial(regress, ridge=ridge)
        if not dense:
            counts = [dim if s is None else s for s, dim in zip(levels, dims, strict=True)]
            solve = functools.partial(regress_sparse, ridge=ridge, level=jnp.asarray(counts)[mode])
        Z = designs(loadings, mode)
        unit, weights = normalize(
            backfit(solve, Z, weights[:, None] * loadings[mode]), loadings[mode], axis=1
        )
        return weights, replace(loadings, mode, unit), series(Z, unit)

    start = weights, loadings
    if newton is not None and len(dims) > 1:
        start = jax.lax.cond(newton, jointly, lambda: (weights, loadings))
    weights, loadings, F = jax.lax.fori_loop(0, len(dims), update, (*start, before))
    E = E - ((weights[:, None] * F - before).T @ A).reshape(E.shape)
    return CP(weights, coef.factors[:order] + unstack(loadings, dims)), E, F


def refit_response(coef: CP, E: Array, F: Array, problem: Problem, penalties: Penalties) -> CP:
    """Weighted least squares for the weights and the loadings of each response mode in turn.

    A dense mode is solved for all components at once, and a sparse one component by component.
    """
    metric, shape, rank = problem.weights, E.shape[1:], coef.rank
    ridge, levels = strength(penalties.ridge, E), _levels(penalties, coef.shape)
    weights, factors = coef.weights, list(coef.factors[: len(shape)])
    grams = metric.series_grams(F.T)

    def push(factors: Sequence[Array], weights: Array) -> Array:
        A = times(grams, _outer(factors, weights) * weights[None])
        return metric.across(A.T.reshape(rank, *shape))

    moments = jnp.tensordot(F, metric.weigh(E), axes=1) + push(factors, weights)
    for mode, dim in enumerate(shape):
        others = tuple(axis for axis in range(len(shape)) if axis != mode)
        flat = [jnp.ones_like(f) if d == mode else f for d, f in enumerate(factors)]
        rest = _outer(flat, weights).reshape(*shape, rank)
        scaled = factors[mode] * weights[None]
        slope = jnp.sum(jnp.moveaxis(moments - push(factors, weights), 0, -1) * rest, axis=others)
        slope -= ridge * scaled
        if metric.spectra:
            left, normal = metric.spectra[mode], grams
            for d in others:
                normal = (
                    normal * gram([factors[d]], [metric.spectra[d].power(1) @ factors[d]])[None]
                )
        else:
            left = Spectrum(jnp.ones(dim, E.dtype))
            each = (metric.cells.reshape(-1, 1, 1) * grams).reshape(*shape, rank, rank)
            normal = jnp.sum(each * rest[..., None] * rest[..., None, :], axis=others)
        level = levels[mode]
        if level is None:
            scaled = _dense_rows(scaled, slope, normal, left, ridge)
        else:
            scaled = _sparse_rows(scaled, slope, normal, left, ridge, level)
        factors[mode], weights = normalize(scaled, factors[mode])
    return CP(weights, (*factors, *coef.factors[len(shape) :]))


def feasible(coef: CP, problem: Problem, penalties: Penalties) -> CP:
    """`coef` with unit loadings, cut down to its sparsity levels and its allowed lags."""
    order, dtype = problem.target.ndim - 1, problem.target.dtype
    weights = jnp.asarray(coef.weights, dtype)
    factors: list[Array] = []
    usable = _usable(problem, penalties, max(problem.view.dims))
    for mode, level in enumerate(_levels(penalties, coef.shape)):
        factor = jnp.asarray(coef.factors[mode], dtype)
        kept = factor
        if mode >= order:
            kept = jnp.where(usable[mode - order, : len(factor), None], kept, 0)
        if level is not None:
            kept = jnp.where(largest(kept, level), kept, 0)
        # A loading that loses all its entries keeps its direction, at no weight, for later use.
        unit, length = normalize(kept, normalize(factor)[0])
        weights, factors = weights * length, [*factors, unit]
    return CP(weights, tuple(factors))


def _levels(penalties: Penalties, shape: tuple[int, ...]) -> tuple[ArrayLike | None, ...]:
    levels = sparsity_levels(penalties.sparsity, len(shape))
    return tuple(None if level is None else jnp.asarray(level, jnp.int32) for level in levels)


def _usable(problem: Problem, penalties: Penalties, width: int) -> Array:
    """Which entries of each stacked predictor loading may be used, shape `(modes, width)`."""
    count = max(len(problem.spec.lags), 1)
    lags = allowed(penalties.cp_lags, count)
    usable = jnp.broadcast_to(jnp.any(lags), (len(problem.view.dims), width))
    return usable if count == 1 else usable.at[-1, :count].set(lags)


def _outer(factors: Sequence[Array], weights: Array) -> Array:
    """The Khatri-Rao product, which for a scalar response is one row of ones."""
    return khatri_rao([jnp.ones_like(weights)[None], *factors])


def _backfit(solve: Regression, Z: Array, rows: Array, projected: Array, overlaps: Array) -> Array:
    """Refit each component's row of `rows`, shape `(R, q)`, to what the others leave."""

    def refit(r: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, fitted = state
        root = jnp.sqrt(jnp.maximum(overlaps[r, r], 0))
        slope = projected[r] - jnp.sum(overlaps[r] * fitted, axis=0)
        row = solve(Z[r] * root[None], ratio(slope, root), rows[r])
        return replace(rows, r, row), replace(fitted, r, row @ Z[r])

    return jax.lax.fori_loop(0, len(rows), refit, (rows, series(Z, rows)))[0]


def _gauss_newton(
    weights: Array,
    loadings: Array,
    Z: Array,
    dims: Sequence[int],
    ridge: Array,
    backfit: Callable[[Regression, Array, Array], Array],
) -> tuple[Array, Array]:
    """The first mode carries the weight, and the others turn at right angles to themselves."""
    order, rank, width = loadings.shape
    modes, entries = np.nonzero(np.arange(width) < np.array(dims)[:, None])
    turning = jnp.where(jnp.arange(order)[:, None, None] > 0, loadings, 0)
    J = Z - turning[..., None] * series(Z[0], loadings[0])[None, :, None]

    def solve(J: Array, residual: Array, values: Array) -> Array:
        weighted = jnp.where(modes == 0, values, 0)
        return values + regress(J, residual, weighted, ridge) - weighted

    values = (weights[None, :, None] * loadings).swapaxes(0, 1)[:, modes, entries]
    moved = backfit(solve, J.swapaxes(0, 1)[:, modes, entries], values)
    moved = jnp.zeros((rank, order, width), J.dtype).at[:, modes, entries].set(moved)
    loadings, lengths = normalize(moved.swapaxes(0, 1), loadings, axis=-1)
    return lengths[0], loadings


def _dense_rows(scaled: Array, slope: Array, normal: Array, left: Spectrum, ridge: Array) -> Array:
    """In the basis of `left` the labels part, and each has an `R x R` system of its own."""
    normal = left.values[:, None, None] * normal
    inverse = inverses(normal + ridge * jnp.eye(scaled.shape[1], dtype=scaled.dtype)[None])
    moved = scaled + left.unrotate(times(inverse, left.rotate(slope)))
    # A label with nothing observed, or a component with no signal, gets no loading.
    return jnp.where(jnp.diagonal(normal, axis1=1, axis2=2) > 0, moved, 0)


def _sparse_rows(
    scaled: Array, slope: Array, normal: Array, left: Spectrum, ridge: Array, level: ArrayLike
) -> Array:
    """One component at a time. If the labels are uncoupled, keeping the best gains is exact."""

    def refit(r: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled, slope = state
        current, energy = scaled[:, r], normal[:, r, r]
        if left.basis is None:
            free = jnp.where(energy > 0, current + ratio(slope[:, r], energy + ridge), 0)
            new = jnp.where(largest(free * jnp.sqrt(energy + ridge), level), free, 0)
            pushed = new - current
        else:
            root = jnp.sqrt(energy[0])
            residual = ratio(left.power(-0.5) @ (slope[:, r] + ridge * current), root)
            new = regress_sparse(root * left.power(0.5), residual, current, ridge, level)
            pushed = left.power(1) @ (new - current)
        return scaled.at[:, r].set(new), slope - pushed[:, None] * normal[:, r]

    return jax.lax.fori_loop(0, scaled.shape[1], refit, (scaled, slope))[0]
