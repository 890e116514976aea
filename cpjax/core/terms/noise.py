"""Gaussian maximum likelihood for the noise covariance, and the weights that it implies.

Weights are the inverse covariance times the mean variance. So the weighted loss stays on the scale
of the summed squared error, and a penalty means the same under every form of noise.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import by_row, draw, flatten, mode_product, ratio
from cpjax.core.terms.weights import ModeWeights, Weights

# The likelihood has no maximum if one series can be fitted exactly, or if two are collinear. So a
# variance is at least this share of a typical one, and a correlation's eigenvalue at least this.
_LEAST_VARIANCE = 1e-3
_LEAST_EIGENVALUE = 1e-4
# Conjugate gradients for the noise in the gaps. With a fifth missing they need about 20 steps.
_MOST_STEPS = 100


def variances(E: Array, seen: Array, rows: Array) -> Array:
    """The weighted mean square of each series over its `seen` rows."""
    shares = jnp.where(seen, by_row(rows, E), 0)
    return ratio(jnp.sum(shares * E**2, axis=0), jnp.sum(shares, axis=0))


def diagonal_weights(variance: Array, spread: Array, active: Array) -> tuple[Array, Array]:
    """The variances kept off zero, and each series' weight. `spread` is its own variance."""
    variance = jnp.where(active, _floored(variance, spread, active), 0)
    return variance, ratio(_mean(variance, active), variance)


def modewise_spectra(
    E: Array, weights: Weights, spread: Array, active: Array
) -> tuple[ModeWeights, ...]:
    """A flip-flop cycle: each mode's covariance given the others', at a mean variance of 1.

    `E` has no gaps. Correlations are shrunk by `p^2 / (p^2 + m^2)`, for a mode of `p` labels that
    is seen `m` times: by next to nothing if `m` is far above `p`, and by most if it is below.
    """
    rows = jnp.sum(weights.rows > 0).astype(E.dtype)
    spectra = list(weights.spectra)
    for mode, dim in enumerate(E.shape[1:]):
        others = tuple(axis for axis in range(active.ndim) if axis != mode)
        alive = jnp.any(active, axis=others)
        weighed = weights._replace(spectra=tuple(spectra)).across(E, skip=mode)
        axes = [0, *(axis + 1 for axis in others)]
        moments = jnp.tensordot(weighed * by_row(weights.rows, E), E, axes=(axes, axes))
        deviation = jnp.sqrt(_floored(jnp.diag(moments), jnp.mean(spread, axis=others), alive))
        shrinkage = 1 / (1 + (rows * math.prod(E.shape[1:]) / dim**2) ** 2)
        correlation = (1 - shrinkage) * moments / jnp.outer(deviation, deviation)
        correlation = jnp.where(alive[:, None] & alive[None], correlation, 0)
        values, basis = linalg.eigh(jnp.where(jnp.eye(dim, dtype=bool), 1, correlation))
        root = basis * jnp.sqrt(jnp.maximum(values, _LEAST_EIGENVALUE))[None] * deviation[:, None]
        # The root's singular values keep their digits when the labels have very different units.
        basis, singular, _ = linalg.svd(root)
        singular = jnp.maximum(singular, jnp.finfo(E.dtype).eps * singular[0])
        spectra[mode] = ModeWeights(jnp.mean(singular**2) / singular**2, basis)
    return tuple(spectra)


def modewise_scale(E: Array, weights: Weights) -> Array:
    """The mean variance that goes with these spectra, for an `E` without gaps."""
    return ratio(jnp.sum(E * weights.weigh(E)), jnp.sum(weights.rows) * math.prod(E.shape[1:]))


def complete(E: Array, seen: Array, weights: Weights, scale: Array) -> tuple[Array, Array]:
    """`E` with each gap at its mean given the rest of its row, and at a draw given the same.

    The means alone would make the noise look smaller and more correlated than it is. So the
    covariance is estimated from the draws, as in a stochastic EM. They reuse the same random
    numbers each time, which lets the iteration settle.
    """
    free = draw(jax.random.normal, jax.random.key(0), E.shape).astype(E.dtype) * jnp.sqrt(scale)
    for mode, spectrum in enumerate(weights.spectra):
        free = mode_product(free, spectrum.power(-0.5), mode)
    given = functools.partial(conditional_mean, seen=seen, weights=weights)
    mean, explained = jax.lax.map(given, jnp.stack([E, free]))
    return mean, mean + free - explained


def conditional_mean(E: Array, seen: Array, weights: Weights) -> Array:
    """`E` with the values in its gaps that minimise each row's weighted square."""
    scales = 1 / weights.uncoupled().cells[None]

    def inner(a: Array, b: Array) -> Array:
        return by_row(jnp.sum(flatten(a * b), axis=1), E)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        E, slope, direction, size, steps = state
        pushed = jnp.where(seen, 0, weights.across(direction))
        length = ratio(size, inner(direction, pushed))
        slope = slope - length * pushed
        new = inner(slope, scales * slope)
        turned = scales * slope + ratio(new, size) * direction
        return E + length * direction, slope, turned, new, steps + 1

    E = jnp.where(seen, E, 0)
    slope = jnp.where(seen, 0, -weights.across(E))
    size = inner(slope, scales * slope)
    enough = jnp.finfo(E.dtype).eps ** 0.75 * jnp.sum(size)
    first: tuple[Array, ...] = E, slope, scales * slope, size, jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(
        lambda state: (jnp.sum(state[3]) > enough) & (state[4] < _MOST_STEPS),
        advance,
        first,
    )[0]


def _floored(variance: Array, spread: Array, active: Array) -> Array:
    """A typical variance is the mean one, or for a series in small units its share of its own."""
    mean = _mean(variance, active)
    typical = jnp.minimum(mean, spread * _mean(ratio(variance, spread), active))
    variance = jnp.where(active, jnp.maximum(variance, _LEAST_VARIANCE * typical), mean)
    return jnp.where(variance > 0, variance, jnp.where(mean > 0, mean, 1))


def _mean(values: Array, used: Array) -> Array:
    return ratio(jnp.sum(jnp.where(used, values, 0)), jnp.sum(used).astype(values.dtype))
