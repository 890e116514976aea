"""Wild rows: those whose distance from the fit lies far beyond that of the others."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import by_row, flatten, ratio

# A row's weight falls from 1 to 0 between these many robust standard deviations. Gaussian rows
# pass the first about once in 30,000, so clean data lose next to nothing.
_DOUBTFUL, _WILD = 4.0, 6.0
# In a large panel the distances hardly vary. This least relative spread of their cube roots leaves
# full weight to any row whose mean square is under 1.7 times the usual.
_LEAST_SPREAD = 0.05
_MAD_TO_DEVIATION = 1.4826
# The wildest rows hide the merely wild, so the first look is repeated without them.
_SCREENINGS = 3


def distances(E: Array, seen: Array, weights: Array) -> Array:
    """The mean square of each row's `seen` cells, with every series in its own scale.

    The scale is a mean absolute value, which one wild cell inflates far less than a variance.
    """
    size, seen = flatten(jnp.where(seen, jnp.abs(E), 0)), flatten(seen).astype(E.dtype)
    scale = ratio(weights @ size, weights @ seen)
    return ratio(jnp.sum(ratio(size, scale[None]) ** 2, axis=1), jnp.sum(seen, axis=1))


def judge(distance: Array, seen: Array, usual: Array) -> Array:
    """Each row's trust, from 1 down to 0, by its `distance` among those of the `usual` rows."""
    cells = jnp.sum(flatten(seen), axis=1).astype(distance.dtype)
    # The cube root of a mean square is close to Gaussian (Wilson and Hilferty, 1931).
    root, usual = jnp.cbrt(distance), usual & (cells > 0)
    middle = _median(root, usual)
    spread = _MAD_TO_DEVIATION * _median(jnp.abs(root - middle), usual)
    least = jnp.maximum(jnp.sqrt(ratio(jnp.full_like(cells, 2 / 9), cells)), _LEAST_SPREAD)
    score = ratio(root - middle, jnp.maximum(spread, least * middle))
    return jnp.clip((_WILD - score) / (_WILD - _DOUBTFUL), 0, 1) ** 2


def screen(values: Array, weights: Array) -> Array:
    """Each row's trust before any fit, by its distance from the series' means."""
    seen = ~jnp.isnan(values)
    values = jnp.where(seen, values, 0)

    def look(_: Array, trust: Array) -> Array:
        shares = jnp.where(seen, by_row(weights * trust, values), 0)
        mean = ratio(jnp.sum(shares * values, axis=0), jnp.sum(shares, axis=0))
        return judge(distances(values - mean[None], seen, weights * trust), seen, weights > 0)

    return jax.lax.fori_loop(0, _SCREENINGS, look, jnp.ones_like(weights))


def guarded(trust: Array, lags: Sequence[int]) -> Array:
    """The least trust among each row and the rows that are its lags."""
    least = trust
    for lag in lags:
        least = jnp.minimum(least, jnp.pad(trust[:-lag], (lag, 0), constant_values=1))
    return least


def is_wild(trust: Array) -> Array:
    """Whether each row has lost most of its weight."""
    return trust < 0.5


def _median(values: Array, used: Array) -> Array:
    middle = jnp.sort(jnp.where(used, values, jnp.inf))[jnp.sum(used) // 2]
    return jnp.where(jnp.any(used), middle, 0)
