"""Whether a component of the residuals may beat one of the fit, and which of those is to go.

Under unequal weights a fit tends to split its strongest component and miss its weakest. Either
half of a split one is nearly free to drop, since the other then takes its place.
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import ratio
from cpjax.core.contractions import all_series
from cpjax.core.iterate import Iterate, Side
from cpjax.core.predictors import View
from cpjax.core.starts.two_stage import PartialStart
from cpjax.core.starts.whitening import RowSpace, Whitened

# In pure noise, one component lowers the loss by at most `(sum of the modes' roots)^2` variances,
# and a search finds about half of that.
_ABOVE_NOISE = 0.7
_TRIES = 3  # The exchanges in a row that may fail, where a component may be split.
_DOUBT = 3  # The factor by which the cost of dropping a component may be overrated.
# A component with less than the first share of its own may be part of another. If it is faint too,
# the second share is enough for doubt.
_SPLIT, _COLLINEAR = 0.05, 0.6
_OVERLAPPING = 0.95


class Stakes(NamedTuple):
    """What a new component is measured against, in variances of the fit's residuals.

    Attributes:
        rows: What a unit of squared error in each whitened row is worth.
        ridge: The same for a unit of squared weight.
        chance: What a component gains that is only noise.
        costs: What the loss would rise by without each of the fit's components, roughly.
        distinct: The share of each that no other can take over by turning its loadings.
    """

    rows: Annotated[Array, "(k,)"]
    ridge: Array
    chance: Array
    costs: Annotated[Array, "(R,)"]
    distinct: Annotated[Array, "(R,)"]


def stakes(
    fit: Iterate,
    loss: Array,
    X: View,
    rows: RowSpace,
    white: Whitened,
    sides: tuple[Side, Side],
    ridge: Array,
) -> Stakes:
    """Those of a fit with this loss, whose residuals are `white`."""
    cells = rows.rows * white.Y.size
    precision = ratio(cells, loss)
    energy = fit.weights**2 * jnp.sum(all_series(X, fit.predictor) ** 2, axis=1)
    distinct = _distinct_shares(fit)
    costs = energy * distinct + ridge * fit.weights**2
    chance = _ABOVE_NOISE * (_summed_roots(sides[0]) + _summed_roots(sides[1])) ** 2
    chance = chance.astype(loss.dtype)
    per_row = precision * ratio((white.scale * rows.median) ** 2, white.noise.astype(loss.dtype))
    found = per_row, precision * ridge * white.scale**2, ratio(chance, 1 + ratio(chance, cells))
    return Stakes(*(x.astype(jnp.float32) for x in (*found, precision * costs, distinct)))


def blank_stakes(rank: int, rows: int) -> Stakes:
    """A placeholder."""
    return Stakes(*(jnp.zeros(shape, jnp.float32) for shape in (rows, (), (), rank, rank)))


def candidate(stakes: Stakes, found: PartialStart, failures: Array) -> tuple[Array, Array]:
    """The component to drop after this many failures, and whether `found`'s first may beat it."""
    fitted, weight = found.fitted[0], found.start.weights[0]
    size = jnp.sum(stakes.rows * fitted**2) + stakes.ridge * weight**2
    gain = ratio(jnp.sum(stakes.rows * fitted * found.projected[0]) ** 2, size)
    places = jnp.arange(len(stakes.costs), dtype=jnp.int32)
    cost, other = stakes.costs[:, None], stakes.costs[None]
    cheaper = (other < cost) | (other == cost) & (places[None] < places[:, None])
    weakest = jnp.sum(cheaper, axis=1, dtype=jnp.int32) == failures
    cost, distinct = (jnp.sum(jnp.where(weakest, x, 0)) for x in (stakes.costs, stakes.distinct))
    beats = (gain > stakes.chance) & jnp.isfinite(found.errors[0])
    # Beside collinear components, what is missing may gain little until they all adjust to it.
    is_split = distinct < jnp.where(cost < _DOUBT * stakes.chance, _COLLINEAR, _SPLIT)
    tries = jnp.where(is_split | _hides_splits(found.start), _TRIES, 1)
    return weakest, jnp.any(weakest) & (beats | is_split) & (failures < tries)


def is_settled(fit: Iterate) -> Array:
    """Whether a fit that the two-stage start explained needs no search of its residuals.

    That start takes the strongest components first, so the residuals hold only weaker ones, unless
    a component has merged with others since.
    """
    return jnp.all(_distinct_shares(fit) > _COLLINEAR) & (not _hides_splits(fit))


def overlaps(fit: Iterate) -> Array:
    """Whether some components are alike enough to stand in for each other's entries."""
    return jnp.any(_distinct_shares(fit) < _OVERLAPPING)


def _hides_splits(fit: Iterate) -> bool:
    """In three modes, three components can add up to two though no pair of them is alike."""
    return len(fit.response) + len(fit.predictor) <= 3


def _distinct_shares(fit: Iterate) -> Array:
    """Turning its loadings lets a component absorb what differs from it in at most one mode."""
    same = jnp.ones((len(fit.weights),) * 2, fit.weights.dtype)
    one_apart = rest = jnp.zeros_like(same)
    cosines = [jnp.sum(side[:, :, None] * side[:, None], axis=-1) for side in fit[1:]]
    for alike in jnp.minimum(jnp.concatenate(cosines) ** 2, 1):
        rest += one_apart * (1 - alike)
        same, one_apart = same * alike, one_apart * alike + same * (1 - alike)
    return jnp.min(jnp.where(jnp.eye(len(rest), dtype=bool), 1, rest), axis=1)


def _summed_roots(side: Side) -> Array:
    """A sparse mode counts its entries, and the logarithm of the ways to choose them."""
    dims = jnp.asarray(side.dims, jnp.float32)
    kept = dims if side.levels is None else jnp.clip(side.levels.astype(dims.dtype), 1, dims)
    return jnp.sum(jnp.sqrt(jnp.minimum(dims, kept * (1 + 2 * jnp.log(dims / kept)))))
