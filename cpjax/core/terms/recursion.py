"""An autoregression run forward in time: to forecast, to simulate and to fill gaps."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Tree
from cpjax.core.precision import as_dtype, float_dtype
from cpjax.core.terms.model import Terms


def propagate(terms: Terms, lags: Sequence[int], history: Array, shocks: Array) -> Array:
    """Continue `history` by `Y_t = operator(past) + shocks_t`, shaped like `shocks`.

    `history` is `(max(lags) or more, p...)` in time order. The regressors are not added: put them
    in `shocks`, shape `(steps, p...)`.
    """
    depth = max(lags)
    terms, (history, shocks) = _alike(terms, (history, shocks))
    series = jnp.concatenate([history[-depth:], shocks])
    return _run(terms, lags, series, lambda _, shock, signal: shock + signal)[depth:]


def fill(
    terms: Terms,
    lags: Sequence[int],
    Y: Array,
    columns: Array | None,
    level: Array,
    *,
    shocks: Array | None = None,
    bounds: tuple[Array, Array] | None = None,
) -> Array:
    """`Y` with each NaN replaced by the model's own forecast from the filled rows before it.

    Args:
        terms: The model.
        lags: Its lags.
        Y: Shape `(T, p...)`.
        columns: The regressors' `(T, k)` columns, if the model has any.
        level: The value of a gap in the first `max(lags)` rows, which have no forecast.
        shocks: What to add to each forecast, shaped like `Y`: the noise expected in a gap.
        bounds: The least and the greatest value to fill in, for each series.
    """
    terms, (Y, columns, level, shocks, bounds) = _alike(terms, (Y, columns, level, shocks, bounds))
    gaps = jnp.isnan(Y)
    offsets = jnp.zeros_like(Y) if shocks is None else shocks
    if terms.regressors is not None:
        if columns is None:
            raise ValueError("These terms have regressors: pass their columns, shape (T, k).")
        offsets += terms.regressors.predict(columns)
    early = jnp.expand_dims(jnp.arange(len(Y)) < max(lags), range(1, Y.ndim))
    series = jnp.where(gaps, jnp.where(early, level[None], offsets), Y)

    def complete(t: Array, row: Array, signal: Array) -> Array:
        forecast = row + signal if bounds is None else jnp.clip(row + signal, *bounds)
        return jnp.where(gaps[t], forecast, row)

    return _run(terms, lags, series, complete)


def _alike(terms: Terms, data: Tree) -> tuple[Terms, Tree]:
    """Both in one floating dtype. The indices in a user's term stay integers."""
    dtype = float_dtype(terms, data)
    library, data = jax.tree.map(lambda x: jnp.asarray(x, dtype), (Terms(*terms), data))
    return as_dtype(terms, dtype)._replace(**library._asdict()), data


def _run(
    terms: Terms, lags: Sequence[int], series: Array, rule: Callable[[Array, Array, Array], Array]
) -> Array:
    """Replace each row in turn by `rule(t, row, operator(past))`."""
    depth = max(lags)
    if len(series) <= depth:
        return series

    def advance(recent: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        signal = terms.apply_lags([recent[depth - lag][None] for lag in lags])[0]
        row = rule(*step, signal)
        return jnp.concatenate([recent[1:], row[None]]), row

    _, rows = jax.lax.scan(
        advance, series[:depth], (jnp.arange(depth, len(series)), series[depth:])
    )
    return jnp.concatenate([series[:depth], rows])
