"""Spectra on the unit circle, and their extremes: the paper's kappas."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov, eigenvalue_range
from cpjax.core.cp import CP
from theory import _circle
from theory._calls import Numbers, check_ar, check_count, check_covariance, check_finite, evaluate
from theory._dynamics import Dynamics, General, check_dynamics
from theory._lanczos import LagPolynomial
from theory.stationarity import MovingAverage, check_stationary, tar_shape


class Kappas(NamedTuple):
    """The extremes of the predictors' spectrum.

    Attributes:
        kappa1: The smallest eigenvalue over the unit circle.
        kappa2: The largest.
    """

    kappa1: Values | float
    kappa2: Values | float


class Spectrum(NamedTuple):
    """Extreme eigenvalues at `z = exp(i * angle)`. Negative angles mirror these.

    Attributes:
        angles: An even grid from 0 to pi.
        smallest: The smallest eigenvalue at each angle.
        largest: The largest.
    """

    angles: Values
    smallest: Values
    largest: Values


def tar_kappas(
    coef: Dynamics, noise_cov: NoiseCov = None, *, lags: Sequence[int] | None = None
) -> Kappas:
    """`lambda_min(Sigma_e) * mu_min` and `lambda_max(Sigma_e) * mu_max` of a TAR.

    With the default noise these are `mu_min` and `mu_max`, the extreme eigenvalues of
    `Psi(z) Psi(z)^H` on the unit circle.

    Args:
        coef: A TAR, as in `spectral_radius`. With own lags or mode terms it must be concrete.
        noise_cov: A variance, an array of variances, a tuple of one matrix per mode, or a full
            matrix of side up to 5,000. The identity by default.
        lags: As in `spectral_radius`.

    Raises:
        ValueError: If the TAR is not stationary, or the covariance is not positive definite.
            Under `jit` both kappas are NaN instead.
    """
    model = check_stationary(check_dynamics(coef, lags))
    shape = tar_shape(model)[0]
    noise_cov = check_covariance(noise_cov, shape)
    if isinstance(model, General):
        return with_noise(LagPolynomial(model).extremes(), noise_cov, shape)
    return evaluate(_tar_kappas, model, noise_cov)


def with_noise(
    mus: Sequence[Values | float], noise_cov: NoiseCov, shape: tuple[int, ...]
) -> Kappas:
    """The kappas, from a TAR's concrete `mu_min` and `mu_max`."""
    return evaluate(_scaled, np.array(mus), noise_cov, shape=shape)


def tar_spectrum(
    coef: Dynamics, *, points: int = 257, lags: Sequence[int] | None = None
) -> Spectrum:
    """The extreme eigenvalues of `Psi(z) Psi(z)^H` of a stationary TAR (else NaN under `jit`)."""
    check_count(points, "points", 2)
    model = check_stationary(check_dynamics(coef, lags))
    if isinstance(model, General):
        angles = np.linspace(0, np.pi, points)
        return Spectrum(angles, *LagPolynomial(model).curves(angles))
    return evaluate(_tar_spectrum, model, points=points)


def ma_kappas(phi: Numbers | MovingAverage) -> Kappas:
    """The extreme eigenvalues of `Phi(z)^H Phi(z)`, for `x_t = sum_j phi[j] eps_(t-j)`.

    Args:
        phi: Shape `(terms, q_x, q_eps)`, with `q_eps <= q_x`; or the result of `ma_coefficients`.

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


def ma_spectrum(phi: Numbers | MovingAverage, *, points: int = 257) -> Spectrum:
    """The extreme eigenvalues of `Phi(z)^H Phi(z)`, with `phi` as in `ma_kappas`."""
    check_count(points, "points", 2)
    return evaluate(_ma_spectrum, _check_phi(phi), points=points)


def ar_kappas(ar: Numbers) -> Kappas:
    """The kappas of DGP 1: independent AR(1) predictors with shocks of unit variance.

    Args:
        ar: Their coefficients, in (-1, 1). Under `jit`, any other gives NaN.
    """
    return evaluate(_ar_kappas, check_ar(ar))


def _check_phi(phi: Numbers | MovingAverage) -> Values:
    phi = check_finite(phi.to_dense() if isinstance(phi, MovingAverage) else phi, "phi")
    if phi.ndim != 3 or phi.shape[2] > phi.shape[1]:
        raise ValueError(f"phi has shape {phi.shape}: pass (terms, q_x, q_eps), with q_eps <= q_x.")
    return phi


@jax.jit
def _ar_kappas(ar: Array) -> Kappas:
    size = jnp.max(jnp.abs(ar))
    size = jnp.where(size < 1, size, jnp.nan)
    return Kappas((1 + size) ** -2, (1 - size) ** -2)


@jax.jit
def _tar_kappas(coef: CP, noise_cov: NoiseCov) -> Kappas:
    return _scaled(_circle.tar_extremes(coef), noise_cov, tar_shape(coef)[0])


@functools.partial(jax.jit, static_argnames="shape")
def _scaled(mus: Array, noise_cov: NoiseCov, shape: tuple[int, ...]) -> Kappas:
    return Kappas(*mus * eigenvalue_range(noise_cov, shape).astype(mus.dtype))


@functools.partial(jax.jit, static_argnames="points")
def _tar_spectrum(coef: CP, points: int) -> Spectrum:
    angles = jnp.linspace(0, jnp.pi, points, dtype=coef.weights.dtype)
    return Spectrum(angles, *_circle.tar_curves(coef, jnp.stack([angles, angles])))


@jax.jit
def _ma_kappas(phi: Array) -> Kappas:
    return Kappas(*_circle.ma_extremes(phi))


@functools.partial(jax.jit, static_argnames="points")
def _ma_spectrum(phi: Array, points: int) -> Spectrum:
    angles = jnp.linspace(0, jnp.pi, points, dtype=phi.dtype)
    return Spectrum(angles, *jax.lax.map(functools.partial(_circle.ma_curves, phi), angles).T)
