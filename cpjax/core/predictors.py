"""Data as the solver reads them: one array with time last, seen through shifts and a map of rows.

Lags, centring, masks and whitening all act on the time axis alone. So they can wait until the
data have been contracted to a few series, and no copy of the data is made for any of them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import Alike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lagged:
    """The predictor of an autoregression, as shifted views of its series.

    It stands for an array of `T - max(lags)` rows, whose row `t` holds the series at each of the
    `lags` before period `t + max(lags)`, along a last mode if there is more than one.

    Attributes:
        series: Shape `(T, p...)`.
        lags: Which lags, such as `(1, 2, 12)`.
    """

    series: Array | np.ndarray
    lags: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array that it stands for."""
        T, *dims = self.series.shape
        return (T - max(self.lags), *dims, *_lag_mode(self.lags))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class View:
    """A tensor for each row. The three maps of rows are optional, and apply in this order.

    Attributes:
        values: Shape `(dims..., periods)`. With time last, contractions are plain products.
        centring: Shape `(2, rows)`: weights of two means to subtract, one after the other.
        mix: Shape `(rows, mixed rows)`.
        gain: A factor for each row, which also sets the dtype of results.
        lags: Row `t` holds period `skip + t - lag`, for each of these along a last mode.
        skip: The periods that come before the first row.
        flattened: The `dims...`, if `values` has them as one axis. A TPU pads an array's last two
            axes to multiples of 8 and 128, which for a short last mode nearly doubles its size.
    """

    values: Array
    centring: Array | None = None
    mix: Array | None = None
    gain: Array | None = None
    lags: tuple[int, ...] = dataclasses.field(default=(0,), metadata={"static": True})
    skip: int = dataclasses.field(default=0, metadata={"static": True})
    flattened: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def tensor(self) -> Array:
        """`values` with an axis for each mode."""
        shape = self.flattened
        return self.values if shape is None else self.values.reshape(*shape, self.values.shape[-1])

    @property
    def dims(self) -> tuple[int, ...]:
        """The shape of one row."""
        modes = self.values.shape[:-1] if self.flattened is None else self.flattened
        return (*modes, *_lag_mode(self.lags))

    @property
    def size(self) -> int:
        """The entries in one row."""
        return math.prod(self.dims)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.values.shape[-1] - self.skip if self.mix is None else self.mix.shape[-1]

    def window(self, series: Array, lag: int) -> Array:
        """The part of `(..., periods)` that the rows see at this lag."""
        return series[..., self.skip - lag : series.shape[-1] - lag]

    def spread(self, rows: Array, lag: int) -> Array:
        """The adjoint of `window`."""
        return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(self.skip - lag, lag)])

    def map_rows(self, series: Array) -> Array:
        """Centre, mix and weigh `(..., rows)`."""
        for weights in () if self.centring is None else self.centring:
            series = series - (series @ weights)[..., None]
        if self.mix is not None:
            series = jnp.tensordot(series, self.mix, axes=1)
        return series if self.gain is None else _weigh(series.astype(self.gain.dtype), self.gain)

    def unmap_rows(self, series: Array) -> Array:
        """The adjoint of `map_rows`, for `(R, rows)`."""
        if self.gain is not None:
            series = _weigh(series, self.gain).astype(self.values.dtype)
        if self.mix is not None:
            series = series @ self.mix.T
        for weights in () if self.centring is None else self.centring[::-1]:
            series = series - jnp.outer(jnp.sum(series, axis=-1), weights)
        return series

    def dense(self) -> Array:
        """The array itself, shape `(dims..., rows)`."""
        windows = [self.map_rows(self.window(self.tensor, lag)) for lag in self.lags]
        return windows[0] if len(windows) == 1 else jnp.stack(windows, axis=-2)


def lagged_values(Y: Alike, lags: Sequence[int]) -> tuple[Alike, ...]:
    """`Y_(t-l)` for each of `lags`, at the `T - max(lags)` rows that have them all."""
    return tuple(cast(Alike, Y[max(lags) - lag : len(Y) - lag]) for lag in lags)


def view(data: Array) -> View:
    """A plain `View` of `(T, dims...)`."""
    return View(jnp.moveaxis(data, 0, -1))


def _weigh(series: Array, gain: Array) -> Array:
    return series * jnp.expand_dims(gain, range(series.ndim - 1))


def _lag_mode(lags: tuple[int, ...]) -> tuple[int, ...]:
    return (len(lags),) if len(lags) > 1 else ()
