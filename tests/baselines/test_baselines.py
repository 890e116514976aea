import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model

import cpjax
from cpjax import baselines
from cpjax.baselines import pure

RANKS = (2, 2, 2, 2)


def sample(seed=0, T=48, noise=1.0):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(dim, 2)) for dim in (3, 4, 4, 3)]
    truth = cpjax.CP(np.array([4.0, 3.0]), tuple(f / np.linalg.norm(f, axis=0) for f in factors))
    X = 1 + rng.normal(size=(T, 4, 3))
    Y = 2 + np.einsum("abcd,tcd->tab", truth.to_dense(), X) + noise * rng.normal(size=(T, 3, 4))
    return X, Y, truth


def flat(data):
    return np.reshape(data, (len(data), -1))


def matrix(fit):
    return np.reshape(fit.coef.to_dense(), (12, -1))


@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.integers(3, 48))
def test_ridge_on_the_masked_rows_is_scikit_learns(seed, ridge, T):
    X, Y, _ = sample(seed)
    with jax.enable_x64(True):
        fit = jax.device_get(pure.ridge(X, Y, ridge, rows=np.arange(48) < T))
    peer = linear_model.Ridge(ridge).fit(flat(X[:T]), flat(Y[:T]))
    np.testing.assert_allclose(matrix(fit), peer.coef_, atol=1e-8)
    np.testing.assert_allclose(flat(fit.predict(X)), peer.predict(flat(X)), atol=1e-7)


@pytest.mark.parametrize(("method", "T"), [("fista", 48), ("ista", 48), ("fista", 5)])
def test_lasso_is_scikit_learns(method, T):
    X, Y, _ = sample(T=T)
    if T == 5:  # Wide enough for the working sets.
        X = np.random.default_rng(0).normal(size=(5, 10, 7))
    fit = baselines.Lasso(penalty=0.1, method=method, tol=1e-9).fit(X, Y)
    peer = linear_model.Lasso(0.1, tol=1e-13, max_iter=100_000).fit(flat(X), flat(Y))
    assert 0 < np.count_nonzero(matrix(fit)) == np.count_nonzero(peer.coef_) < 144
    np.testing.assert_allclose(matrix(fit), peer.coef_, atol=1e-6)
    np.testing.assert_allclose(fit.intercept.ravel(), peer.intercept_, atol=1e-6)


def test_low_rank_is_reduced_rank_regression_on_augmented_data():
    X, Y, _ = sample()
    x = np.vstack([flat(X - X.mean(axis=0)), np.sqrt(5) * np.eye(12)])
    y = np.vstack([flat(Y - Y.mean(axis=0)), np.zeros((12, 12))])
    full = np.linalg.lstsq(x, y)[0]
    leading = np.linalg.svd(x @ full)[2][:2]
    expected = full @ leading.T @ leading
    fit = baselines.LowRank(rank=2, ridge=5.0).fit(X, Y)
    np.testing.assert_allclose(matrix(fit), expected.T, atol=1e-10)
    assert fit.loss == pytest.approx(np.sum((y - x @ expected) ** 2))


def test_ar_is_least_squares_on_each_series_and_finds_its_order():
    Y = np.random.default_rng(0).normal(size=(200, 3))
    for t in range(2, 200):
        Y[t] += 0.3 * Y[t - 1] - 0.8 * Y[t - 2]
    fit = baselines.AR(order=[1, 2]).fit_tar(Y, lags=3)
    assert fit.parameters == {"order": 2}
    for i, y in enumerate(Y.T):
        c, a, b = np.linalg.lstsq(np.column_stack([np.ones(197), y[2:-1], y[1:-2]]), y[3:])[0]
        first = c + a * y[-1] + b * y[-2]
        np.testing.assert_allclose(fit.forecast(2)[:, i], [first, c + a * first + b * y[-1]])
        np.testing.assert_allclose(fit.coef.to_dense()[i, :, 1], b * np.eye(3)[i], atol=1e-12)


def test_tucker_is_a_minimum_of_the_dense_objective():
    X, Y, truth = sample()
    fit = baselines.Tucker(ranks=RANKS, ridge=3.0, tol=1e-13, cp_start=False).fit(X, Y)
    x, y = X - X.mean(axis=0), Y - Y.mean(axis=0)

    def objective(core, *factors):
        B = np.einsum("ijkl,ai,bj,ck,dl->abcd", core, *factors)
        return np.sum((y - np.einsum("abcd,tcd->tab", B, x)) ** 2) + 3 * np.sum(B**2)

    parts, rng = [fit.coef.core, *fit.coef.factors], np.random.default_rng(1)
    assert fit.loss == pytest.approx(objective(*parts))
    for _ in range(50):
        assert objective(*(p + 1e-5 * rng.normal(size=p.shape) for p in parts)) > fit.loss
    error = np.linalg.norm(fit.coef.to_dense() - truth.to_dense())
    assert fit.coef.distance(truth) == pytest.approx(error)
    assert error < np.linalg.norm(baselines.Ridge().fit(X, Y).coef.to_dense() - truth.to_dense())


