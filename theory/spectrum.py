"""Spectra on the unit circle, and their extremes: the paper's kappas."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import tar
from cpjax.core.covariance import NoiseCov, eigenvalue_range
from cpjax.core.cp import CP, gram, gram_root
from cpjax.core.precision import full_precision
from theory._calls import check_count, check_covariance, check_finite, evaluate, is_traced
from theory.stationarity import check_stationary, tar_shape

_HALVINGS = 15


class Kappas(NamedTuple):
    """The extremes of the predictors' spectrum.

    Attributes:
        kappa1: The smallest eigenvalue over the unit circle.
        kappa2: The largest.
    """

    kappa1: Any
    kappa2: Any


class Spectrum(NamedTuple):
    """Extreme eigenvalues at `z = exp(i * angle)`. Negative angles mirror these.

    Attributes:
        angles: An even grid from 0 to pi.
        smallest: The smallest eigenvalue at each angle.
        largest: The largest.
    """

    angles: Any
    smallest: Any
    largest: Any


def tar_kappas(coef: CP, noise_cov: NoiseCov = None) -> Kappas:
    """`lambda_min(Sigma_e) * mu_min` and `lambda_max(Sigma_e) * mu_max` of a TAR.

    With the default noise these are `mu_min` and `mu_max`, the extreme eigenvalues of
    `Psi(z) Psi(z)^H` on the unit circle.

    Args:
        coef: A TAR coefficient.
        noise_cov: A variance, an array of variances, a tuple of one matrix per mode, or a full
            matrix of side up to 5,000. The identity by default.

    Raises:
        ValueError: If the TAR is not stationary, or the covariance is not positive definite.
            Under `jit` both kappas are NaN instead.
    """
    coef = check_stationary(coef)
    return evaluate(_tar_kappas, coef, check_covariance(noise_cov, tar_shape(coef)[0]))


def tar_spectrum(coef: CP, *, points: int = 257) -> Spectrum:
    """The extreme eigenvalues of `Psi(z) Psi(z)^H` of a stationary TAR (else NaN under `jit`)."""
    check_count(points, "points", 2)
    return evaluate(_tar_spectrum, check_stationary(coef), points=points)


def ma_kappas(phi: Any) -> Kappas:
    """The extreme eigenvalues of `Phi(z)^H Phi(z)`, for `x_t = sum_j phi[j] eps_(t-j)`.

    Args:
        phi: Shape `(terms, q_x, q_eps)`, with `q_eps <= q_x`.

    Warns:
        UserWarning: If `q_eps < q_x`. The paper's `kappa1` is then no lower bound on the
            predictors' covariance, and its theorems do not follow.
    """
    phi = _check_phi(phi)
    if phi.shape[2] < phi.shape[1]:
        warnings.warn(
            f"phi has {phi.shape[2]} shocks for {phi.shape[1]} predictors, so kappa1 does not "
            "bound the smallest eigenvalue of their covariance, and the rates do not apply. "
            "Use expected_error with that covariance.",
            stacklevel=2,
        )
    return evaluate(_ma_kappas, phi)


def ma_spectrum(phi: Any, *, points: int = 257) -> Spectrum:
    """The extreme eigenvalues of `Phi(z)^H Phi(z)`, with `phi` as in `ma_kappas`."""
    check_count(points, "points", 2)
    return evaluate(_ma_spectrum, _check_phi(phi), points=points)


def ar_kappas(ar: Any) -> Kappas:
    """The kappas of DGP 1: independent AR(1) predictors with shocks of unit variance.

    Args:
        ar: Their coefficients, in (-1, 1). Under `jit`, any other gives NaN.
    """
    ar = check_finite(ar, "ar")
    if not is_traced(ar) and np.abs(ar).max() >= 1:
        raise ValueError(
            f"ar is not stationary: it reaches {np.abs(ar).max()} in size. Pass values in (-1, 1)."
        )
    return evaluate(_ar_kappas, ar)


def _check_phi(phi: Any) -> Any:
    phi = check_finite(phi, "phi")
    if phi.ndim != 3 or phi.shape[2] > phi.shape[1]:
        raise ValueError(f"phi has shape {phi.shape}: pass (terms, q_x, q_eps), with q_eps <= q_x.")
    return phi


@jax.jit
def _ar_kappas(ar: Array) -> Kappas:
    size = jnp.max(jnp.abs(ar))
    size = jnp.where(size < 1, size, jnp.nan)
    return Kappas((1 + size) ** -2, (1 - size) ** -2)


@jax.jit
@full_precision
def _tar_kappas(coef: CP, noise_cov: NoiseCov) -> Kappas:
    shape, lags = tar_shape(coef)
    curve = _tar_curve(coef)
    grid = jnp.linspace(0, jnp.pi, 32 * lags + 33, dtype=coef.weights.dtype)
    # A root near the unit circle makes a peak too narrow for any grid, at that root's angle.
    roots = jnp.linalg.eigvals(tar.reduced_companion(coef))

    def peak(inverse: Array) -> Array:
        return _maximum(functools.partial(curve, inverse), grid, lags + 1, jnp.angle(roots))

    polynomial, transfer = jax.vmap(peak)(jnp.array([False, True]))
    mus = jnp.stack([1 / polynomial, transfer])
    kappas = mus * eigenvalue_range(noise_cov, shape).astype(mus.dtype)
    return Kappas(*jnp.where(jnp.max(jnp.abs(roots)) < 1, kappas, jnp.nan))


@functools.partial(jax.jit, static_argnames="points")
@full_precision
def _tar_spectrum(coef: CP, points: int) -> Spectrum:
    angles = jnp.linspace(0, jnp.pi, points, dtype=coef.weights.dtype)
    on_grid = jax.vmap(_tar_curve(coef), (None, 0))
    polynomial, transfer = jax.vmap(on_grid, (0, None))(jnp.array([False, True]), angles)
    curves = jnp.stack([1 / polynomial, transfer])
    return Spectrum(angles, *jnp.where(tar.spectral_radius(coef) < 1, curves, jnp.nan))


def _tar_curve(coef: CP) -> Callable[[Array, Array], Array]:
    """The squared norm of `I - A D(z) V'`, or of its `inverse` `Psi(z)`, at an angle.

    Both are the identity outside the span of `[A, V]`, which leaves a side of at most `2R`. A
    smaller span is the whole space, and one of `2R` holds a vector that they leave unchanged, so
    the rest of the space never sets an extreme. The inverse is formed by Woodbury's identity
    because a smallest singular value would lose its digits when the weights are large.
    """
    response, predictor, lag_weights = tar.tar_parts(coef)
    root = gram_root([jnp.hstack(pair) for pair in zip(response, predictor, strict=True)])
    A, V = jnp.split(root, 2, axis=1)
    feedback = gram(predictor, response)

    def curve(inverse: Array, angle: Array) -> Array:
        gains = (_powers(angle, len(lag_weights) + 1)[1:] @ lag_weights)[None]
        eye = jnp.eye(coef.rank, dtype=A.dtype)
        loop = jnp.where(inverse, eye - feedback * gains, -eye)
        matrix = jnp.eye(len(A), dtype=A.dtype) + (A * gains) @ jnp.linalg.solve(loop, V.T)
        return jnp.linalg.eigvalsh(matrix.conj().T @ matrix, symmetrize_input=False)[-1]

    return curve


@jax.jit
def _ma_kappas(phi: Array) -> Kappas:
    grid = jnp.linspace(0, jnp.pi, 16 * len(phi) + 49, dtype=phi.dtype)
    peaks, hints = min(len(phi) + 1, 32), grid[:0]
    return Kappas(
        -_maximum(lambda angle: -_ma_extremes(phi, angle)[0], grid, peaks, hints),
        _maximum(lambda angle: _ma_extremes(phi, angle)[1], grid, peaks, hints),
    )


@functools.partial(jax.jit, static_argnames="points")
def _ma_spectrum(phi: Array, points: int) -> Spectrum:
    angles = jnp.linspace(0, jnp.pi, points, dtype=phi.dtype)
    return Spectrum(angles, *jax.lax.map(functools.partial(_ma_extremes, phi), angles))


@full_precision
def _ma_extremes(phi: Array, angle: Array) -> tuple[Array, Array]:
    values = jnp.linalg.svdvals(jnp.tensordot(_powers(angle, len(phi)), phi, axes=1))
    return values[-1] ** 2, values[0] ** 2


def _powers(angle: Array, count: int) -> Array:
    return jnp.exp(1j * angle * jnp.arange(count, dtype=angle.dtype))


def _maximum(curve: Callable[[Array], Array], grid: Array, peaks: int, hints: Array) -> Array:
    """Climb from the highest `peaks` of the grid and of `hints`, halving the step each time."""
    angles = jnp.concatenate([grid, hints])
    heights = jax.vmap(curve)(angles)
    mirrored = jnp.pad(heights[: len(grid)], 1, mode="reflect")
    is_peak = (mirrored[1:-1] >= mirrored[:-2]) & (mirrored[1:-1] >= mirrored[2:])
    starts = jax.lax.top_k(jnp.where(is_peak, mirrored[1:-1], -jnp.inf), peaks)[1]
    # A negative hint mirrors a positive one.
    hinted = jnp.where(hints >= 0, heights[len(grid) :], -jnp.inf)
    starts = jnp.append(starts, len(grid) + jax.lax.top_k(hinted, min(peaks, len(hints)))[1])

    def climb(best: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        tried = best[0] + jnp.stack([0 * step, -step, step])
        found = jnp.append(best[1], jax.vmap(curve)(tried[1:]))
        return (tried[jnp.argmax(found)], jnp.max(found)), None

    steps = grid[1] * 0.5 ** jnp.arange(1, _HALVINGS + 1, dtype=grid.dtype)
    tops = jax.vmap(lambda start: jax.lax.scan(climb, start, steps)[0][1])
    return jnp.max(tops((angles[starts], heights[starts])))
