import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from cpjax import core, simulate
from cpjax.core import terms

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def companion(coef, size, lags):
    top = np.asarray(coef.to_dense()).reshape(size, size, lags).swapaxes(1, 2).reshape(size, -1)
    return np.vstack([top, np.eye((lags - 1) * size, lags * size)])


@pytest.mark.parametrize(("lags", "sparsity"), [(1, None), (1, 1), (3, (2, 2, 2, 2, None))])
def test_coefficients_have_the_radius_and_sparsity_asked_for(lags, sparsity):
    for seed in range(5):
        coef = simulate.tar_coefficient(
            jax.random.key(seed), (3, 4), 3, lags=lags, sparsity=sparsity, radius=0.7
        )
        coef = jax.device_get(coef)
        assert_allclose(abs(np.linalg.eigvals(companion(coef, 12, lags))).max(), 0.7, rtol=1e-6)
        assert_allclose(coef.weights / coef.weights[0], np.array([0.6, 0.7, 0.8]) / 0.6)
        levels = sparsity if isinstance(sparsity, tuple) else [sparsity] * 4
        for factor, level in zip(coef.factors, levels, strict=True):
            assert_allclose(np.linalg.norm(factor, axis=0), 1)
            assert np.all(np.count_nonzero(factor, axis=0) == (level or len(factor)))


def test_the_tar_is_stationary_from_its_first_row():
    coef = simulate.tar_coefficient(KEY, (2, 2), 2, lags=2)
    modes = (np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[1.0, -0.5], [-0.5, 1.0]]))
    keys = jax.random.split(KEY, 40000)
    Y = jax.vmap(lambda key: simulate.tar(key, coef, 2, noise_cov=modes, burn_in=60))(keys)
    shocks = linalg.block_diag(np.kron(*modes), np.zeros((4, 4)))
    exact = linalg.solve_discrete_lyapunov(companion(coef, 4, 2), shocks)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert_allclose(
        np.cov(np.asarray(Y)[:, ::-1].reshape(-1, 8).T) / scale, exact / scale, atol=0.03
    )


def test_the_predictors_are_stationary_ar1_from_their_first_row():
    coef, ar = simulate.coefficient(KEY, (2, 3), 1), np.array([-0.9, 0.0, 0.7])
    keys = jax.random.split(KEY, 8000)
    X = np.asarray(jax.vmap(lambda key: simulate.regression(key, coef, ar, 2)[0])(keys))
    assert_allclose(X.var(axis=0) * (1 - ar**2), 1, atol=0.05)
    assert_allclose(np.mean(X[:, 0] * X[:, 1], axis=0) * (1 - ar**2), ar, atol=0.05)


@pytest.mark.parametrize(("df", "law"), [(None, stats.norm(0, 2)), (5.0, stats.t(5, 0, 2.4**0.5))])
def test_the_noise_has_the_law_and_variance_asked_for(df, law):
    coef = simulate.coefficient(KEY, (5, 3), 2)
    ar = simulate.ar_coefficients(KEY, (3,))
    X, Y = simulate.regression(KEY, coef, ar, 2000, noise_cov=4.0, df=df)
    assert stats.kstest(np.ravel(Y - core.predict(coef, X)), law.cdf).pvalue > 0.01


def test_your_own_innovations_are_the_errors_of_the_model():
    shocks = np.random.default_rng(0).exponential(size=(49, 3, 4))
    coef = jax.device_get(simulate.tar_coefficient(KEY, (3, 4), 2))
    Y = np.asarray(simulate.tar(KEY, coef, 40, burn_in=9, innovations=shocks, noise_cov=4.0))
    assert_allclose(
        Y[1:] - np.tensordot(Y[:-1], coef.to_dense(), ([1, 2], [2, 3])), 2 * shocks[10:]
    )
    drawn = simulate.response(KEY, coef, 0 * Y, innovations=lambda _, shape: np.ones(shape))
    assert_allclose(drawn, np.ones((40, 3, 4)))
    with pytest.raises(ValueError, match=r"pass \(549, 3, 4\).*burn_in=0"):
        simulate.tar(KEY, coef, 49, innovations=shocks)


@pytest.mark.parametrize("common", [False, True])
def test_garch_noise_over_its_own_volatility_is_standard_gaussian(common):
    noise = np.asarray(simulate.garch(KEY, (4000, 3), alpha=0.3, beta=0.6, common=common))
    variance, standard = np.ones(3), []
    for row in noise:
        standard.append(row / np.sqrt(variance))
        variance = 0.1 + 0.3 * (np.mean(row**2) if common else row**2) + 0.6 * variance
    assert stats.kstest(np.ravel(standard[50:]), "norm").pvalue > 0.01
    assert stats.kurtosis(noise.ravel()) > 0.15 > stats.kurtosis(np.ravel(standard[50:]))


def test_ma_predictors_are_the_convolution_of_their_shocks():
    rng = np.random.default_rng(0)
    phi, shocks = rng.normal(size=(3, 6, 4)), rng.normal(size=(7, 4))
    X = simulate.ma_predictors(KEY, phi, 5, shape=(2, 3), innovations=shocks)
    exact = [sum(phi[j] @ shocks[t + 2 - j] for j in range(3)) for t in range(5)]
    assert_allclose(X, np.reshape(exact, (5, 2, 3)))


def test_collinear_loadings_have_the_cosine_asked_for():
    coef = simulate.coefficient(KEY, (3, 6, 2), 3, sparsity=(3, 4, 1), collinearity=(0, 0.9, None))
    first, second, _ = jax.device_get(coef.factors)
    assert_allclose(first.T @ first, np.eye(3), atol=1e-12)
    assert_allclose(second.T @ second, 0.9 + 0.1 * np.eye(3))
    assert np.count_nonzero(second) == 12


