"""The one working copy of the data: centred, with entries of at most 1, and time last."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import flatten
from cpjax.core.contractions import moments
from cpjax.core.precision import floats
from cpjax.core.predictors import Lagged, View


class Units(NamedTuple):
    """What one side of a regression had before it was standardised. `mean` is like one row."""

    mean: Array
    scale: Array


def standardize(
    X: Array | Lagged, Y: Array | None, rows: Array, centre: ArrayLike
) -> tuple[tuple[View, Units], tuple[View, Units]]:
    """Both sides, with the rows outside the mask `rows` zeroed.

    `Y` is `None` for the series of a `Lagged` itself. Then both sides share one array.
    """
    X, Y = floats((X, Y))
    if not isinstance(X, Lagged):
        assert Y is not None
        return _plain(X, rows, rows, centre), _plain(Y, rows, rows, centre)
    skip = max(X.lags)
    seen = [jnp.pad(rows, (skip - lag, lag)) for lag in (*X.lags, *[0] * (Y is None))]
    shared, units = _plain(
        jnp.asarray(X.series), jnp.any(jnp.stack(seen), axis=0), seen[-1], centre
    )
    # Each lag has its own mean, which is taken out after a contraction.
    weights, gain = _centring(rows, centre, units.mean.dtype), rows.astype(units.mean.dtype)
    lagged = dataclasses.replace(shared, lags=X.lags, skip=skip)
    shift = moments(lagged, weights[1:])[..., 0]
    mean = units.mean if len(X.lags) == 1 else units.mean[..., None]
    predictor = dataclasses.replace(lagged, centring=weights, gain=gain)
    response = dataclasses.replace(shared, gain=gain, skip=skip), units
    return (
        (predictor, units._replace(mean=mean + units.scale * shift)),
        response if Y is None else _plain(Y, rows, rows, centre),
    )


def _plain(data: Array, used: Array, averaged: Array, centre: ArrayLike) -> tuple[View, Units]:
    modes, data, mask = data.shape[1:], flatten(data), used[:, None]
    origin = jnp.where(centre, data[jnp.argmax(averaged)], 0)
    # Left to itself, XLA repeats the slow transpose in each of the steps that follow.
    data = jax.lax.optimization_barrier(
        jnp.moveaxis(jnp.where(mask, data - origin[None], 0), 0, -1)
    )
    shift = data @ _centring(averaged, centre, data.dtype)[1]
    data = jnp.where(jnp.moveaxis(mask, 0, -1), data - shift[..., None], 0)
    # The estimate does not depend on the unit, so neither does its derivative.
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(data)))
    scale = jnp.where(scale > 0, scale, 1)
    return View(data / scale, flattened=modes), Units((origin + shift).reshape(modes), scale)


def _centring(rows: Array, centre: ArrayLike, dtype: jnp.dtype) -> Array:
    """Weights of the first row and of the mean. Measured from a row, a constant is exactly zero."""
    first = jnp.arange(len(rows)) == jnp.argmax(rows)
    weights = jnp.stack([first, rows]).astype(dtype)
    return jnp.where(centre, weights / jnp.sum(weights, axis=1, keepdims=True), 0)