@pytest.mark.slow
def test_tucker_recovers_a_noiseless_coefficient_with_its_cp_start():
    X, Y, truth = sample(noise=0.0)
    assert baselines.Tucker(ranks=RANKS, ridge=0.0).fit(X, Y).coef.distance(truth) < 1e-6


def test_validation_scores_are_forecast_errors_of_fits_to_earlier_rows():
    X, Y, _ = sample()
    fit = baselines.Ridge(ridge=[1.0, 30.0, 1000.0]).fit(X, Y)
    expected = []
    for ridge in fit.scores["ridge"]:
        misses = []
        for cut in (33, 38, 43):
            peer = linear_model.Ridge(ridge).fit(flat(X[:cut]), flat(Y[:cut]))
            misses.append(flat(Y[cut : cut + 5]) - peer.predict(flat(X[cut : cut + 5])))
        expected.append(np.linalg.norm(np.vstack(misses), axis=1).mean())
    np.testing.assert_allclose(fit.scores["error"], expected)
    assert fit.parameters["ridge"] == fit.scores["ridge"][np.argmin(expected)]


TUNED = [
    baselines.Ridge(),
    baselines.LowRank(),
    baselines.Lasso(),
    baselines.Tucker(ranks=RANKS, cp_start=False),
]


@pytest.mark.parametrize("baseline", TUNED, ids=lambda baseline: type(baseline).__name__)
def test_tuned_baselines_predict_well_in_any_units(baseline):
    X, Y, _ = sample(T=148)
    predicted = baseline.fit(X[:48], Y[:48]).predict(X[48:])
    assert np.mean((predicted - Y[48:]) ** 2) < 1.5 < np.var(Y, axis=0).mean()
    rescaled = baseline.fit(1e-7 * X[:48], 1e9 * Y[:48]).predict(1e-7 * X[48:])
    np.testing.assert_allclose(rescaled / 1e9, predicted, atol=1e-3)


@pytest.mark.parametrize("baseline", TUNED, ids=lambda baseline: type(baseline).__name__)
def test_constant_and_duplicate_series_give_a_sensible_fit(baseline):
    X, Y, _ = sample()
    np.testing.assert_allclose(baseline.fit(X**0, Y**0).predict(X), 1)
    X[:] = X[:, :1, :1]
    assert np.abs(baseline.fit(X, Y).coef.to_dense()).max() < 1


def test_labels_carry_through():
    _, Y, _ = sample(T=49)
    coords = {"time": pd.date_range("2000", periods=49, freq="MS"), "a": list("xyz"), "b": range(4)}
    Y = xr.DataArray(Y, coords)
    forecast = baselines.Mean().fit_tar(Y).forecast(2)
    assert forecast.time[0] == pd.Timestamp("2004-02-01")
    np.testing.assert_allclose(forecast[1], Y[1:].mean("time"))
    assert not baselines.Mean(intercept=False).fit_tar(Y).forecast().any()
    fit = baselines.Ridge(standardize=True).fit_tar(Y)
    np.testing.assert_allclose(fit.predict(Y[-1:, ::-1]), fit.forecast(1))
    xr.testing.assert_allclose(fit.fitted_values + fit.residuals, Y[1:])


def test_tuning_refuses_rows_out_of_time_order():
    X, Y = (pd.DataFrame(flat(part), range(2048, 2000, -1)) for part in sample()[:2])
    with pytest.raises(ValueError, match="times do not rise"):
        baselines.Ridge().fit(X, Y)


def test_an_unconverged_fit_warns():
    with pytest.warns(cpjax.ConvergenceWarning, match="max_steps"):
        assert not baselines.Lasso(penalty=0.01, max_steps=2).fit(*sample()[:2]).converged


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        (baselines.Ridge(ridge=-1), "ridge is -1"),
        (baselines.Ridge(ridge=[]), "ridge is empty"),
        (baselines.Ridge(folds=47), "fewer folds"),
        (baselines.Lasso(penalty=0), "penalty has a 0"),
        (baselines.Lasso(method="lars"), "method is"),
        (baselines.LowRank(rank=0), "rank is 0"),
        (baselines.Tucker(ranks=2), "one rank for each"),
        (baselines.Tucker(ranks=(4, 2, 2, 2)), "from 1 to its size"),
        (baselines.AR(), "use fit_tar"),
        (baselines.AR(order=2), "more lags"),
    ],
)
def test_bad_options_are_named(baseline, message):
    with pytest.raises(ValueError, match=message):
        baseline.fit(*sample()[:2])
