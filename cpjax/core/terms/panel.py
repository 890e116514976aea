"""What a sample says before any fit: which series exist and vary, their levels and their range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import by_row, ratio
from cpjax.core.precision import float_dtype
from cpjax.core.terms.options import Data, Spec
from cpjax.core.terms.wild import event_sizes, guarded, screen


class Panel(NamedTuple):
    """A sample, centred if the model has an intercept. Gaps are still NaN.

    Attributes:
        Y: Shape `(T, p...)`.
        X: A regression's predictors, with their means in the gaps.
        columns: Shape `(T, k)`, with `k` at least 1.
        column_ridge: Shape `(k,)`.
        row_weights: The caller's, shape `(T,)`.
        trust: Shape `(T,)`: 1 for an ordinary row and 0 for a wild one, judged by values alone.
        centre: What was subtracted from `Y`.
        x_centre: What was subtracted from the predictors.
        level: The mean of each series of the centred `Y`.
        spread: Its variance.
        bounds: The limits of what may fill its gaps: its range, and as much again on each side.
        exists: Whether it is seen in a row that has weight.
        active: Whether there is anything in it for more than the intercept to explain.
        events: Its `wild.event_sizes`, if wild rows are sought.
    """

    Y: Array
    X: Array | None
    columns: Array
    column_ridge: Array
    row_weights: Array
    trust: Array
    centre: Array
    x_centre: Array
    level: Array
    spread: Array
    bounds: tuple[Array, Array]
    exists: Array
    active: Array
    events: Array | None = None


def survey(data: Data, spec: Spec) -> Panel:
    """The `Panel` of a sample. Only the rows that have weight inform it."""
    dtype = float_dtype(data.Y, data.X)
    Y, T = jnp.asarray(data.Y, dtype), len(data.Y)
    X = None if data.X is None else jnp.asarray(data.X, dtype)
    given = data.columns is not None and data.columns.shape[1] > 0
    columns = jnp.asarray(data.columns, dtype) if given else jnp.zeros((T, 1), dtype)
    ridge = data.column_ridge if given and data.column_ridge is not None else 0.0
    weights = jnp.ones(T, dtype) if data.row_weights is None else data.row_weights.astype(dtype)
    weights = jnp.where(jnp.arange(T) < spec.depth, 0, weights)
    trust = first = jnp.ones(T, dtype)
    events = event_sizes(Y, weights) if spec.outliers else None
    if spec.outliers:
        trust = screen(Y if X is None else X, weights, columns, spec.gaps)
        # A regression's wild responses are judged after each fit, but must not set the levels.
        first = trust if X is None else trust * screen(Y, weights, columns, spec.gaps)
    counted = weights * guarded(first, spec.lags)
    intercept = jnp.all(columns[:, 0] == 1)

    mean, low, high = _summarise(Y, counted, weights, spec.gaps)
    exists = ~(low > high)
    centre = x_centre = jnp.where(intercept, mean, 0)
    low, high = (jnp.where(exists, bound - centre, 0) for bound in (low, high))
    Y, level = jnp.where(exists[None], Y - centre[None], jnp.nan), mean - centre
    if X is not None:
        x_mean = _summarise(X, counted, weights, spec.gaps)[0]
        x_centre = jnp.where(intercept, x_mean, 0)
        X = (jnp.where(jnp.isnan(X), x_mean[None], X) if spec.gaps else X) - x_centre[None]
    spread = _summarise((Y - level[None]) ** 2, counted, weights, spec.gaps)[0]
    active = (low != 0) | (high != 0)
    ridge = jnp.broadcast_to(jnp.asarray(ridge, dtype), columns.shape[1:])
    facts = centre, x_centre, level, spread, (2 * low - high, 2 * high - low), exists, active
    return Panel(Y, X, columns, ridge, weights, trust, *facts, events)


def _summarise(
    values: Array, counted: Array, weights: Array, gaps: bool
) -> tuple[Array, Array, Array]:
    """The mean under `counted`, which for a constant is exact, and the range under `weights`."""
    used = jnp.broadcast_to(by_row(weights > 0, values), values.shape)
    if gaps:
        used &= ~jnp.isnan(values)
    low = jnp.min(jnp.where(used, values, jnp.inf), axis=0)
    high = jnp.max(jnp.where(used, values, -jnp.inf), axis=0)
    shares = jnp.where(used, by_row(counted, values), 0)
    mean = ratio(jnp.sum(shares * jnp.where(used, values, 0), axis=0), jnp.sum(shares, axis=0))
    return jnp.where(low == high, low, mean), low, high
