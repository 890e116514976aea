import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import theory
from cpjax import CP
from theory._singular import by_dilation

# 2R is below p_y in the first, and above it in the others.
MODELS = [((3, 4), 2, 1), ((3,), 3, 2), ((2, 2), 3, 3)]


def extremes(matrix_at, hints=()):
    """The extreme squared singular values over the circle, by a fine grid and Brent's method."""
    grid = np.unique(np.r_[np.linspace(0, np.pi, 2001), hints])
    values = np.linalg.svdvals(matrix_at(grid)) ** 2
    found = []
    for sign, end in [(1, -1), (-1, 0)]:

        def curve(offset, centre, sign=sign, end=end):
            return sign * np.linalg.svdvals(matrix_at(np.array([centre + offset])))[0, end] ** 2

        centre, width = grid[np.argmin(sign * values[:, end])], np.pi / 2000
        best = optimize.minimize_scalar(
            curve, bounds=(-width, width), args=(centre,), options={"xatol": 1e-12}
        )
        found.append(sign * best.fun)
    return found


def polynomial(terms):
    return lambda angles: np.tensordot(np.exp(1j * np.outer(angles, range(len(terms)))), terms, 1)


def transfer(dense, coef):
    lags = dense.lag_matrices(coef)
    return lambda angles: np.linalg.inv(polynomial([np.eye(lags.shape[1]), *-lags])(angles))


@pytest.mark.parametrize(("shape", "rank", "lags"), MODELS)
@pytest.mark.parametrize("radius", [0.5, 0.995])
@pytest.mark.parametrize("seed", range(4))
def test_radius_and_kappas_match_brute_force(dense, shape, rank, lags, radius, seed):
    coef = dense.random_tar(seed, shape, rank, lags, radius)
    hints = np.abs(np.angle(np.linalg.eigvals(dense.companion(coef))))
    assert theory.spectral_radius(coef) == pytest.approx(radius, rel=1e-9)
    np.testing.assert_allclose(
        theory.tar_kappas(coef), extremes(transfer(dense, coef), hints), 1e-7
    )


@pytest.mark.parametrize("seed", [3, 22, 31, 36, 59])
def test_kappas_hold_when_every_root_is_far_from_the_circle(dense, seed):
    # The search for a root then diverges from some angles.
    coef = dense.random_tar(seed, (2, 2), 3, 3, 0.1)
    np.testing.assert_allclose(theory.tar_kappas(coef), extremes(transfer(dense, coef)), 1e-7)


def test_spectrum_matches_brute_force(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    angles, smallest, largest = theory.tar_spectrum(coef, points=9)
    values = np.linalg.svdvals(transfer(dense, coef)(angles)) ** 2
    np.testing.assert_allclose([smallest, largest], [values[:, -1], values[:, 0]], rtol=1e-9)


@given(st.floats(-0.9999, 0.9999))
def test_ar1_closed_forms(ar):
    exact = (1 + abs(ar)) ** -2, (1 - abs(ar)) ** -2
    one = np.ones((1, 1))
    np.testing.assert_allclose(theory.tar_kappas(CP(np.array([ar]), (one, one))), exact, 1e-9)
    np.testing.assert_allclose(theory.ar_kappas([ar / 2, ar]), exact, 1e-9)


def test_ma_form_of_independent_ar1_series_has_their_kappas():
    ar = np.array([0.3, -0.6, 0.1])
    phi = np.array([np.diag(ar**j) for j in range(40)])
    np.testing.assert_allclose(theory.ma_kappas(phi), theory.ar_kappas(ar), rtol=1e-7)


@given(st.integers(0, 1000))
def test_ma_kappas_match_brute_force_and_obey_lemma_1(seed):
    phi = np.random.default_rng(seed).normal(size=(4, 3, 3))
    kappas = theory.ma_kappas(phi)
    np.testing.assert_allclose(kappas, extremes(polynomial(phi)), rtol=1e-6, atol=1e-9)
    spectrum = theory.ma_spectrum(phi)
    assert kappas.kappa1 <= spectrum.smallest.min() * (1 + 1e-9)
    assert spectrum.largest.max() == pytest.approx(kappas.kappa2, rel=1e-3)
    for rows in (1, 12):
        filters = sum(np.kron(np.eye(rows, rows + 3, j), term) for j, term in enumerate(phi))
        values = np.linalg.eigvalsh(filters @ filters.T)
        assert kappas.kappa1 <= values[0] and values[-1] <= kappas.kappa2


def test_lemma_1_fails_for_a_tall_filter_and_we_say_so():
    phi = np.ones((1, 2, 1))
    with pytest.warns(UserWarning, match="does not bound"):
        kappa1, _ = theory.ma_kappas(phi)
    assert kappa1 == pytest.approx(2) and np.linalg.eigvalsh(phi[0] @ phi[0].T)[0] < 1e-12


@pytest.mark.parametrize("seed", range(10))
def test_lemma_2_bounds_the_exact_covariance(dense, seed):
    coef, noise = dense.random_tar(seed, (2, 2), 3, 3), (dense.random_cov(seed, 2), np.diag([1, 4]))
    kappa1, kappa2 = theory.tar_kappas(coef, noise)
    full, companion = dense.full_cov(noise, (2, 2)), dense.companion(coef)
    mus = np.divide([kappa1, kappa2], np.linalg.eigvalsh(full)[[0, -1]])
    np.testing.assert_allclose(mus, theory.tar_kappas(coef))
    state = dense.state_cov(coef, full)
    assert kappa1 <= np.linalg.eigvalsh(state)[0] and np.linalg.eigvalsh(state)[-1] <= kappa2
    ahead = [np.linalg.matrix_power(companion, lag) @ state for lag in range(30)]
    stacked = np.block(
        [[ahead[j - i] if j >= i else ahead[i - j].T for j in range(30)] for i in range(30)]
    )
    assert linalg.eigvalsh(stacked)[-1] <= 3 * kappa2


def test_under_vmap_a_non_stationary_member_is_nan(dense, x64):
    coef = dense.random_tar(0, (3, 4), 2)
    kappas = jax.jit(jax.vmap(lambda s: theory.tar_kappas(CP(coef.weights * s, coef.factors))))
    found = np.array(kappas(np.array([1.0, 2.0])))
    np.testing.assert_allclose(found[:, 0], theory.tar_kappas(coef))
    assert np.isnan(found[:, 1]).all()


def test_bad_input_is_named(dense):
    with pytest.raises(ValueError, match=r"spectral radius is 1\.2"):
        theory.tar_kappas(dense.random_tar(0, (3, 4), 2, target=1.2))
    with pytest.raises(ValueError, match="ar is not stationary"):
        theory.ar_kappas([0.5, -1.0])
    with pytest.raises(ValueError, match="q_eps <= q_x"):
        theory.ma_kappas(np.ones((2, 1, 2)))


def test_a_moving_average_in_low_rank_has_its_tar_s_kappas(dense):
    coef = dense.random_tar(0, (2, 3), 2, 2, target=0.3)
    found = theory.ma_kappas(theory.ma_coefficients(coef, 16))
    np.testing.assert_allclose(found, theory.tar_kappas(coef), rtol=1e-6)


def test_the_singular_values_for_a_gpu_keep_small_ones(x64):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(5, 3)) + 1j * rng.normal(size=(5, 3))) * [1, 1e-4, 1e-9]
    np.testing.assert_allclose(jax.jit(by_dilation)(matrix), np.linalg.svdvals(matrix), rtol=1e-5)
