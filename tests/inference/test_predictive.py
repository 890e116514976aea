"""Quantiles, paths, totals and guards, of given coefficients so that nothing compiles."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cpjax
from cpjax.checks import OutlierWarning, StationarityWarning
from cpjax.core.terms import ModeLags, OwnLags, Regressors, Terms
from cpjax.fitting.choice import Choice
from cpjax.fitting.tar import result
from cpjax.inference.ensemble import Ensemble
from cpjax.models.model import Model
from cpjax.models.operator import LagOperator
from cpjax.models.options import Options
from cpjax.models.sample import Sample

TRANSFORMS = [
    {},
    {"log": True, "difference": 1},
    {"power": 0.5, "difference": [4]},
    {"power": 0.25, "moving_level": 0.1},
]


def built(Y, own=0.5, neighbours=0.0, regressors=None, **options):
    sample = Sample.autoregression(Y, 1, missing="model", **options)
    shape = sample.response_shape
    modes = (
        ModeLags(tuple(neighbours * (1 - np.eye(n))[None] for n in shape)) if neighbours else None
    )
    regressors = None if regressors is None else Regressors(regressors)
    terms = Terms(None, regressors, OwnLags(np.full((1, *shape), own)), modes)
    options = Options(0, own_lags=(1,), mode_lags=int(bool(neighbours)))
    return result(Model.from_terms(sample, options, terms))


def chosen(*fits):
    return cpjax.Average(fits, None, Choice("Chose these.", 0.0, pd.DataFrame(), 0))


def autoregression(shocks):
    Y = shocks.copy()
    for t in range(1, len(Y)):
        Y[t] += 0.5 * Y[t - 1]
    return Y


def correlated(rows=600):
    """Each series has a variance of 2 in its noise, of which its row of the panel shares half."""
    rng = np.random.default_rng(0)
    return autoregression(rng.normal(size=(rows, 3, 4)) + rng.normal(size=(rows, 3, 1)))


def amounts(gaps=0.0):
    Y = np.exp(correlated(60) / 5)
    Y[8:][np.random.default_rng(1).random(Y[8:].shape) < gaps] = np.nan
    return Y


def test_quantiles_of_normal_noise_are_near_the_closed_form():
    fit = built(correlated())
    deviations = np.sqrt(2 * np.cumsum(0.25 ** np.arange(20)))[:, None, None]
    scores = (fit.forecast_quantiles(20, [0.05, 0.3, 0.9]) - fit.forecast(20)) / deviations
    assert scores.dims == ("quantile", "time", *fit.modes[:2])
    assert_allclose(scores.mean(axis=(2, 3)).T, [stats.norm.ppf([0.05, 0.3, 0.9])] * 20, atol=0.12)


def test_the_shape_is_that_of_the_errors():
    fit = built(autoregression(np.random.default_rng(0).exponential(size=(600, 3, 4)) - 1))
    found = fit.forecast_quantiles(1, [0.1, 0.5, 0.9]).mean(axis=(1, 2, 3)).values
    # The exponential's are log(5) and log(1.8).
    assert 1.8 < (found[2] - found[1]) / (found[1] - found[0]) < 3


def test_the_spread_follows_a_series_recent_errors():
    rng = np.random.default_rng(0)
    sizes = np.repeat(rng.choice([1.0, 4.0], (10, 3, 4)), 60, axis=0)
    sizes[-60:] = 1
    sizes[-60:, 0] = 4
    Y = autoregression(sizes * rng.normal(size=sizes.shape))
    widths = np.ptp(built(Y[:500]).forecast_quantiles(1, [0.1, 0.9], history=Y).values, axis=0)[0]
    assert 2.5 < widths[0].mean() / widths[1:].mean() < 5


def test_intervals_paths_and_totals_have_the_one_distribution():
    Y = xr.DataArray(correlated(), dims=["time", "state", "industry"])
    mean = cpjax.average([built(Y, 0.4), built(Y, 0.6, 0.01)])
    quantiles, paths = mean.forecast_quantiles(3, [0.1, 0.9]), mean.simulate_paths(3, 1000)
    assert_allclose(mean.forecast_interval(3, 0.8, noise="empirical"), quantiles)
    assert_allclose(
        (paths < quantiles).mean(["path", "state", "industry"]), [[0.1, 0.9]] * 3, atol=0.02
    )
    totals = mean.forecast_quantiles(3, [0.1, 0.9], total="industry")
    assert_allclose(totals, paths.sum("industry").quantile([0.1, 0.9], "path"))
    # Four series with a correlation of a half have 10 times the variance of one.
    ratios = np.ptp(totals.values, axis=0) / np.ptp(quantiles.values, axis=0).mean(axis=-1)
    assert_allclose(ratios, 10**0.5, rtol=0.12)
    assert mean.forecast_quantiles(3, [0.5], total=["state", 1]).shape == (1, 3)
    fit = mean.fits[0]
    assert_allclose(
        fit.simulate_paths(2, 5, noise="empirical"), cpjax.average([fit]).simulate_paths(2, 5)
    )


def test_a_discontinued_series_is_less_certain_and_can_be_left_out():
    Y = correlated()
    Y[-20:, 0, 1:], Y[:, 2] = np.nan, np.nan
    fit = built(Y)
    widths = np.ptp(fit.forecast_quantiles(12, [0.1, 0.9]).values, axis=0)
    assert_allclose(widths[0, 0, 1:], widths[-1, 0, 1:], rtol=0.05)
    assert np.all(widths[0, 1] < 0.92 * widths[-1, 1])
    cells = fit.forecast_quantiles(2, [0.1, 0.9], ended_after=12)
    totals = fit.forecast_quantiles(2, [0.1, 0.9], total=1, ended_after=12)
    assert np.isnan(cells[:, :, 0, 1:]).all() and np.isnan(totals[..., 2]).all()
    assert_allclose(totals[..., 0], cells[:, :, 0, 0], atol=0.25)


def test_a_short_series_gets_the_prediction_interval_of_least_squares():
    import statsmodels.api as sm

    Y = correlated(60)
    Y[:-5, 0, 0] = np.nan
    columns = np.column_stack([np.ones(63), np.arange(63) / 60])
    peer = sm.OLS(Y[-5:, 0, 0], columns[55:60]).fit()
    coef = np.zeros((2, 3, 4))
    coef[:, 0, 0] = peer.params
    sample = Sample.autoregression(Y, 1, missing="model", trend=True)
    fit = result(Model.from_terms(sample, Options(0), Terms(None, Regressors(coef))))
    expected = peer.get_prediction(columns[60:]).conf_int(obs=True)
    assert_allclose(np.array(fit.forecast_interval(3))[:, :, 0, 0].T, expected)
    widths = np.ptp(fit.forecast_quantiles(3, [0.025, 0.975]).values, axis=0)[:, 0, 0]
    assert np.all(widths > 0.7 * np.ptp(expected, axis=1))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_forecasts_along_the_past_are_those_of_shorter_histories(transform):
    Y = amounts(gaps=0.1)
    fit = built(Y, neighbours=0.05, standardize=True, season=3, **transform)
    past, origins = Ensemble((fit.model,), np.ones(1)).pasts[0], np.array([20, 41, 57])
    expected = np.stack([fit.forecast(3, history=Y[:row]) for row in origins], axis=1)
    assert_allclose(past.forecasts(fit.model, origins, 3), expected)
    assert_allclose(past.fitted(fit.model, 40)[origins - 20], expected[0])


def test_a_moving_level_with_no_other_term_is_exponential_smoothing(tmp_path):
    Y = amounts(gaps=0.1)[:, 0]
    built(Y, own=0.0, power=0.5, moving_level=0.2).save(tmp_path / "fit")
    fit, level = cpjax.load(tmp_path / "fit"), pd.DataFrame(Y**0.5).ewm(alpha=0.2).mean().to_numpy()
    assert_allclose(fit.forecast(3), [level[-1] ** 2] * 3)
    lower, upper = np.sqrt(fit.forecast_interval(3))
    assert_allclose(((upper - lower) / (upper - lower)[0]).T ** 2, [[1, 1.04, 1.08]] * 4)


def test_an_average_of_unlike_transforms_speaks_of_y_itself():
    Y = amounts()
    mean = chosen(*(built(Y, **transform) for transform in TRANSFORMS))
    assert_allclose(mean.fitted_values[-1:], mean.forecast(1, history=Y[:-1]))
    assert_allclose(mean.fitted_values + mean.residuals, Y[5:])
    curved = chosen(built(Y, log=True), built(Y, power=0.5))
    assert_allclose(curved.predict(Y[:-1]), curved.fitted_values)
    # At a history that rests at its mean, a small shock has the response.
    still, mean = (
        np.tile(Y.mean(axis=0), (200, 1, 1)),
        chosen(*(built(Y, **t) for t in TRANSFORMS[1:])),
    )
    nudged = still.copy()
    nudged[-1, 0, 1] += 1e-6
    change = (mean.forecast(5, history=nudged) - mean.forecast(5, history=still)) / 1e-6
    assert_allclose(mean.impulse_response((0, 1), 5)[1:], change, atol=1e-5)


def test_a_series_far_out_moves_only_itself():
    Y = correlated(60)
    fit, wild = built(Y, neighbours=0.05, standardize=True), Y.copy()
    wild[-1, 0, 0] = 8000
    with pytest.warns(OutlierWarning, match=r"\[0, 0\] is far outside"):
        assert fit.forecast(history=wild)[0, 0, 1] > 200
    guarded = chosen(fit).forecast(2, history=wild).reshape(2, -1)
    assert_allclose(guarded[:, 0], [4000, 2000], rtol=0.01)
    assert np.abs(guarded[:, 1:]).max() < 5
    with warnings.catch_warnings(action="error"):  # A move of the whole panel is passed on.
        assert_allclose(chosen(fit).forecast(2, history=Y + 50), fit.forecast(2, history=Y + 50))


def test_counts_stay_at_zero_or_above_until_they_turn_negative():
    Y = np.random.default_rng(0).poisson(1.0, (60, 3)).astype(float)
    Y[-1], Y[:, 2] = 4, Y[:, 2] - 0.5
    mean = chosen(built(Y, own=-0.5))
    limits = mean.forecast_interval(), mean.forecast_interval(noise="diagonal")
    for rows in (mean.forecast(), limits[0][0], limits[1][0], mean.simulate_paths(1).values.min(0)):
        assert np.all(rows[:, :2] == 0) and rows[0, 2] < 0
    Y[5, 0] = -1
    assert_allclose(mean.forecast(history=Y)[0, :2], [-2, 0])


def test_a_chosen_average_takes_a_history_that_its_members_cannot():
    Y = amounts()
    mean, history = chosen(built(Y, log=True, difference=1)), Y[-10:].copy()
    history[-1, 0, 0], history[:, 1, 1], history[-1, 2, 2] = 0, np.nan, 1e9
    found = mean.forecast_quantiles(3, history=history)
    assert np.isfinite(found).all() and mean.forecast(3, history=history).max() < 3e9
    assert_allclose(mean.forecast(history=history)[0, 1, 1], Y[-1, 1, 1], rtol=0.1)


def test_every_forecast_of_an_explosive_fit_warns():
    fit = built(correlated(60), own=1.05)
    for model in (fit, cpjax.average([fit])):
        for method in ("forecast", "forecast_interval", "forecast_quantiles", "simulate_paths"):
            with pytest.warns(StationarityWarning, match="1.05"):
                getattr(model, method)(2)


@given(st.integers(0, 10**6))
def test_the_quick_test_of_stationarity_agrees_with_the_eigenvalues(seed):
    own = OwnLags(np.random.default_rng(seed).normal(size=(3, 2)) / 2)
    operator = LagOperator(Terms(None, Regressors(np.zeros((1, 2))), own), (1, 2, 5))
    assert operator.is_stationary == (operator.spectral_radius < 1)


def test_the_errors_of_gaps_are_never_held_for_all_steps(monkeypatch):
    monkeypatch.setattr(cpjax.inference.dynamics, "_ROOM", 2**15)
    Y = np.random.default_rng(0).normal(size=(20, 200))
    Y[-1, :100] = np.nan
    fit = built(Y)
    fit.forecast_interval(1)
    tracemalloc.start()
    lower, _ = fit.forecast_interval(150)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * lower.nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": [10, 90]}, "levels is"),
        ({"levels": []}, "levels"),
        ({"total": "time"}, "total"),
        ({"ended_after": 0}, "ended_after is 0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        built(amounts()).forecast_quantiles(2, **options)
