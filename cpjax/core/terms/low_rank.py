"""The kernels of the CP term under weights, fitted to what the other terms leave.

They are those of `updates` with a Gram matrix for each row and each series, since a gap gives each
its own. Designs are net of the regressors, which thereby move with the loadings.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Index, flatten, replace
from cpjax.core.constraints import Constraint
from cpjax.core.contractions import design, outer
from cpjax.core.cp import gram, khatri_rao, normalize, unstack
from cpjax.core.devices import in_turn
from cpjax.core.iterate import Iterate, Loadings, Restrictions, Series, widened
from cpjax.core.terms.options import Penalties, allowed
from cpjax.core.terms.small import inverses, times
from cpjax.core.terms.weighted import WeightedData
from cpjax.core.terms.weights import ModeWeights
from cpjax.core.updates import Projection


def fitted(iterate: Iterate, F: Series, data: WeightedData) -> Array:
    """The CP term at the factor series `F`, shape `(rows, p...)`."""
    shape = data.target.shape[1:]
    return ((iterate.weights[:, None] * F).T @ outer(iterate.response, shape)).reshape(-1, *shape)


def projection(response: Loadings, target: Array, data: WeightedData, usable: Array) -> Projection:
    """What the predictor step needs, where `target` is what the other terms leave."""
    A = outer(response, target.shape[1:])
    overlap = data.weights.row_grams(A.reshape(len(A), *target.shape[1:])).transpose(1, 2, 0)

    def net_design(loadings: Loadings, mode: Index) -> Array:
        Z = data.columns.net_rows(design(data.view, loadings, mode))
        return jnp.where(usable[mode][None, :, None], Z, 0)

    return Projection(net_design, (flatten(data.weights.weigh(target)) @ A.T).T, overlap)


def response_step(
    iterate: Iterate, F: Series, target: Array, data: WeightedData, limits: Restrictions
) -> Iterate:
    """`updates.response_step` under weights."""
    metric, shape, rank = data.weights, target.shape[1:], len(F)
    grams, moments = metric.series_grams(F.T), jnp.tensordot(F, metric.weigh(target), axes=1)
    for mode, dim in enumerate(shape):
        weights, factors = iterate.weights, unstack(iterate.response, shape)
        ridges = limits.ridges(iterate, response=mode)
        others = tuple(axis for axis in range(len(shape)) if axis != mode)
        rest = _outer(
            [jnp.ones_like(f) if d == mode else f for d, f in enumerate(factors)], weights
        )
        rest, scaled = rest.reshape(*shape, rank), factors[mode] * weights[None]
        pushed = times(grams, _outer(factors, weights) * weights[None]).T.reshape(rank, *shape)
        slope = jnp.sum(jnp.moveaxis(moments - metric.across(pushed), 0, -1) * rest, axis=others)
        slope -= ridges[None] * scaled
        if metric.spectra:
            left, normal = metric.spectra[mode], grams
            for d in others:
                normal *= gram([factors[d]], [metric.spectra[d].power(1) @ factors[d]])[None]
        else:
            left = ModeWeights(jnp.ones(dim, F.dtype))
            each = (metric.cells.reshape(-1, 1, 1) * grams).reshape(*shape, rank, rank)
            normal = jnp.sum(each * rest[..., None] * rest[..., None, :], axis=others)
        if (constraint := limits.response.at(mode)) is None:
            scaled = _free_rows(scaled, slope, normal, left, ridges)
        else:
            scaled = _constrained_rows(constraint, scaled, slope, normal, left, ridges)
        rows = widened(scaled.T, iterate.response.shape[2])
        unit, weights = normalize(rows, iterate.response[mode], axis=1)
        iterate = Iterate(weights, replace(iterate.response, mode, unit), iterate.predictor)
    return iterate


def usable_entries(data: WeightedData, penalties: Penalties) -> Array:
    """Which entries of each stacked predictor loading may be used, shape `(modes, largest dim)`."""
    count, dims = max(len(data.spec.lags), 1), data.view.dims
    lags = allowed(penalties.cp_lags, count)
    usable = jnp.broadcast_to(jnp.any(lags), (len(dims), max(dims)))
    return usable if count == 1 else usable.at[-1, :count].set(lags)


def _outer(factors: Sequence[Array], weights: Array) -> Array:
    return khatri_rao([jnp.ones_like(weights)[None], *factors])


def _free_rows(
    scaled: Array, slope: Array, normal: Array, left: ModeWeights, ridges: Array
) -> Array:
    """In the basis of `left` the labels part, and each has an `R x R` system of its own."""
    normal = left.values[:, None, None] * normal
    inverse = inverses(normal + jnp.diag(ridges)[None])
    moved = scaled + left.unrotate(times(inverse, left.rotate(slope)))
    # A label with nothing observed, or a component with no signal, gets no loading.
    return jnp.where(jnp.diagonal(normal, axis1=1, axis2=2) > 0, moved, 0)


def _constrained_rows(
    constraint: Constraint,
    scaled: Array,
    slope: Array,
    normal: Array,
    left: ModeWeights,
    ridges: Array,
) -> Array:
    """One component at a time. Its Gram matrix is diagonal unless `left` couples the labels."""

    def refit(r: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, slope = state
        energy = normal[:, r, r]
        curvature = energy + ridges[r]
        if left.basis is not None:
            curvature = energy[0] * left.power(1) + ridges[r] * jnp.eye(
                len(slope), dtype=rows.dtype
            )
        new = jnp.where(jnp.any(energy > 0), constraint.refit(curvature, slope[:, r], rows[r]), 0)
        pushed = new - rows[r] if left.basis is None else left.power(1) @ (new - rows[r])
        return replace(rows, r, new), slope - pushed[:, None] * normal[:, r]

    return in_turn(scaled.shape[1], refit, (scaled.T, slope))[0].T
