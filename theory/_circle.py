"""Extreme eigenvalues along the unit circle, of a low-rank TAR and of a moving average."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg, tar
from cpjax.core.cp import CP, gram, gram_root
from cpjax.core.envelope import envelope
from cpjax.core.precision import full_precision
from theory._singular import singular_values

_HALVINGS = 15
"""Enough to place a peak within 1e-6 radians, and so its height within rounding of 1e-7."""
_NEWTON_STEPS = 6
"""A root inside a grid cell is near enough for each step to double its digits."""


def tar_curves(coef: CP, angles: Array) -> Array:
    """The spectrum's least eigenvalue at `angles[0]` and its greatest at `angles[1]`."""
    polynomial, transfer = _norms((coef, angles))
    stationary = tar.spectral_radius(jax.lax.stop_gradient(coef)) < 1
    return jnp.where(stationary, jnp.stack([1 / polynomial, transfer]), jnp.nan)


def tar_extremes(coef: CP) -> Array:
    """`mu_min` and `mu_max`. At a peak, moving the angle changes nothing to first order."""
    return tar_curves(coef, _tar_peaks(jax.lax.stop_gradient(coef))[:, None])[:, 0]


@full_precision
def ma_curves(phi: Array, angle: Array) -> Array:
    """The least and the greatest eigenvalue of `Phi^H Phi` at one angle."""
    powers = _powers(angle, len(phi))
    values = singular_values(jnp.tensordot(powers, phi.astype(powers.dtype), axes=1))
    return jnp.stack([values[-1], values[0]]) ** 2


def _ma_peaks(phi: Array) -> Array:
    grid = jnp.linspace(0, jnp.pi, 16 * len(phi) + 49, dtype=phi.dtype)
    peaks = min(len(phi) + 1, 32)
    lowest = _peak(lambda angle: -ma_curves(phi, angle)[0], grid, peaks)
    return jnp.stack([lowest, _peak(lambda angle: ma_curves(phi, angle)[1], grid, peaks)])


def _ma_heights(angles: Array, phi: Array) -> Array:
    return jnp.diag(jax.vmap(ma_curves, (None, 0))(phi, angles))


ma_extremes = envelope(
    lambda phi: _ma_heights(_ma_peaks(phi), phi), _ma_peaks, _ma_heights, "A kappa"
)
"""The least and the greatest eigenvalue of `Phi^H Phi` over the circle."""


class _LowRank:
    """`I - A D(z) V'` and its inverse `Psi(z)`, which are both of the form `I + A X V'`.

    That is the identity outside the span of `[A, V]`, which leaves a side of at most `2R`. A
    smaller span is the whole space, and one of `2R` holds a vector that it leaves unchanged, so
    the rest of the space never sets an extreme. The inverse is formed by Woodbury's identity
    because a smallest singular value would lose its digits when the weights are large.
    """

    def __init__(self, coef: CP) -> None:
        response, predictor, lag_weights = tar.tar_parts(coef)
        self._both = [jnp.hstack(pair) for pair in zip(response, predictor, strict=True)]
        self._lag_weights = _complex(lag_weights)
        self._feedback = _complex(gram(predictor, response))
        self._eye = jnp.eye(coef.rank, dtype=self._feedback.dtype)
        self._root = _complex(gram_root(jax.lax.stop_gradient(self._both)))

    def squared_norm(self, inverse: Array, angle: Array) -> Array:
        matrix = self._matrix(self._core(inverse, angle))
        return linalg.eigvalsh(matrix.conj().T @ matrix, symmetrize_input=False)[-1]

    def direction(self, inverse: Array, angle: Array) -> Array:
        """The `c` for which `[A, V] c` is stretched the most, read off its eigenvalue equation."""
        core, (A, V) = self._core(inverse, angle), jnp.split(self._root, 2, axis=1)
        matrix = self._matrix(core)
        vector = linalg.eigh(matrix.conj().T @ matrix)[1][:, -1]
        return jnp.concatenate([core @ V.T @ vector, core.conj().T @ A.T @ matrix @ vector])

    def stretch(self, inverse: Array, angle: Array, before: Array) -> Array:
        """The squared gain along a direction, from Gram matrices, which are always smooth."""
        moments, rank = _complex(gram(self._both)), len(self._eye)
        after = before.at[:rank].add(self._core(inverse, angle) @ moments[rank:] @ before)
        top, bottom = (jnp.real(c.conj() @ moments @ c) for c in (after, before))
        return top / jnp.where(bottom > 0, bottom, 1)

    def root_angle(self, angle: Array) -> Array:
        """The angle of the root of `det(I - B(z))` that Newton's method reaches from an angle."""
        count = len(self._lag_weights) + 1
        lags = jnp.arange(1, count).astype(self._eye.dtype)

        def step(_: int, log_z: Array) -> Array:
            powers = jnp.exp(log_z * lags)
            loop = self._eye - self._feedback * (powers @ self._lag_weights)[None]
            slope = -self._feedback * ((lags * powers) @ self._lag_weights)[None]
            moved = log_z - 1 / jnp.trace(linalg.solve(loop, slope))
            return jnp.where(jnp.isfinite(moved), moved, log_z)

        start = jax.lax.complex(jnp.zeros_like(angle), angle)
        return jnp.imag(jax.lax.fori_loop(0, _NEWTON_STEPS, step, start))

    def _core(self, inverse: Array, angle: Array) -> Array:
        gains = _powers(angle, len(self._lag_weights) + 1)[1:] @ self._lag_weights
        loop = jnp.where(inverse, self._eye - self._feedback * gains[None], -self._eye)
        return gains[:, None] * linalg.solve(loop, self._eye)

    def _matrix(self, core: Array) -> Array:
        A, V = jnp.split(self._root, 2, axis=1)
        return jnp.eye(len(A), dtype=A.dtype) + A @ core @ V.T


