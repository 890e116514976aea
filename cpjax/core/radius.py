"""The spectral radius of an autoregression with any terms, however many series it has."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import draw, replace
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import float_dtype, full_precision
from cpjax.core.roots import matrix_radius
from cpjax.core.terms.model import Terms

DENSE_SIDE = 128
"""A companion matrix is formed only up to this side, where squaring it is the quicker way."""
_BASIS = 32
"""Krylov vectors a round: enough to tell apart the near-equal roots of a seasonal lag."""
_ROUNDS = 11
"""Even roots that the last round's power cannot separate are too close to matter."""


def dense_companion(terms: Terms, lags: tuple[int, ...]) -> Array:
    """The companion matrix, of side `max(lags) * p_y`."""
    shape = terms.series_shape
    side, size = max(lags) * math.prod(shape), math.prod(shape)
    states = jnp.eye(side, dtype=_dtype(terms)).reshape(side, max(lags), *shape)
    top = terms.apply_lags([states[:, lag - 1] for lag in lags]).reshape(side, size).T
    return jnp.vstack([top, jnp.eye(side - size, side, dtype=top.dtype)])


@functools.partial(jax.jit, static_argnames="lags")
@full_precision
def operator_radius(terms: Terms, lags: tuple[int, ...], tol: ArrayLike = 1e-8) -> Array:
    """The spectral radius of an autoregression, counting every term that acts on its past.

    A large companion matrix `C` is only applied to vectors. Each round runs Arnoldi's method on
    twice the last round's power of `C`, which pulls apart roots of nearly equal modulus.

    Args:
        terms: The model. Its regressors do not count.
        lags: Its lags.
        tol: Stop when two rounds agree to this relative difference. A looser one is quicker.
    """
    shape, dtype = (max(lags), *terms.series_shape), _dtype(terms)
    if math.prod(shape) <= DENSE_SIDE:
        return matrix_radius(dense_companion(terms, lags))
    terms = refuse_derivative(
        terms, f"The radius has no derivative if max(lags) times the series exceed {DENSE_SIDE}."
    )
    tol = jnp.maximum(jnp.asarray(tol, dtype), 10 * jnp.finfo(dtype).eps)
    Round = tuple[Array, Array, Array, Array]

    def unsettled(state: Round) -> Array:
        done, _, radius, previous = state
        return (done < 2) | (jnp.abs(radius - previous) > tol * radius) & (done < _ROUNDS)

    def refine(state: Round) -> Round:
        done, start, radius, _ = state
        # Dividing by the last estimate keeps a high power in range.
        scale, steps = jnp.where(radius > 0, radius, 1), (1 + max(lags) // 4) * 2**done
        power = functools.partial(_advance, terms, lags, shape, steps, scale)
        small, start = _arnoldi(power, start)
        return done + 1, start, scale * matrix_radius(small) ** (1 / steps.astype(dtype)), radius

    start = draw(jax.random.normal, jax.random.key(0), (math.prod(shape),)).astype(dtype)
    one = jnp.ones((), dtype)
    return jax.lax.while_loop(unsettled, refine, (jnp.zeros((), int), start, one, one))[2]


def _advance(
    terms: Terms,
    lags: tuple[int, ...],
    shape: tuple[int, ...],
    steps: Array,
    scale: Array,
    state: Array,
) -> Array:
    """`(C / scale)^steps state`. The state is a ring of rows, oldest first, so none is moved."""

    def step(t: Array, ring: Array) -> Array:
        past = [ring[(t - lag) % len(ring)][None] / scale**lag for lag in lags]
        return replace(ring, t % len(ring), terms.apply_lags(past)[0])

    return jnp.roll(jax.lax.fori_loop(0, steps, step, state.reshape(shape)), -steps, 0).ravel()


def _arnoldi(apply: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """A linear map on the Krylov space of `start`, and the highest power in that space."""
    negligible = jnp.finfo(start.dtype).eps ** 0.75

    def extend(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, vector, basis, small = state
        basis, image = replace(basis, count, vector), apply(vector)
        # Orthogonalising once would leave the error of a large cancellation.
        inside = basis @ image
        rest = image - inside @ basis
        rest -= (basis @ rest) @ basis
        length = jnp.linalg.norm(rest)
        length = jnp.where(length > negligible * jnp.linalg.norm(image), length, 0)
        column = jnp.where(jnp.arange(_BASIS) == count + 1, length, inside)
        return (
            count + 1,
            jnp.where(length > 0, rest / length, 0),
            basis,
            replace(small, count, column),
        )

    blank = jnp.zeros((_BASIS, len(start)), start.dtype), jnp.zeros((_BASIS, _BASIS), start.dtype)
    _, _, basis, small = jax.lax.while_loop(
        lambda state: (state[0] < _BASIS) & jnp.any(state[1] != 0),
        extend,
        (jnp.zeros((), int), start / jnp.linalg.norm(start), *blank),
    )

    def multiply(_: int, weights: Array) -> Array:
        moved = weights @ small
        size = jnp.max(jnp.abs(moved))
        return jnp.where(size > 0, moved / size, weights)

    first = jnp.eye(_BASIS, dtype=start.dtype)[0]
    return small, jax.lax.fori_loop(1, _BASIS, multiply, first) @ basis


def _dtype(terms: Terms) -> jnp.dtype:
    return float_dtype(terms.cp, [term.coef for term in terms.others])
