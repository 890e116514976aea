from math import e, exp, log, sqrt

import jax
import numpy as np
import pytest

import theory


def test_theorems_1_and_2(dense):
    coef, options = dense.random_coef(0, (10, 20, 30), 2), {"response_order": 1, "noise_cov": 3.0}
    size = 2 * 60 * log(3)
    np.testing.assert_allclose(
        theory.error_rate(coef, 100, (0.5, 4), sigma=2, constant=7, **options),
        [7 * sqrt(4 * 4 * 3 * size / 25), 7 * 4 * 4 * 3 * size / 50, 7 * 64 * size, 1],
    )
    size = 2 * 120 * log(e * 6000 / 480)
    np.testing.assert_allclose(
        theory.error_rate(coef, 100, (0.5, 4), sparsity=(2, 2, None), **options),
        [sqrt(12 * size / 25), 12 * size / 50, 64 * 240 * log(21 * e * 6000 / 480), 1],
    )
    # The paper's logarithm is negative here, and is kept at 1.
    floored = theory.error_rate(coef, 100, (1, 1), sparsity=(10, 20, None), **options)
    assert floored.prediction == pytest.approx(3 * 12000 / 100)


def test_corollaries_1_and_2(dense):
    coef, T = dense.random_tar(0, (3,), 3, 2), np.array([50, 200])
    kappa1, kappa2 = theory.tar_kappas(coef)
    rate, size = theory.tar_error_rate(coef, T), 3 * (3 + 2) * log(3)
    np.testing.assert_allclose(rate.estimation, np.sqrt(kappa2 * size / kappa1**2 / T))
    assert rate.min_rows == pytest.approx((2 * kappa2 / kappa1) ** 2 * size)
    rate, size = theory.tar_error_rate(coef, T, sparsity=1), 3 * log(e * 18 / 6)
    np.testing.assert_allclose(rate.prediction, kappa2 * size / kappa1 / T)
    assert 1 - rate.probability == pytest.approx(5 * exp(-2 * size))
    traced = jax.jit(lambda T, s: theory.tar_error_rate(coef, T, sparsity=s))(T, 1)
    np.testing.assert_allclose(traced.estimation, rate.estimation, rtol=1e-5)


def test_the_rates_of_other_estimators(dense):
    coef = dense.random_coef(0, (8, 8, 3), 2, sparsity=2)
    assert theory.lasso_rate(coef, 10) == pytest.approx(sqrt(16 * log(192) / 10))
    assert theory.tucker_rate(coef, 10) == pytest.approx(sqrt((2 * (8 + 3) + 8) / 10))
    assert theory.tucker_rate(coef, 10, ranks=(4, 2, 1)) == pytest.approx(sqrt((32 + 3 + 8) / 10))
    assert theory.shorr_rate(coef, 10) == pytest.approx(8 * sqrt(8 * log(192) / 10))
    with pytest.raises(ValueError, match="vector series"):
        theory.shorr_rate(dense.random_coef(0, (3, 4, 3, 4), 2), 10)


def test_a_fitted_constant_comes_with_its_spread():
    assert theory.fit_constant([2.0, 16.0], [1.0, 2.0]) == pytest.approx((4, 4))
    with pytest.raises(ValueError, match="one rate for each"):
        theory.fit_constant([1.0, 2.0], [1.0])


@pytest.mark.parametrize(("kappas", "message"), [((0, 1), "kappa1 has"), ((2, 1), "smaller first")])
def test_impossible_kappas_are_refused(dense, kappas, message):
    with pytest.raises(ValueError, match=message):
        theory.error_rate(dense.random_coef(0, (3, 4), 2), 10, kappas, response_order=1)
