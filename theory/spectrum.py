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

Curve = Callable[[Array], Array]

_HALVINGS = 16
_PEAKS = 3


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
    polynomial, transfer = _tar_curves(coef)
    grid = jnp.linspace(0, jnp.pi, 32 * lags + 33, dtype=coef.weights.dtype)
    # A root near the unit circle makes a peak too narrow for any grid, at that root's angle.
    roots = jnp.linalg.eigvals(tar.reduced_companion(coef))
    angles = jnp.angle(roots)
    heights = jnp.where(roots.imag >= 0, jax.vmap(transfer)(angles), 0)
    hints = angles[jax.lax.top_k(heights, min(_PEAKS, len(roots)))[1]]
    mus = jnp.stack([1 / _maximum(polynomial, grid, _PEAKS), _maximum(transfer, grid, 2, hints)])
    kappas = mus * eigenvalue_range(noise_cov, shape).astype(mus.dtype)
    return Kappas(*jnp.where(jnp.max(jnp.abs(roots)) < 1, kappas, jnp.nan))


@functools.partial(jax.jit, static_argnames="points")
@full_precision
def _tar_spectrum(coef: CP, points: int) -> Spectrum:
    angles = jnp.linspace(0, jnp.pi, points, dtype=coef.weights.dtype)
    polynomial, transfer = _tar_curves(coef)
    curves = jnp.stack([1 / jax.vmap(polynomial)(angles), jax.vmap(transfer)(angles)])
    return Spectrum(angles, *jnp.where(tar.spectral_radius(coef) < 1, curves, jnp.nan))


def _tar_curves(coef: CP) -> tuple[Curve, Curve]:
    """The squared norms of `I - A D(z) V'` and of its inverse `Psi(z)`, by angle.

    Both are the identity outside the span of `[A, V]`, which leaves a side of at most `2R`. A
    smaller span is the whole space, and one of `2R` holds a vector that they leave unchanged, so
    the rest of the space never sets an extreme. The inverse is formed by Woodbury's identity
    because a smallest singular value would lose its digits when the weights are large.
    """
    response, predictor, lag_weights = tar.tar_parts(coef)
    root = gram_root([jnp.hstack(pair) for pair in zip(response, predictor, strict=True)])
    A, V = jnp.split(root, 2, axis=1)
    feedback = gram(predictor, response)

    def gains(angle: Array) -> Array:
        return (_powers(angle, len(lag_weights) + 1)[1:] @ lag_weights)[None]

    def squared_norm_with_identity(matrix: Array) -> Array:
        matrix = matrix + jnp.eye(len(matrix), dtype=matrix.dtype)
        return jnp.linalg.eigvalsh(matrix.conj().T @ matrix)[-1]

    def transfer(angle: Array) -> Array:
        loop = jnp.eye(coef.rank, dtype=A.dtype) - feedback * gains(angle)
        return squared_norm_with_identity((A * gains(angle)) @ jnp.linalg.solve(loop, V.T))

    return lambda angle: squared_norm_with_identity(-(A * gains(angle)) @ V.T), transfer


@jax.jit
def _ma_kappas(phi: Array) -> Kappas:
    grid = jnp.linspace(0, jnp.pi, 8 * len(phi) + 57, dtype=phi.dtype)
    peaks = min(len(phi) + 1, 32)
    return Kappas(
        -_maximum(lambda angle: -_ma_extremes(phi, angle)[0], grid, peaks),
        _maximum(lambda angle: _ma_extremes(phi, angle)[1], grid, peaks),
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


def _maximum(curve: Curve, grid: Array, peaks: int, hints: Array | None = None) -> Array:
    """Climb from the grid's highest `peaks` and from `hints`, halving the step each time."""
    heights = jax.vmap(curve)(grid)
    mirrored = jnp.pad(heights, 1, mode="reflect")
    is_peak = (heights >= mirrored[:-2]) & (heights >= mirrored[2:])
    starts = grid[jax.lax.top_k(jnp.where(is_peak, heights, -jnp.inf), peaks)[1]]
    starts = starts if hints is None else jnp.concatenate([starts, hints])

    def climb(best: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        angles = best[0] + jnp.stack([0 * step, -step, step])
        heights = jnp.append(best[1], jax.vmap(curve)(angles[1:]))
        return (angles[jnp.argmax(heights)], jnp.max(heights)), None

    # The first step, of zero, measures the start itself.
    steps = grid[1] * jnp.asarray(np.r_[0, 0.5 ** np.arange(1, _HALVINGS + 1)], grid.dtype)
    lowest = jnp.full((), -jnp.inf, grid.dtype)
    return jnp.max(jax.vmap(lambda x: jax.lax.scan(climb, (x, lowest), steps)[0][1])(starts))
