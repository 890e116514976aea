"""Own lags, lag lists and mode terms, against dense matrices built entry by entry."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import subjaxprs
from scipy import linalg, optimize

import cpjax
import theory
from cpjax import CP, simulate
from cpjax.core.radius import operator_radius
from cpjax.core.terms import Direct, ModeLags, OwnLags, Terms

SMALL, LARGE = ((2, 3), (1, 2, 5)), ((6, 7), (1, 2, 12))


def draw(dense, seed, shape, lags, radius, spread=0.3):
    """Terms of this radius, and their matrices at all lags from 1."""
    rng, size = np.random.default_rng(seed), np.prod(shape)
    cp = dense.random_coef(seed, (*shape, *shape, len(lags)), 2)
    own = rng.normal(size=(len(lags), 1)) / 2 + spread * rng.normal(size=(len(lags), size))
    modes = [spread * rng.normal(size=(1, p, p)) * (1 - np.eye(p)) / p for p in shape]
    active = np.arange(size) != 1
    listed = dense.lag_matrices(cp) + [np.diag(row) for row in own]
    direct = spread * rng.normal(size=listed.shape) * (rng.random(listed.shape) < 1 / size)
    listed += direct
    for mode, (matrix,) in enumerate(modes):
        parts = [matrix if d == mode else np.eye(p) for d, p in enumerate(shape)]
        listed[0] += functools.reduce(np.kron, parts)
    B = np.zeros((max(lags), size, size))
    B[np.array(lags) - 1] = listed * active[:, None]
    # Scaling each lag by a power of one number scales every root by it.
    scales = (radius / np.abs(np.linalg.eigvals(companion(B))).max()) ** np.arange(1, len(B) + 1)
    by_lag = scales[np.array(lags) - 1, None]
    terms = Terms(
        CP(cp.weights, (*cp.factors[:-1], cp.factors[-1] * by_lag)),
        own=OwnLags((own * by_lag).reshape(-1, *shape)),
        modes=ModeLags(tuple(scales[0] * matrix for matrix in modes)),
        direct=Direct((direct * by_lag[..., None]).transpose(1, 2, 0).reshape(cp.shape)),
        active=active.reshape(shape),
    )
    return terms, B * scales[:, None, None]


def companion(B):
    top = np.hstack(B)
    return np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])


def spectrum(B, angles):
    lagged = np.tensordot(np.exp(1j * np.outer(angles, range(1, len(B) + 1))), B, 1)
    return np.linalg.svdvals(np.eye(B.shape[1]) - lagged)[:, [0, -1]].T ** -2.0


def mus(B):
    roots = np.linalg.eigvals(companion(B))
    grid = np.r_[np.linspace(0, np.pi, 600), np.abs(np.angle(roots[np.abs(roots) > 0.98]))]
    heights = spectrum(B, grid)

    def extreme(side, sign, centre):
        def curve(offset):
            return sign * spectrum(B, [centre + offset])[side, 0]

        return optimize.minimize_scalar(curve, bounds=(-0.006, 0.006), options={"xatol": 1e-9}).fun

    return [
        sign * min(extreme(side, sign, x) for x in grid[np.argsort(sign * heights[side])[:5]])
        for side, sign in enumerate([1, -1])
    ]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([0.6, 0.995]))
def test_a_small_model_matches_brute_force(dense, seed, radius):
    terms, B = draw(dense, seed, *SMALL, radius)
    assert theory.spectral_radius(terms, lags=SMALL[1]) == pytest.approx(radius, rel=1e-9)
    np.testing.assert_allclose(
        theory.companion_matrix(terms, lags=SMALL[1]), companion(B), 0, 1e-12
    )
    np.testing.assert_allclose(theory.tar_kappas(terms, lags=SMALL[1]), mus(B), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "spread"), [(0.99, 0.3), (0.9, 1e-3), (1.2, 0.0)])
def test_a_large_model_matches_brute_force(dense, radius, spread):
    terms, B = draw(dense, 0, *LARGE, radius, spread)
    assert theory.spectral_radius(terms, lags=LARGE[1]) == pytest.approx(radius, rel=1e-7)
    if spread > 0.1:
        kappas = theory.tar_kappas(terms, 2.0, lags=LARGE[1])
        np.testing.assert_allclose(kappas, np.multiply(2, mus(B)), rtol=1e-6)
        angles, *curves = theory.tar_spectrum(terms, points=5, lags=LARGE[1])
        np.testing.assert_allclose(curves, spectrum(B, angles), rtol=1e-6)


@pytest.mark.parametrize("ar", [0.0, 0.5, -0.9])
def test_a_pooled_seasonal_lag_has_its_closed_form(ar):
    terms = Terms(None, own=OwnLags(np.full((1, 40), ar)))
    assert theory.spectral_radius(terms, lags=[4]) == pytest.approx(abs(ar) ** 0.25, abs=1e-9)
    np.testing.assert_allclose(theory.tar_kappas(terms, lags=[4]), theory.ar_kappas(ar))


@pytest.mark.slow
def test_a_lag_list_is_a_coefficient_with_zeros_between(dense):
    coef = dense.random_tar(0, (2, 3), 2, 2, target=0.5)
    padded = CP(coef.weights, (*coef.factors[:-1], np.insert(coef.factors[-1], 1, 0, axis=0)))
    report = theory.diagnose(coef, 100, lags=[1, 3])
    assert report.spectral_radius == pytest.approx(dense.radius(padded))
    np.testing.assert_allclose(report.mus, mus(dense.lag_matrices(padded)), rtol=1e-6)
    # Two listed lags leave a component 2 + 3 + 2 + 3 + 2 - 4 free parameters.
    assert report.expected.prediction == pytest.approx(2 * 8 / 100) and "TAR(1, 3)" in str(report)


@pytest.mark.filterwarnings("ignore::cpjax.IdentificationWarning")
def test_a_report_never_gives_the_cp_term_for_the_whole(dense):
    terms, B = draw(dense, 0, *SMALL, 0.9)
    report = theory.diagnose(terms, 100, lags=SMALL[1], noise_cov=1.0)
    assert report.spectral_radius == pytest.approx(0.9)
    np.testing.assert_allclose(report.mus, mus(B), rtol=1e-6)
    assert report.rate is None and report.expected == theory.expected_tar_error(
        terms, 100, noise_cov=1.0, lags=SMALL[1]
    )
    assert "own lags and mode terms" in report.model and "CP term alone" in " ".join(report.notes)
    for function in (theory.best_tar_ridge, theory.tar_error_rate, theory.ma_coefficients):
        with pytest.raises(ValueError, match="only for the paper's model"):
            function(terms, 100)


def test_the_radius_of_a_large_panel_forms_no_square_matrix(dense):
    terms = Terms(dense.random_coef(0, (50, 60, 50, 60), 2), own=OwnLags(np.ones((1, 50, 60))))

    def sizes(jaxpr):
        yield from (var.aval.size for equation in jaxpr.eqns for var in equation.outvars)
        for inner in subjaxprs(jaxpr):
            yield from sizes(inner)

    assert max(sizes(jax.make_jaxpr(lambda x: operator_radius(x, (1,)))(terms).jaxpr)) == 32 * 3000
    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(operator_radius)(terms, (1,))


def test_bad_terms_are_named(dense):
    terms = draw(dense, 0, *SMALL, 0.9)[0]
    for bad, lags, message in [
        (terms, [1, 2], r"terms cover \[1, 3\] lags"),
        (terms, [2, 1, 5], "rising integers"),
        (terms._replace(own=terms.own.coef), None, "wrap it in OwnLags"),
        (terms._replace(own=OwnLags(np.ones((3, 6)))), None, "pass one shape"),
        (terms._replace(own=OwnLags(terms.own.coef * np.nan)), None, "coef.own is not finite"),
        (Terms(None), None, "no term on its past"),
    ]:
        with pytest.raises(ValueError, match=message):
            theory.spectral_radius(bad, lags=lags)
    with pytest.raises(ValueError, match="needs concrete arrays"):
        jax.jit(theory.tar_kappas)(terms)


@pytest.mark.slow
def test_a_fit_is_judged_with_all_its_terms(dense):
    terms = draw(dense, 0, *SMALL, 0.9)[0]._replace(modes=None, direct=None, active=None)
    Y = np.array(simulate.tar(jax.random.key(0), terms, 200, lags=SMALL[1]))
    fit = cpjax.fit_tar(Y, 0, lags=SMALL[1], own_lags=True)
    B = np.zeros((5, 6, 6))
    B[[0, 1, 4]] = [np.diag(row.ravel()) for row in fit.model.terms.own.coef]
    report = theory.diagnose(fit)
    assert report.spectral_radius == theory.spectral_radius(fit)
    assert report.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(companion(B))).max())
    np.testing.assert_allclose(report.mus, mus(B), rtol=1e-6)
    assert report.expected.estimation < 0.3 and "rank 0, with own lags, T = 195" in str(report)


def operator_jacobian(dense, terms):
    """A basis of the changes that the terms allow, each `(series, lags * series)`."""
    size, lags = terms.active.size, len(terms.own.coef)
    found = list(dense.jacobian(terms.cp).T.reshape(-1, size, size, lags).swapaxes(2, 3))
    cells = [np.diag(row) for row in np.eye(size)]
    found += [cell[:, None] * lag[:, None] for cell in cells for lag in np.eye(lags)]
    for mode, p in enumerate(SMALL[0]):
        for link in np.eye(p * p)[np.eye(p).ravel() == 0].reshape(-1, p, p):
            parts = [link if d == mode else np.eye(q) for d, q in enumerate(SMALL[0])]
            found.append(functools.reduce(np.kron, parts)[:, None] * np.eye(lags)[:, :1])
    direct = terms.direct.coef.reshape(size, size, lags).swapaxes(1, 2)
    found += list(np.eye(direct.size)[direct.ravel() != 0].reshape(-1, *direct.shape))
    return linalg.orth((np.array(found) * terms.active.reshape(-1, 1, 1)).reshape(len(found), -1).T)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpjax.IdentificationWarning")
def test_the_error_and_the_covariance_of_all_terms_match_dense_ones(dense):
    terms, B = draw(dense, 0, *SMALL, 0.9)
    state = linalg.solve_discrete_lyapunov(companion(B), np.pad(2 * np.eye(6), (0, 24)))
    found = theory.tar_covariance(terms, 2.0, lag=2, lags=SMALL[1]).to_dense()
    np.testing.assert_allclose(found, state[:6, 12:18], rtol=0, atol=1e-10)
    listed, basis = np.r_[:12, 24:30], operator_jacobian(dense, terms)
    H = basis.T @ np.kron(np.eye(6), state[np.ix_(listed, listed)]) @ basis
    found = theory.expected_tar_error(terms, 100, noise_cov=2.0, lags=SMALL[1], own_ridge=0.0)
    exact = (2 * np.trace(np.linalg.inv(H)) / 100) ** 0.5, 2 * len(H) / 100
    np.testing.assert_allclose(found, exact, rtol=1e-8)


@pytest.mark.slow
def test_shrunk_own_lags_err_as_predicted_in_a_short_sample():
    ar, T, rng = np.linspace(0.2, 0.8, 6), 30, np.random.default_rng(0)
    Y = [rng.normal(size=(2000, 6)) / np.sqrt(1 - ar**2)]
    for _ in range(T):
        Y.append(ar * Y[-1] + rng.normal(size=(2000, 6)))
    past, now = np.array(Y[:-1]), np.array(Y[1:])
    squares, products = past.var(0), np.mean((past - past.mean(0)) * now, axis=0)
    pooled = products.sum(1, keepdims=True) / squares.sum(1, keepdims=True)
    gaps = (T * products / squares + 10 * pooled) / (T + 10) - ar
    levels = now.mean(0) - (gaps + ar) * past.mean(0)
    measured = np.mean(np.sum(gaps**2 / (1 - ar**2) + levels**2, axis=1))
    terms = Terms(None, own=OwnLags(ar[None]))
    found = theory.out_of_sample_error(terms, T, response_order=None, samples=2000)
    assert found.prediction == pytest.approx(measured, rel=0.06)
