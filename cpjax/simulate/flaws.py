"""What real data add to a sample: gaps and wild rows."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import draw
from cpjax.core.cp import largest
from cpjax.core.precision import floats
from cpjax.simulate.arguments import checked


@checked
def with_gaps(key: Array, Y: Array, share: float) -> Array:
    """`Y` with each value missing, as NaN, with this probability."""
    missing = draw(jax.random.uniform, key, Y.shape) < jnp.asarray(share, jnp.float32)
    return jnp.where(missing, jnp.nan, floats(Y))


@checked
def with_wild_rows(key: Array, Y: Array, share: float, size: float = 10.0) -> tuple[Array, Array]:
    """`Y` with Gaussian errors of standard deviation `size` added to this `share` of its rows.

    They are errors of measurement: later rows do not follow them.

    Returns:
        The sample, and a `(T,)` mask of its wild rows.
    """
    row_key, error_key = jax.random.split(key)
    count = jnp.round(share * len(Y)).astype(jnp.int32)
    wild = largest(draw(jax.random.uniform, row_key, (len(Y),)), count)
    Y = floats(Y)
    errors = jnp.asarray(size, Y.dtype) * draw(jax.random.normal, error_key, Y.shape).astype(
        Y.dtype
    )
    return jnp.where(jnp.expand_dims(wild, range(1, Y.ndim)), Y + errors, Y), wild