def test_one_key_gives_one_sample_in_both_precisions():
    def sample():
        return np.asarray(simulate.tar(KEY, simulate.tar_coefficient(KEY, (3, 4), 2), 49))

    with jax.enable_x64(False):
        single = sample()
    assert single.dtype == np.float32
    assert_allclose(single, sample(), atol=1e-3)


def test_bad_arguments_are_named():
    coef = simulate.coefficient(KEY, (2, 3), 1)
    with pytest.raises(ValueError, match="no TAR's"):
        simulate.tar(KEY, coef, 5)
    with pytest.raises(ValueError, match="ar has shape"):
        simulate.regression(KEY, coef, np.zeros(2), 5)
    with pytest.raises(ValueError, match="noise_cov has shape"):
        simulate.regression(KEY, coef, np.zeros(3), 5, noise_cov=np.eye(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda coef: simulate.coefficient(0, (2, 3), 1), r"jax.random.key\(0\)"),
        (lambda coef: simulate.coefficient(KEY, 2, 1), "shape is 2"),
        (lambda coef: simulate.coefficient(KEY, (2, 3), 0), "rank is 0"),
        (lambda coef: simulate.coefficient(KEY, [2, 3], 1, sparsity=(0, None)), "sparsity is"),
        (lambda coef: simulate.tar_coefficient(KEY, (2,), 1, radius=-1), "radius is -1"),
        (lambda coef: simulate.regression(KEY, coef, np.ones(3), 5), "ar is"),
        (lambda coef: simulate.regression(KEY, coef, np.zeros(3), 5, df=2), "df is 2"),
        (lambda coef: simulate.garch(KEY, (5, 2), alpha=0.2), "sum below 1"),
        (lambda coef: simulate.coefficient(KEY, (2, 3), 3, collinearity=0.5), "size 2"),
        (lambda coef: simulate.coefficient(KEY, (3,), 2, sparsity=1, collinearity=0.5), "share"),
        (lambda coef: simulate.response(KEY, coef, np.ones((5, 2))), "X has shape"),
        (lambda coef: simulate.ma_predictors(KEY, np.ones((2, 3, 3)), 5, shape=(2, 2)), "has 3"),
        (lambda coef: simulate.tar(KEY, coef, 0), "T is 0"),
        (lambda coef: jax.jit(simulate.tar)(KEY, coef, 5), "T is traced"),
        (lambda coef: simulate.tar(KEY, coef.to_dense(), 5), "pass a cpjax.CP"),
    ],
)
def test_impossible_values_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(jax.device_get(simulate.coefficient(KEY, (2, 3), 1)))


def test_an_explosive_sample_is_refused():
    coef = simulate.tar_coefficient(KEY, (3, 4), 2)
    with pytest.raises(ValueError, match="stationary"):
        simulate.tar(KEY, coef._replace(weights=100 * coef.weights), 49)


@pytest.fixture(scope="module")
def model():
    with jax.enable_x64(True):
        return simulate.tar_terms(
            KEY, (2, 3), 2, lags=[1, 3], mode_lags=1, regressors=2, radius=0.7
        )


def lag_matrices(model):
    units = np.eye(6).reshape(6, 2, 3)
    return [np.asarray(model.at_lag(index).apply(units)).reshape(6, 6).T for index in range(2)]


def test_all_terms_together_have_the_radius_asked_for(model):
    first, third = lag_matrices(model)
    matrix = np.vstack([np.hstack([first, 0 * first, third]), np.eye(12, 18)])
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(0.7)


def test_least_squares_recovers_the_terms_of_a_long_sample(model):
    columns = np.column_stack([np.ones(20_000), np.arange(20_000) % 2])
    Y = np.reshape(simulate.tar(KEY, model, 20_000, lags=(1, 3), columns=columns), (-1, 6))
    found = np.linalg.lstsq(np.hstack([Y[2:-1], Y[:-3], columns[3:]]), Y[3:], rcond=None)[0]
    assert_allclose(found[:12].T, np.hstack(lag_matrices(model)), atol=0.03)
    assert_allclose(found[12:], model.regressors.coef.reshape(2, 6), atol=0.08)


def test_a_regression_adds_its_direct_term_and_its_regressors():
    S, drift = np.arange(6.0).reshape(2, 3), np.array([[1.0, -1.0]])
    model = terms.Terms(None, terms.Regressors(drift), direct=terms.Direct(S))
    X, Y = simulate.regression(KEY, model, np.zeros(3), 9, noise_cov=0.0, columns=np.ones((9, 1)))
    assert_allclose(Y, X @ S.T + drift)


def test_gaps_and_wild_rows_come_in_the_share_asked_for():
    assert np.isnan(simulate.with_gaps(KEY, np.zeros((200, 50)), 0.2)).mean() == pytest.approx(
        0.2, abs=0.02
    )
    Y, wild = simulate.with_wild_rows(KEY, np.zeros((200, 50)), 0.02, 7.0)
    assert wild.sum() == 4
    assert not Y[~wild].any()
    assert Y[wild].std() == pytest.approx(7, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "columns is None"),
        ({"columns": np.ones((9, 2))}, r"pass shape \(10, 2\)"),
        ({"lags": (1, 2, 3)}, "acts on 2"),
        ({"lags": (3, 1)}, "rising order"),
    ],
)
def test_terms_need_their_lags_and_columns(model, options, message):
    with pytest.raises(ValueError, match=message):
        simulate.tar(KEY, model, 10, **options)