@full_precision
def _on_both(method: Callable[..., Array], at: tuple[CP, Array], *extra: Array) -> Array:
    """A method of `_LowRank`: for the polynomial at a row of angles, and its inverse at another."""
    bound = functools.partial(method, _LowRank(at[0]))
    on_row = jax.vmap(bound, (None, 0, *[0] * len(extra)))
    return jax.vmap(on_row)(jnp.array([False, True]), at[1], *extra)


_norms = envelope(
    functools.partial(_on_both, _LowRank.squared_norm),
    functools.partial(_on_both, _LowRank.direction),
    lambda directions, at: _on_both(_LowRank.stretch, at, directions),
    "A TAR's spectrum",
)


@full_precision
def _tar_peaks(coef: CP) -> Array:
    model, lags = _LowRank(coef), len(tar.tar_parts(coef).lag_weights)
    grid = jnp.linspace(0, jnp.pi, 32 * lags + 33, dtype=coef.weights.dtype)
    # A root near the unit circle makes a peak too narrow for any grid, at that root's angle.
    roots = jax.vmap(model.root_angle)(grid)

    def peak(inverse: Array) -> Array:
        return _peak(functools.partial(model.squared_norm, inverse), grid, lags + 1, roots)

    return jax.vmap(peak)(jnp.array([False, True]))


def _peak(
    curve: Callable[[Array], Array], grid: Array, peaks: int, hints: Array | None = None
) -> Array:
    """The angle of the maximum: climb from the highest `peaks`, halving the step each time.

    `hints` has an angle for each point of the grid, and those inside their own cell are tried too.
    """
    angles = grid
    if hints is not None:
        # A stray hint can be so large that its multiples round, which gives a false height.
        inside = jnp.abs(hints - grid) <= grid[1] / 2
        angles = jnp.concatenate([grid, jnp.where(inside, hints, grid)])
    heights = jax.vmap(curve)(angles)
    mirrored = jnp.pad(heights[: len(grid)], 1, mode="reflect")
    is_peak = (mirrored[1:-1] >= mirrored[:-2]) & (mirrored[1:-1] >= mirrored[2:])
    starts = jax.lax.top_k(jnp.where(is_peak, mirrored[1:-1], -jnp.inf), peaks)[1]
    if hints is not None:
        hinted = jnp.where(inside, heights[len(grid) :], -jnp.inf)
        starts = jnp.append(starts, len(grid) + jax.lax.top_k(hinted, peaks)[1])

    def climb(best: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        tried = best[0] + jnp.stack([0 * step, -step, step])
        found = jnp.append(best[1], jax.vmap(curve)(tried[1:]))
        return (tried[jnp.argmax(found)], jnp.max(found)), None

    steps = grid[1] * 0.5 ** jnp.arange(1, _HALVINGS + 1, dtype=grid.dtype)
    climbed = jax.vmap(lambda start: jax.lax.scan(climb, start, steps)[0])
    tops, heights = climbed((angles[starts], heights[starts]))
    return tops[jnp.nanargmax(heights)]


def _complex(real: Array) -> Array:
    return jax.lax.complex(real, jnp.zeros_like(real))


def _powers(angle: Array, count: int) -> Array:
    turns = angle * jnp.arange(count, dtype=angle.dtype)
    return jax.lax.complex(jnp.cos(turns), jnp.sin(turns))
