import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

from cpjax import baselines, core
from cpjax.baselines import pure

A = np.array([[0.7, 0.3], [-0.2, 0.6]])
B = np.array([[0.8, 0.0, 0.3], [0.2, 0.7, 0.0], [0.0, -0.3, 0.9]])


def series(T=60):
    Y = np.random.default_rng(0).normal(size=(T, 2, 3))
    for t in range(1, T):
        Y[t] += A @ Y[t - 1] @ B.T
    return Y


def monthly(T=60):
    rng = np.random.default_rng(1)
    values = 5 * rng.normal(size=(12, 3))[np.arange(T) % 12] + rng.normal(size=(T, 3))
    return pd.DataFrame(values, pd.period_range("2000-01", periods=T, freq="M"), list("abc"))


@pytest.mark.parametrize(
    "baseline",
    [
        baselines.PooledAR(order=2, shrinkage=20.0),
        baselines.RidgeAR(shrinkage=20.0, shared_lags=1, ridge=7.0),
        baselines.FactorAR(shrinkage=20.0, shared_lags=1, factors=2),
    ],
    ids=lambda baseline: type(baseline).__name__,
)
def test_own_past_baselines_solve_one_dense_least_squares_problem(baseline):
    Y = series()
    X, now = (np.asarray(v - v.mean(axis=0)) for v in (np.stack([Y[1:-1], Y[:-2]], -1), Y[2:]))
    past, ridge = X.reshape(58, 6, 2), getattr(baseline, "ridge", 0)
    shared = past[..., 0] if ridge else np.linalg.svd(past[..., 0])[0][:, :2]
    shared = shared[:, : 6 * hasattr(baseline, "shared_lags")]
    own = np.einsum("til,ij->tijl", past, np.eye(6)).reshape(-1, 12)
    cross = np.kron(shared, np.eye(6))
    design = np.hstack([own, own.reshape(-1, 6, 2).sum(axis=1), cross])
    penalties = np.r_[[20] * 12, 0, 0, [ridge] * cross.shape[1]]
    coef = np.linalg.solve(design.T @ design + np.diag(penalties), design.T @ now.ravel())
    fit = baseline.fit_tar(Y, lags=2)
    assert_allclose(fit.residuals.ravel(), now.ravel() - design @ coef, atol=1e-8)
    assert fit.loss == pytest.approx(np.sum(fit.residuals**2) + penalties @ coef**2)
    assert_allclose(np.tensordot(X, fit.coef.to_dense(), ([1, 2, 3], [2, 3, 4])), fit.coef.apply(X))


def test_kronecker_is_a_minimum_near_the_matrix_autoregression():
    Y = series(400)
    fit = baselines.Kronecker(ridge=2.0, tol=1e-14).fit_tar(Y)
    x, y = (v - v.mean(axis=0) for v in (Y[:-1], Y[1:]))

    def objective(a, b):
        return np.sum((y - a @ x @ b.T) ** 2) + 2 * np.sum(np.kron(a, b) ** 2)

    found, rng = [matrix[0, 0] for matrix in fit.coef.matrices], np.random.default_rng(1)
    assert fit.loss == pytest.approx(objective(*found))
    for _ in range(30):
        assert objective(*(m + 1e-4 * rng.normal(size=m.shape) for m in found)) > fit.loss
    assert_allclose(fit.coef.to_dense().reshape(6, 6), np.kron(A, B), atol=0.1)


def test_enough_kronecker_terms_give_the_full_autoregression():
    with jax.enable_x64(True):
        X, Y = core.lagged(series(), 2)
        found, full = pure.kronecker(X, Y, 4, tol=1e-13, max_steps=5000), pure.ridge(X, Y, 0.0)
        assert_allclose(found.predict(X), full.predict(X), atol=1e-3)


def test_seasonal_naive_repeats_the_last_year_and_fills_a_gap_with_the_mean():
    Y = monthly()
    Y.iloc[-12, 0] = np.nan
    forecast = baselines.SeasonalNaive(standardize=True).fit_tar(Y).forecast(14)
    assert_allclose(forecast, Y.fillna(Y.mean()).iloc[48 + np.arange(14) % 12])
    assert forecast.index[0] == pd.Period("2005-01")
    assert_allclose(baselines.SeasonalNaive().fit_tar(Y.values).forecast(1), Y.values[-1:])


def test_seasonal_means_follow_the_dates_and_skip_gaps():
    Y = monthly()
    Y.iloc[5:9, 0], Y["c"] = np.nan, np.nan
    fit = baselines.Mean(season=12, intercept=False, standardize=True).fit_tar(Y)
    means = Y.groupby(Y.index.month).mean()
    assert_allclose(fit.forecast(3, history=Y[20:28]), means.loc[5:7], atol=0.01)
    assert_allclose(fit.fitted_values + fit.residuals, Y[1:])
    assert "missing=" in repr(fit)
    X = monthly()[["c"]]
    adjusted = [v - v.groupby(v.index.month).transform("mean") for v in (X, Y["b"])]
    expected = Y["b"] - adjusted[1] + linear_model.Ridge(3).fit(*adjusted).predict(adjusted[0])
    predicted = baselines.Ridge(ridge=3.0, season=12).fit(X, Y["b"]).predict(X[7:20])
    assert_allclose(predicted, expected[7:20])


def test_each_fold_learns_its_own_scaling_and_scores_no_gap():
    X, Y = series()[:, 0] * np.arange(1, 61)[:, None], series()[:, 1]
    X[3, 0] = Y[50, 1] = np.nan
    fit = baselines.Ridge(ridge=[5.0, 50.0], standardize=True, folds=1).fit(X, Y)
    x, y = (np.nan_to_num((v - np.nanmean(v[:42], 0)) / np.nanstd(v[:42], 0)) for v in (X, Y))
    for ridge, error in fit.scores.to_numpy():
        misses = y[42:] - linear_model.Ridge(ridge).fit(x[:42], y[:42]).predict(x[42:])
        misses *= ~np.isnan(Y[42:]) * Y[:42].std(axis=0) / np.nanstd(Y, axis=0)
        assert error == pytest.approx(np.linalg.norm(misses, axis=1).mean())


@pytest.mark.parametrize("kind", [baselines.PooledAR, baselines.RidgeAR, baselines.FactorAR])
def test_tuned_baselines_take_gaps_constants_and_absent_series(kind):
    Y = series()
    Y[:, 0, 0], Y[:, 0, 1], Y[:30, 1, 0] = np.nan, 7.0, np.nan
    forecast = kind(standardize=True).fit_tar(Y, lags=2).forecast(2)
    assert np.isnan(forecast).sum() == np.isnan(forecast[:, 0, 0]).sum() == 2
    assert_allclose(forecast[:, 0, 1], 7)
    assert np.abs(forecast[:, 1]).max() < np.nanmax(np.abs(Y[:, 1]))


@pytest.mark.parametrize("kind", [baselines.SeasonalNaive, baselines.PooledAR, baselines.Kronecker])
def test_a_regression_is_refused(kind):
    with pytest.raises(ValueError, match="use fit_tar"):
        kind().fit(series()[:, 0], series())
