"""Fits with further terms, gaps and weights, through the public functions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.interop import CPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.ConvergenceWarning")
ROBUST = {"missing": "model", "noise": "modewise", "outliers": "downweight", "init": "random"}
SPARSE = {"direct": 5.0, "missing": "model", "noise": "diagonal"}


@pytest.mark.parametrize("intercept", [True, False])
def test_own_lags_alone_are_a_weighted_regression_for_each_series(labelled_series, intercept):
    rng, Y = np.random.default_rng(0), labelled_series.values
    Z, weights = rng.normal(size=(49, 2)), rng.uniform(0, 2, 49)
    fit = cpjax.fit_tar(
        labelled_series,
        0,
        lags=[2, 5],
        own_lags=True,
        own_ridge=0,
        season=4,
        trend=True,
        exog=Z,
        row_weights=weights,
        intercept=intercept,
    )
    t = np.arange(5, 50)
    seasons = np.eye(4)[t % 4] if intercept else (np.eye(4) - 0.25)[t % 4, 1:]
    X = np.column_stack([Y[t - 2, 1, 2], Y[t - 5, 1, 2], np.vstack([Z[5:], [1, 2]]), t, seasons])
    root = np.sqrt(weights[5:])
    coef = np.linalg.lstsq(X[:-1] * root[:, None], Y[5:, 1, 2] * root)[0]
    found = [fit.terms[name].sel(station="east", gas="b") for name in ("own_lags", "exog", "trend")]
    assert_allclose(np.hstack(found), coef[:5], atol=1e-6)
    assert_allclose(fit.forecast(exog=[[1, 2]])[0, 1, 2], X[-1] @ coef, atol=1e-6)
    assert fit.rank == 0 and "own lags [2, 5]" in fit.summary()


@pytest.mark.slow
def test_a_list_of_lags_is_a_regression_on_those_lags(series):
    X = np.stack([series[2:-1], series[:-3]], axis=-1)
    tar = cpjax.fit_tar(series, 2, lags=[3, 1], ridge=5, init="random", tol=1e-12)
    assert_allclose(tar.predict(X), tar.fitted_values)
    assert_allclose(tar.loss, np.sum(tar.residuals**2) + 5 * np.sum(tar.coef.weights**2))
    assert_allclose(tar.forecast(), tar.predict(np.stack([series[-1:], series[-3:-2]], axis=-1)))


@pytest.fixture(scope="module")
def wild(labelled_series):
    Y = labelled_series.copy()
    Y[30] += 25
    return Y


@pytest.fixture(scope="module")
def robust(wild):
    Y = wild.where(np.random.default_rng(0).random(wild.shape) > 0.1)
    Y[:, 0, 0], Y[:, 2, 3] = np.nan, 0.005
    return cpjax.fit_tar(Y, 2, own_lags=True, ridge=5, standardize=True, **ROBUST)


@pytest.mark.slow
def test_wild_rows_are_listed_by_date_or_warned_of(wild, robust):
    assert robust.wild_rows.tolist() == [pd.Timestamp("2012-07-01")]
    assert "1 downweighted (2012-07-01)" in robust.summary()
    with pytest.warns(cpjax.OutlierWarning, match="2012-07-01.*outliers='downweight'"):
        plain = cpjax.fit_tar(wild, 2)
    assert pd.Timestamp("2012-07-01") in plain.wild_rows


@pytest.mark.slow
def test_absent_series_are_nan_and_constant_ones_constant(robust):
    forecast = robust.forecast(3).values.reshape(3, 12)
    assert np.isnan(forecast[:, 0]).all() and np.isfinite(forecast[:, 1:]).all()
    assert_array_equal(forecast[:, -1], 0.005)
    assert "series that never exist: 1" in robust.summary()


@pytest.mark.slow
def test_a_robust_fit_is_saved_whole(robust, tmp_path):
    robust.save(tmp_path / "model")
    loaded = cpjax.load(tmp_path / "model")
    xr.testing.assert_identical(loaded.forecast(3), robust.forecast(3))
    assert loaded.summary() == robust.summary()
    for name in ("row_weights", "wild", "own_ridge"):
        assert_array_equal(getattr(loaded.model, name), getattr(robust.model, name))
    assert_array_equal(loaded.model.noise_cov[1], robust.model.noise_cov[1])


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_default_fit_keeps_a_constant_series_constant(series, standardize, intercept):
    Y = 0.02 + 0.001 * series
    Y[:, 0, 0], Y[:, 1, 1] = 0.005, 0
    fit = cpjax.fit_tar(Y, 2, ridge=1e-6, standardize=standardize, intercept=intercept)
    for values in (
        fit.forecast(3),
        fit.fitted_values,
        fit.predict(Y + 1),
        *fit.forecast_interval(2),
    ):
        assert_allclose(values[:, [0, 1], [0, 1]] - [0.005, 0], 0, atol=1e-15)


@pytest.mark.slow
def test_a_direct_term_with_gaps_at_every_entry_point(data, truth):
    X, Y = data[0], data[1].copy()
    Y[:, 0, 0] += X[:, 3, 2]
    Y = np.ma.masked_array(Y, np.random.default_rng(0).random(Y.shape) < 0.1)
    fit = cpjax.fit(X, Y, 2, init=truth, **SPARSE)
    direct = fit.terms["direct"].values
    assert 0.5 < direct[0, 0, 3, 2] < 1.1 and np.sum(np.abs(direct) > 0.15) == 1
    assert cpjax.distance(fit.coef, truth) < 0.6
    many = cpjax.fit_many([X, X], [Y, 2 * Y], 2, init=truth, **SPARSE)
    assert_array_equal(many.residuals[0], fit.residuals)
    estimator = CPRegressor(2, init=truth, **SPARSE).fit(X, Y)
    assert_array_equal(estimator.predict(X), fit.predict(X))
    explained = 1 - np.nanmean(fit.residuals**2, axis=0) / Y.var(axis=0)
    assert_allclose(estimator.score(X, Y), explained.mean())
    with pytest.raises(ValueError, match="NaN"):
        CPRegressor(2).fit(X, Y)


def test_the_summary_says_what_the_residuals_call_for(data, truth, model):
    def summary(noise):
        return cpjax.fit(data[0], model.fitted_values + 0.1 * noise, 2).summary()

    noise = np.random.default_rng(0).normal(size=(48, 3, 4))
    assert "noise=" not in summary(noise) and "outliers=" not in summary(noise)
    assert "noise='modewise'" in summary(noise + 2 * noise.mean(axis=2, keepdims=True))
    assert "noise='diagonal'" in summary(noise * [1, 1, 1, 6])


def few_values(Y):
    Y = Y.copy()
    Y[4:, 1, 2] = np.nan
    return Y


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": np.ones(48)}, "exog has 48 rows and Y has 49"),
        ({"exog": pd.Series(1.0, pd.date_range("2011", periods=49, freq="MS"))}, "other times"),
        ({"exog": np.full(49, np.nan)}, r"exog\[0\] is nan"),
        ({"exog": np.ones(49)}, "exog duplicates the intercept"),
        ({"exog": np.zeros(49)}, "exog never varies"),
        ({"exog": np.arange(49), "trend": True}, "duplicates the trend"),
        ({"exog": np.arange(49) % 12 == 3, "season": 12}, "the season_12"),
        ({"exog": np.outer(np.arange(49), [1, 2])}, r"exog\[1\] duplicates other series"),
        ({"season": 60}, "spans only 49"),
        ({"season": 1}, "2 or more"),
        ({"season": True}, "rows in one cycle"),
        ({"season": [12, 4]}, "repeats all of the first"),
        ({"season": [12, 12]}, "repeats all of the first"),
        ({"season": {12: 7}}, "has 6 harmonics"),
        ({"lags": [1, 1]}, "each of them once"),
        ({"lags": [0, 1]}, "An entry of lags is 0"),
        ({"lags": [1, 48]}, "needs 50 rows"),
        ({"own_lags": [2]}, r"some of the lags \[1\]"),
        ({"mode_lags": 2}, "has 1 lags"),
        ({"rank": 0}, "no other term"),
        ({"missing": "drop"}, "missing is 'drop'"),
        ({"noise": "full"}, "noise is 'full'"),
        ({"outliers": True}, "outliers is True"),
        ({"row_weights": -np.ones(49)}, "weights of 0 or more"),
        ({"row_weights": np.zeros(49)}, "leaves 0 rows"),
        ({"row_weights": np.ones((49, 2))}, "one number per row"),
        ({"log": True}, "has no logarithm"),
        ({"difference": 12}, r"or \[12\] for one difference"),
        ({"difference": [49]}, "takes 49 rows"),
    ],
)
def test_bad_terms_are_named(labelled_series, options, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit_tar(labelled_series, **{"rank": 2} | options)


def test_a_series_with_too_few_values_is_named(labelled_series):
    with pytest.raises(ValueError, match=r"series \[east, b\] has too few values: 3 to fit"):
        cpjax.fit_tar(few_values(labelled_series), 2, season=4, missing="model")
