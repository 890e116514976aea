"""Wild rows: those whose distance from the fit lies far beyond that of the others."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import by_row, flatten, ratio
from cpjax.core.terms.small import inverses, times, weighted_grams

# A row's weight falls from 1 to 0 between these many robust standard deviations. Gaussian rows
# pass the first about once in 30,000, so clean data lose next to nothing.
_DOUBTFUL, _WILD = 4.0, 6.0
# In a large panel the distances hardly vary. This least relative spread of their cube roots leaves
# full weight to any row whose mean square is under 1.7 times the usual.
_LEAST_SPREAD = 0.05
_MAD_TO_DEVIATION = 1.4826
# The wildest rows hide the merely wild, so the first look is repeated without them.
_SCREENINGS = 3
# This many doubtful rows, which make up most of the sample's end, are a lasting change.
_LASTING = 8
# In a series that mostly takes one value, such as rare counts, deviations up to this many times
# the median of the others are all ordinary.
_ORDINARY_EVENT = 3.0
# The weight with which distrusted rows still set the level of a season that has no others.
_LAST_RESORT = 1e-3


def event_sizes(values: Array, weights: Array) -> Array:
    """The ordinary deviation of each series that mostly takes one value, and 0 for the others."""
    used = ~jnp.isnan(values) & by_row(weights > 0, values)
    size = jnp.abs(values - _median(values, used)[None])
    events = used & (size > 0)
    is_sparse = 2 * jnp.sum(events, axis=0) < jnp.sum(used, axis=0)
    return jnp.where(is_sparse, -_ORDINARY_EVENT * _median(-size, events), 0)


def distances(E: Array, seen: Array, weights: Array, least: Array) -> Array:
    """The mean square of each row's `seen` cells, with every series in its own scale.

    The scale is a mean absolute value, which one wild cell inflates far less than a variance. No
    cell counts as smaller than `least`, its series' `event_sizes`.
    """
    size = flatten(jnp.where(seen, jnp.maximum(jnp.abs(E), least[None]), 0))
    seen = flatten(seen).astype(E.dtype)
    scale = ratio(weights @ size, weights @ seen)
    return ratio(jnp.sum(ratio(size, scale[None]) ** 2, axis=1), jnp.sum(seen, axis=1))


def judge(distance: Array, seen: Array, usual: Array) -> Array:
    """Each row's trust, from 1 down to 0, by its `distance` among those of the `usual` rows.

    The rows after a lasting change are also judged among themselves, and get the better verdict.
    """
    cells = jnp.sum(flatten(seen), axis=1).astype(distance.dtype)
    # The cube root of a mean square is close to Gaussian (Wilson and Hilferty, 1931).
    root, usual = jnp.cbrt(distance), usual & (cells > 0)
    least = jnp.maximum(jnp.sqrt(ratio(jnp.full_like(cells, 2 / 9), cells)), _LEAST_SPREAD)

    def among(peers: Array) -> Array:
        middle = _median(root, peers)
        spread = _MAD_TO_DEVIATION * _median(jnp.abs(root - middle), peers)
        score = ratio(root - middle, jnp.maximum(spread, least * middle))
        return jnp.clip((_WILD - score) / (_WILD - _DOUBTFUL), 0, 1) ** 2

    trust = among(usual)
    changed = _after_lasting_change(usual & (trust < 1), usual)
    return jnp.where(changed, jnp.maximum(trust, among(usual & changed)), trust)


def screen(values: Array, weights: Array, columns: Array, gaps: bool) -> Array:
    """Each row's trust before any fit, by its distance from the series' regressions on `columns`.

    So a peak that comes with a season or with an exogenous series is not wild.
    """
    least, seen = event_sizes(flatten(values), weights), ~jnp.isnan(flatten(values))
    values = jnp.where(seen, flatten(values), 0)
    columns = jnp.column_stack([jnp.ones_like(weights), columns])
    counted = (seen if gaps else seen[:, :1]).T.astype(values.dtype)

    def look(_: Array, verdict: tuple[Array, Array]) -> tuple[Array, Array]:
        trust, distance = verdict
        shares = weights * jnp.maximum(trust, _LAST_RESORT / (1 + distance))
        inverse = inverses(weighted_grams(counted * shares[None], columns))
        coef = times(inverse, values.T @ (columns * shares[:, None]))
        distance = distances(values - columns @ coef.T, seen, weights * trust, least)
        return judge(distance, seen, weights > 0), distance

    return jax.lax.fori_loop(0, _SCREENINGS, look, (jnp.ones_like(weights),) * 2)[0]


def guarded(trust: Array, lags: Sequence[int]) -> Array:
    """The least trust among each row and the rows that are its lags."""
    least = trust
    for lag in lags:
        least = jnp.minimum(least, jnp.pad(trust[:-lag], (lag, 0), constant_values=1))
    return least


def is_wild(trust: Array) -> Array:
    """Whether each row has lost most of its weight."""
    return trust < 0.5


def _after_lasting_change(doubtful: Array, usual: Array) -> Array:
    """The last rows, from where the doubtful ones most outnumber the others, if they go on."""
    count, rows = (jax.lax.cumsum(x.astype(jnp.int32), reverse=True) for x in (doubtful, usual))
    first = jnp.argmax(jnp.where(doubtful, 2 * count - rows, -1))
    goes_on = jnp.any(doubtful & (rows <= _LASTING // 2))
    lasts = (count[first] >= _LASTING) & (2 * count[first] >= rows[first]) & goes_on
    return lasts & (jnp.arange(len(usual), dtype=first.dtype) >= first)


def _median(values: Array, used: Array) -> Array:
    """The upper median of the `used` values along the first axis, or 0 if there are none."""
    ordered, count = jnp.sort(jnp.where(used, values, jnp.inf), axis=0), jnp.sum(used, axis=0)
    return jnp.where(count > 0, jnp.take_along_axis(ordered, count[None] // 2, axis=0)[0], 0)
