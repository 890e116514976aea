"""The paper's theorems, which hold up to constants, and the rates that it compares with."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, NoiseCov, eigenvalue_range
from cpjax.core.cp import CP
from cpjax.core.sparsity import ModeLevels, Sparsity
from theory import _calls
from theory._calls import Numbers, check_coef, check_covariance, check_positive, evaluate
from theory.spectrum import tar_kappas
from theory.stationarity import tar_shape


class Rate(NamedTuple):
    """One of the paper's bounds, with `constant` in place of each unknown constant.

    Attributes:
        estimation: The bound on `|Bhat - B|_F`, shaped like `T`.
        prediction: The bound on `sum_t |<Bhat - B, X_t>|^2 / T`, shaped like `T`.
        min_rows: The `T` from which the theorem holds.
        probability: A lower bound on the probability with which it holds.
    """

    estimation: Values
    prediction: Values
    min_rows: Values
    probability: Values


class FittedConstant(NamedTuple):
    """A constant that was fitted to measured errors, and so predicts nothing about them.

    Attributes:
        constant: The geometric mean of the measured error over the rate.
        spread: The largest of those ratios over the smallest: 1 if the rate has the right shape.
    """

    constant: Values
    spread: Values


def error_rate(
    coef: CP,
    T: Numbers,
    kappas: tuple[Numbers, Numbers],
    *,
    response_order: int,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    sigma: Numbers = 1.0,
    constant: Numbers = 1.0,
) -> Rate:
    """Theorem 1 for a regression, or Theorem 2 if any mode is sparse.

    Args:
        coef: The coefficient. Only its shape and rank count.
        T: The number of rows, or an array of such numbers.
        kappas: The predictors' kappas, from `ar_kappas` or `ma_kappas`. The theorems need
            `kappa1 > 0`; under `jit`, the rates are otherwise NaN.
        response_order: How many of the modes are the response's. Static under `jit`.
        noise_cov: The covariance of `E_t`, as in `expected_error`.
        sparsity: The estimator's levels: one for all modes, or one entry per mode.
        sigma: The sub-Gaussian parameter of the standardised noise, 1 if it is Gaussian.
        constant: It multiplies both bounds and `min_rows`.
    """
    coef = check_coef(coef)
    _calls.check_response_order(response_order, coef)
    noise_cov = check_covariance(noise_cov, coef.shape[:response_order])
    return _checked_rate(coef, T, kappas, noise_cov, sparsity, sigma, constant, response_order, 0)


def tar_error_rate(
    coef: CP,
    T: Numbers,
    *,
    noise_cov: NoiseCov = None,
    sparsity: Sparsity = None,
    sigma: Numbers = 1.0,
    constant: Numbers = 1.0,
) -> Rate:
    """Corollary 1 for a TAR, or Corollary 2 if any mode is sparse. See `error_rate`.

    Raises:
        ValueError: If the TAR is not stationary. Under `jit` the rates are NaN instead.
    """
    coef = check_coef(coef)
    kappas, (shape, lags) = tar_kappas(coef, noise_cov), tar_shape(coef)
    noise_cov = check_covariance(noise_cov, shape)
    return _checked_rate(coef, T, kappas, noise_cov, sparsity, sigma, constant, len(shape), lags)


def lasso_rate(coef: CP, T: Numbers, *, constant: Numbers = 1.0) -> Values:
    """`sqrt(S log(p_y q_x) / T)`, the estimation rate of the Lasso on vectorised data.

    `S` adds up the non-zero entries of the components, up to the size of the coefficient.
    """
    return _over_rows(evaluate(_lasso_complexity, check_coef(coef)), T, constant)


def tucker_rate(
    coef: CP, T: Numbers, *, ranks: Sequence[int] | None = None, constant: Numbers = 1.0
) -> Values:
    """`sqrt((sum_d r_d p_d + r_N L + prod_d r_d) / T)`, the estimation rate of the Tucker TAR.

    The sum is over the response's modes. The Tucker `ranks`, one per mode of the TAR
    coefficient, all default to its CP rank, as in the paper's comparison.
    """
    coef = check_coef(coef)
    (shape, lags), ranks = tar_shape(coef), _tucker_ranks(coef, ranks)
    loadings = sum(rank * dim for rank, dim in zip(ranks, shape, strict=False)) + ranks[-1] * lags
    return _over_rows(float(loadings + math.prod(ranks)), T, constant)


def shorr_rate(
    coef: CP, T: Numbers, *, ranks: Sequence[int] | None = None, constant: Numbers = 1.0
) -> Values:
    """`r sqrt(s log(p_y^2 L) / T)`, the estimation rate of the sparse Tucker VAR (SHORR).

    `r` is the product of the Tucker `ranks`, as in `tucker_rate`, and `s` that of each mode's
    largest count of non-zero entries in a loading.
    """
    coef = check_coef(coef)
    if len(tar_shape(coef)[0]) != 1:
        raise ValueError(f"coef has shape {coef.shape}: SHORR is for a vector series' coefficient.")
    core = float(math.prod(_tucker_ranks(coef, ranks)))
    return _over_rows(core**2 * evaluate(_shorr_complexity, coef), T, constant)


def fit_constant(measured: Numbers, rate: Numbers) -> FittedConstant:
    """Calibrate a rate: the constant that brings it closest to `measured`, on a log scale."""
    measured, rate = check_positive(measured, "measured"), check_positive(rate, "rate")
    if measured.shape != rate.shape:
        raise ValueError(
            f"measured has shape {measured.shape} and rate has {rate.shape}: pass one rate for "
            "each measured error, such as the estimation field of a Rate."
        )
    return evaluate(_fit_constant, measured, rate)


def _checked_rate(
    coef: CP,
    T: Numbers,
    kappas: tuple[Numbers, Numbers],
    noise_cov: CheckedCov,
    sparsity: Sparsity,
    sigma: Numbers,
    constant: Numbers,
    order: int,
    lags: int,
) -> Rate:
    numbers = {
        "T": T,
        "kappa1": kappas[0],
        "kappa2": kappas[1],
        "sigma": sigma,
        "constant": constant,
    }
    checked = [check_positive(value, name) for name, value in numbers.items()]
    if not _calls.is_traced(kappas) and np.any(checked[1] > checked[2] * (1 + 1e-6)):
        raise ValueError(f"kappas is {tuple(kappas)}: pass (kappa1, kappa2), the smaller first.")
    levels = _calls.check_sparsity(sparsity, coef)
    arrays = *checked, noise_cov, levels
    return evaluate(_rate, *arrays, shape=coef.shape, rank=coef.rank, order=order, lags=lags)


@functools.partial(jax.jit, static_argnames=("shape", "rank", "order", "lags"))
def _rate(
    T: Array,
    kappa1: Array,
    kappa2: Array,
    sigma: Array,
    constant: Array,
    noise_cov: CheckedCov,
    levels: ModeLevels,
    shape: tuple[int, ...],
    rank: int,
    order: int,
    lags: int,
) -> Rate:
    """`lags` is 0 for a regression."""
    modes, size = len(shape), float(math.prod(shape))
    complexity: Array | float
    condition: Array | float
    exponent: Array | float
    if all(level is None for level in levels):
        dims = sum(shape[:order]) + lags if lags else sum(shape)
        # log N is 0 for a single mode, which no bound can be.
        complexity = condition = rank * dims * math.log(max(modes, 2))
        covered = 2 * sum(shape[:order]) + lags if lags else sum(shape) + 1
        exponent = 2 * rank * covered * math.log(6 * (modes + 1))
    else:
        pairs = zip(levels, shape, strict=True)
        entries = rank * math.prod(dim if s is None else jnp.minimum(s, dim) for s, dim in pairs)
        complexity, condition = (
            entries * jnp.maximum(jnp.log(jnp.minimum(size, c * math.e * size / (2 * entries))), 1)
            for c in (1, 21)
        )
        exponent = 2 * complexity
    noise = sigma**2 * eigenvalue_range(noise_cov, shape[:order])[1].astype(T.dtype)
    prediction = noise * kappa2 / kappa1 * complexity / T
    return Rate(
        constant * jnp.sqrt(prediction) / jnp.sqrt(kappa1),
        constant * prediction,
        constant * (kappa2 * max(lags, 1) / kappa1) ** 2 * condition,
        jnp.maximum(1 - 5 * jnp.exp(-jnp.asarray(exponent, T.dtype)), 0),
    )


def _tucker_ranks(coef: CP, ranks: Sequence[int] | None) -> Sequence[int]:
    ranks = [coef.rank] * len(coef.shape) if ranks is None else ranks
    if np.shape(ranks) != (len(coef.shape),):
        raise ValueError(f"ranks is {ranks}: pass one for each of coef's {len(coef.shape)} modes.")
    for rank in ranks:
        _calls.check_count(rank, "An entry of ranks", 1)
    return ranks


def _over_rows(complexity: Values | float, T: Numbers, constant: Numbers) -> Values:
    checked = check_positive(T, "T"), check_positive(constant, "constant")
    size, rows, factor = _calls.one_type(complexity, *checked)
    return factor * (size / rows) ** 0.5


def _non_zeros(coef: CP) -> Array:
    return jnp.stack([jnp.sum(factor != 0, axis=0, dtype=factor.dtype) for factor in coef.factors])


@jax.jit
def _lasso_complexity(coef: CP) -> Array:
    size = float(math.prod(coef.shape))
    return jnp.minimum(jnp.sum(jnp.prod(_non_zeros(coef), axis=0)), size) * math.log(size)


@jax.jit
def _shorr_complexity(coef: CP) -> Array:
    return jnp.prod(jnp.max(_non_zeros(coef), axis=1)) * math.log(math.prod(coef.shape))


@jax.jit
def _fit_constant(measured: Array, rate: Array) -> FittedConstant:
    ratios = measured / rate
    return FittedConstant(jnp.exp(jnp.mean(jnp.log(ratios))), jnp.max(ratios) / jnp.min(ratios))
