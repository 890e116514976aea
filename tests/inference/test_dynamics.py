"""Forecasts, impulse responses and variance decompositions, against statsmodels' VAR process."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cpjax
from cpjax import inference

close = np.testing.assert_allclose


def test_forecasts_agree_with_statsmodels(tar, tar_data, var):
    Y = tar_data[0]
    for history in (None, Y[:50]):
        past = (Y if history is None else history).to_numpy().reshape(-1, 12)[-2:]
        lower, upper = inference.forecast_interval(tar, 6, 0.9, history=history)
        forecast = tar.forecast(6, history=history)
        found = [x.to_numpy().reshape(6, 12) for x in (forecast, lower, upper)]
        close(found, var.forecast_interval(past, 6, alpha=0.1), rtol=1e-9)
        assert lower.coords.equals(forecast.coords)
    close(inference.forecast_covariance(tar, 6), var.forecast_cov(6), rtol=1e-9)


def test_paths_have_the_forecast_mean_and_covariance(tar, var):
    paths = inference.simulate_paths(tar, 3, 20_000)
    assert paths.dims == ("path", "time", "city", "item")
    errors = (paths - tar.forecast(3)).to_numpy()[:, -1].reshape(-1, 12)
    expected = var.forecast_cov(3)[-1]
    scale = np.sqrt(np.diag(expected))
    close((errors.T @ errors / len(errors) - expected) / np.outer(scale, scale), 0, atol=0.04)
    assert paths.equals(inference.simulate_paths(tar, 3, 20_000))


@given(st.integers(0, 2), st.integers(0, 3))
def test_cell_responses_agree_with_statsmodels(tar, var, city, item):
    terms, cell = var.ma_rep(8), 4 * city + item
    for shock in [(city, item), {"item": "wxyz"[item], "city": "abc"[city]}]:
        found = inference.impulse_response(tar, shock, 8)
        close(found.to_numpy().reshape(9, 12), terms[..., cell], rtol=1e-9, atol=1e-12)
    found = inference.impulse_response(tar, (city, item), 8, generalized=True)
    expected = terms @ var.sigma_u[cell] / np.sqrt(var.sigma_u[cell, cell])
    close(found.to_numpy().reshape(9, 12), expected, rtol=1e-9)


def test_patterns_are_aligned_by_label(tar, tar_data, var):
    pattern = tar_data[0][7]
    found = inference.impulse_response(tar, pattern.T[::-1], 4)
    close(found.to_numpy().reshape(5, 12), var.ma_rep(4) @ pattern.to_numpy().ravel(), rtol=1e-9)
    whole = xr.ones_like(pattern) * (pattern.city == "b")
    close(*(inference.impulse_response(tar, shock) for shock in ({"city": "b"}, whole.to_numpy())))


def test_variance_decomposition_matches_dense_conditioning(tar, var):
    terms, cov = var.ma_rep(4), var.sigma_u

    def variances(noise):
        return np.einsum("hij,jk,hik->hi", terms, noise, terms).cumsum(axis=0)

    groups = np.arange(12).reshape(3, 4).T
    parts = [variances(cov[:, g] @ np.linalg.solve(cov[np.ix_(g, g)], cov[g])) for g in groups]
    options = {"keep": ["city", "item"], "noise": "full", "normalize": False}
    found = inference.variance_decomposition(tar, "item", 5, **options)
    close(found.to_numpy().reshape(5, 12, 4), np.stack(parts / variances(cov), axis=-1), rtol=1e-8)
    table = inference.variance_decomposition(tar, "city", 5, noise="diagonal", normalize=False)
    assert table.dims == ("horizon", "city", "shock")
    close(table.sel(horizon=1), np.eye(3))
    close(table.sum("shock"), 1)
    close(inference.variance_decomposition(tar, 1).sum("shock"), 1)


def test_one_series_has_the_ar1_closed_forms():
    y = np.convolve(np.random.default_rng(0).normal(size=49), 0.6 ** np.arange(20))[:49]
    fit = cpjax.fit_tar(y, 1, init=cpjax.CP(np.ones(1), (np.ones((1, 1)),) * 2))
    x = y[:-1] - y[:-1].mean()
    ar, deviation = fit.coef.to_dense().item(), np.sqrt(np.sum(fit.residuals**2) / 46)
    close(inference.standard_errors(fit).weights, deviation / np.linalg.norm(x))
    close(inference.impulse_response(fit, 1.0, 3), ar ** np.arange(4))
    lower, upper = inference.forecast_interval(fit, 2)
    close(upper - lower, 2 * 1.959964 * deviation * np.sqrt([1, 1 + ar**2]), rtol=1e-6)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        ({"city": "q"}, "'q' for city"),
        ({"town": "a"}, "A key of shock is 'town'"),
        ((0,), "each of 2 modes"),
        ((0, 4), "4 for item"),
        (np.ones(12), r"shape \(12,\)"),
        (np.full((3, 4), np.nan), "is nan"),
    ],
)
def test_bad_shocks_are_named(tar, shock, message):
    with pytest.raises(ValueError, match=message):
        inference.impulse_response(tar, shock)


def test_an_explosive_fit_warns_at_finite_horizons_and_has_no_errors(tar_data, regression):
    Y, coef = tar_data
    with pytest.warns(cpjax.FitWarning):
        explosive = cpjax.fit_tar(Y * 1.1 ** np.arange(98)[:, None, None], 2, lags=2, init=coef)
    for function, argument in [
        (inference.forecast_interval, 2),
        (inference.forecast_covariance, 2),
        (inference.simulate_paths, 2),
        (inference.impulse_response, (0, 0)),
        (inference.variance_decomposition, 0),
    ]:
        with pytest.warns(cpjax.StationarityWarning, match="never die out"):
            assert np.isfinite(function(explosive, argument)).all()
        with pytest.raises(ValueError, match="no dynamics"):
            function(regression, argument)
    for function in (inference.standard_errors, inference.term_errors, inference.whiteness_test):
        with pytest.raises(ValueError, match="not stationary"):
            function(explosive)


def test_integer_labels_in_a_tuple_warn(tar_data):
    Y, coef = tar_data
    fit = cpjax.fit_tar(Y.assign_coords(city=[1, 2, 3]), 2, lags=2, standardize=True, init=coef)
    with pytest.warns(UserWarning, match="picks the city labelled 2"):
        fit.impulse_response((1, 1))
