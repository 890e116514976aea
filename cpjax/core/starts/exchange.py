"""Whether a component of the residuals may beat one of the fit, and which of those is to go.

Under unequal weights a fit tends to split its strongest component and miss its weakest. Either
half of a split one is nearly free to drop, since the other then takes its place.
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import diagonal, ratio
from cpjax.core.contractions import all_series
from cpjax.core.iterate import Iterate, Side
from cpjax.core.least_squares import damped_solve
from cpjax.core.predictors import View
from cpjax.core.starts.two_stage import PartialStart
from cpjax.core.starts.whitening import RowSpace, Whitened

# In pure noise, one component lowers the loss by at most `(sum of the modes' roots)^2` variances,
# and a search finds about half of that.
_ABOVE_NOISE = 0.7


class Stakes(NamedTuple):
    """What a new component is measured against, in variances of the fit's residuals.

    Attributes:
        rows: What a unit of squared error in each whitened row is worth.
        ridge: The same for a unit of squared weight.
        chance: What a component gains that is only noise.
        costs: What the loss would rise by without each of the fit's components, roughly.
    """

    rows: Annotated[Array, "(k,)"]
    ridge: Array
    chance: Array
    costs: Annotated[Array, "(R,)"]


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
    G = fit.weights[:, None] * all_series(X, fit.predictor)
    products = (G @ G.T) * jnp.prod(fit.response @ fit.response.swapaxes(1, 2), axis=0)
    energy = diagonal(products)
    inflation = energy * diagonal(damped_solve(products, jnp.eye(len(G), dtype=G.dtype)))
    # Refitting the weights leaves a share `1 / inflation`, and refitting the loadings its square.
    costs = ratio(energy, inflation**2) + ridge * fit.weights**2
    chance = _ABOVE_NOISE * (_summed_roots(sides[0]) + _summed_roots(sides[1])) ** 2
    chance = chance.astype(loss.dtype)
    per_row = precision * ratio((white.scale * rows.median) ** 2, white.noise.astype(loss.dtype))
    found = per_row, precision * ridge * white.scale**2, ratio(chance, 1 + ratio(chance, cells))
    return Stakes(*(x.astype(jnp.float32) for x in (*found, precision * costs)))


def blank_stakes(rank: int, rows: int) -> Stakes:
    """A placeholder."""
    return Stakes(*(jnp.zeros(shape, jnp.float32) for shape in (rows, (), (), rank)))


def candidate(stakes: Stakes, found: PartialStart, failures: Array) -> tuple[Array, Array]:
    """The component to drop after this many failures, and whether `found`'s first may beat it."""
    fitted, weight = found.fitted[0], found.start.weights[0]
    size = jnp.sum(stakes.rows * fitted**2) + stakes.ridge * weight**2
    gain = ratio(jnp.sum(stakes.rows * fitted * found.projected[0]) ** 2, size)
    places = jnp.arange(len(stakes.costs), dtype=jnp.int32)
    cost, other = stakes.costs[:, None], stakes.costs[None]
    cheaper = (other < cost) | (other == cost) & (places[None] < places[:, None])
    weakest = jnp.sum(cheaper, axis=1, dtype=jnp.int32) == failures
    beats = jnp.any(weakest & (gain > stakes.costs)) & jnp.isfinite(found.errors[0])
    return weakest, beats & (gain > stakes.chance)


def _summed_roots(side: Side) -> Array:
    """A sparse mode counts its entries, and the logarithm of the ways to choose them."""
    dims = jnp.asarray(side.dims, jnp.float32)
    kept = dims if side.levels is None else jnp.clip(side.levels.astype(dims.dtype), 1, dims)
    return jnp.sum(jnp.sqrt(jnp.minimum(dims, kept * (1 + 2 * jnp.log(dims / kept)))))
