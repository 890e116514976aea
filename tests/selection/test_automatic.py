import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cpjax
from cpjax import baselines
from cpjax.models.sample import Sample
from cpjax.selection.automatic import menu, search
from cpjax.selection.automatic.recipes import Recipe
from cpjax.selection.automatic.validation import Validation, forward_splits

T = 120
UNITS = np.array([1e-3, 1, 1e4])[:, None]


def panel(rows=T + 60):
    """A season, own lags, a rank-one term and an exogenous series, with noise of variance 1."""
    rng = np.random.default_rng(0)
    Z, season = rng.normal(size=rows), 2 * rng.normal(size=(4, 3, 4))
    Y = rng.normal(size=(rows, 3, 4)) + season[np.arange(rows) % 4] + Z[:, None, None]
    for t in range(1, rows):
        Y[t] += 0.4 * Y[t - 1]
        Y[t, :, :2] += 0.7 * Y[t - 1, :2, 2:].sum()
    Y[rng.random(Y.shape) < 0.02] = np.nan
    Y[:, 2, 3], Y[:, 2, 2] = np.nan, 5.0
    time = pd.period_range("1980", periods=rows, freq="Q")
    coords = {"time": time, "unit": list("abc"), "kind": list("wxyz")}
    return xr.DataArray(Y * UNITS, coords), pd.Series(Z, time)


@pytest.fixture(scope="module")
def chosen():
    Y, Z = panel()
    return cpjax.auto_tar(Y[:T], Z[:T], progress=False)


@pytest.mark.slow
def test_forecasts_come_near_the_noise(chosen):
    Y, Z = panel()
    forecasts = [chosen.forecast(1, history=Y[:t], exog=Z) for t in range(T, T + 60)]
    forecasts = xr.concat(forecasts, "time")
    assert float((((forecasts - Y[T:]) / UNITS) ** 2).mean()) < 1.45
    assert np.isnan(forecasts[:, 2, 3]).all()
    assert_allclose(forecasts[:, 2, 2], 5e4)


@pytest.mark.slow
def test_it_says_what_it_chose(chosen):
    words = " ".join(repr(chosen).split())
    assert "a season of 4 rows" in words
    assert f"The CP term lowers it by {chosen.cp_gain:.1%}" in words
    assert chosen.cp_gain > 0.1
    assert chosen.summary().startswith(repr(chosen))
    assert max(map(len, chosen.summary().splitlines())) <= 100
    assert chosen.best.rank and f"interpret is fits[{chosen.fits.index(chosen.best)}]" in words
    members = chosen.scores[chosen.scores["chosen"]]
    assert sorted(members["weight"]) == sorted(chosen.fit.weights)
    assert sorted(members["rank"]) == sorted(fit.rank for fit in chosen.fits)


@pytest.mark.slow
def test_the_result_does_what_a_fit_does_or_names_a_member(chosen, tmp_path):
    Z = panel()[1]
    forecast = chosen.forecast(3, exog=Z)
    lower, upper = chosen.forecast_interval(3, exog=Z)
    assert ((lower < forecast) & (forecast < upper))[:, :2].all()
    chosen.save(tmp_path / "model")
    for copy in (cpjax.load(tmp_path / "model"), pickle.loads(pickle.dumps(chosen))):
        xr.testing.assert_allclose(copy.forecast(3, exog=Z), forecast)
    with pytest.raises(AttributeError, match=r"fits\[\d\].whiteness_test"):
        chosen.whiteness_test()
    assert_allclose(chosen.forecast_quantiles(3, [0.025, 0.975], exog=Z), [lower, upper])
    assert np.isfinite(chosen.impulse_response((0, 0))[:, :2]).all()
    for member in chosen.fits:
        assert np.isfinite(member.impulse_response((0, 0))[:, :2]).all()
        assert np.isfinite(member.whiteness_test().pvalue)
    with pytest.raises(ValueError, match="exog"):
        chosen.forecast(1)


@pytest.mark.slow
def test_a_refit_keeps_the_members_and_sees_the_new_rows(chosen):
    Y, Z = panel()
    same = cpjax.auto_tar(Y[:T], Z[:T], like=chosen)
    assert [Recipe.of(f.model) for f in same.fits] == [Recipe.of(f.model) for f in chosen.fits]
    assert float(abs((same.forecast(1, exog=Z) - chosen.forecast(1, exog=Z)) / UNITS).max()) < 0.2
    later = cpjax.auto_tar(Y[: T + 4], Z[: T + 4], like=chosen)
    assert later.forecast(1, exog=Z).time == Y.time[T + 4]
    with pytest.raises(ValueError, match="other series"):
        cpjax.auto_tar(Y[:T, :2], like=chosen)


@pytest.mark.slow
def test_a_saved_result_keeps_its_account_and_serves_as_like(chosen, tmp_path):
    Y, Z = panel()
    chosen.save(tmp_path / "model")
    loaded = cpjax.load(tmp_path / "model")
    assert loaded.summary() == chosen.summary() and loaded.cp_gain == chosen.cp_gain
    pd.testing.assert_frame_equal(loaded.scores, chosen.scores)
    first, second = (cpjax.auto_tar(Y[: T + 4], Z[: T + 4], like=x) for x in (chosen, loaded))
    assert second.account == chosen.account
    assert_allclose(second.forecast_quantiles(2, exog=Z), first.forecast_quantiles(2, exog=Z))
    with pytest.raises(ValueError, match="horizon is 3, but like"):
        cpjax.auto_tar(Y[:T], Z[:T], like=loaded, horizon=3)


@pytest.fixture
def own_lags_only(monkeypatch):
    """The searches below share one small program."""
    monkeypatch.setattr(search, "_shared_past", lambda trials, base: None)


def walks(seed, rows=60):
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(rows, 12)).cumsum(axis=0)
    Y[3, 0] = np.nan
    return Y, rng


@pytest.mark.slow
def test_a_horizon_finds_growth_in_logs_and_calibrates_it(own_lags_only):
    noise = walks(0, rows=64)[0]
    Y = np.exp(0.05 * noise + 0.1 * np.arange(64)[:, None])
    found = cpjax.auto_tar(Y[:60], horizon=4, progress=False)
    assert str(found.best.sample.transform).startswith("log")
    assert np.abs(np.log(found.forecast(4) / Y[60:])).mean() < 0.1
    lower, upper = found.forecast_interval(4, 0.8)
    assert 0.6 < np.mean((lower < Y[60:]) & (Y[60:] < upper)) < 0.98
    assert_allclose(found.fitted_values[-9:] + found.residuals[-9:], Y[51:60])
    again = cpjax.fit_tar(Y[:60], **found.best_settings)
    assert_allclose(again.forecast(4), found.best.forecast(4), rtol=2e-3)
    Y[59, 1] = 0
    with pytest.warns(cpjax.FitWarning, match="search runs again"):
        assert "1 to 4 steps" in " ".join(
            cpjax.auto_tar(Y[:60], like=found, progress=False).account.split()
        )


@pytest.mark.slow
def test_no_member_is_explosive(own_lags_only):
    Y, rng = walks(1)
    spiked = np.where(np.isnan(Y), Y, rng.normal(size=Y.shape) + Y / 3)
    spiked[-1, 0] = 9999
    for data in (spiked, Y + np.arange(60)[:, None] ** 2 / 20):
        found = cpjax.auto_tar(data, progress=False)
        assert max(fit.spectral_radius for fit in found.fits) < 1
    assert np.abs(found.forecast()[0] - data[-1]).max() < 12


@pytest.mark.slow
def test_a_converged_member_has_settled_its_gaps(own_lags_only):
    Y, rng = walks(2)
    Y[rng.random(Y.shape) < 0.5] = np.nan
    member = cpjax.auto_tar(Y, progress=False).best
    assert member.converged
    # Filled by the member itself, the series give back its pooled own lags by least squares.
    own, filled, first = member.terms["own_lags"].values, member.model.filled, member.lags
    errors = member.model.residuals()
    slopes = [np.sum(errors * filled[first - lag : -lag]) for lag in member.lag_list]
    assert own.sum(axis=0).mean() > 0.7
    assert np.abs(slopes).max() < 0.01 * np.sum(member.sample.observed * filled[first:] ** 2)


def test_held_errors_are_those_of_least_squares_on_earlier_rows():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    data = Sample.autoregression(y, 1, standardize=True)
    options = cpjax.models.options.Options(1)
    trials, recipe = Validation(data, forward_splits(data), options, int), Recipe(own_lags=(1, 3))
    trials.use([recipe, Recipe(own_lags=(2, 5))])
    trials.walk([recipe], 1)
    design, errors = np.column_stack([np.ones(37), y[2:-1], y[:-3]]), []
    for end in (19, 25, 31):
        coef = np.linalg.lstsq(design[:end], y[3:][:end])[0]
        errors.extend((y[3:] - design @ coef)[end : end + 6] / y.std())
    assert_allclose(trials.tried[recipe].errors[:, 0], errors, atol=1e-6)


@pytest.mark.slow
def test_an_undated_series_gets_its_cycle_by_lags_and_takes_any_history(capsys):
    rng = np.random.default_rng(0)
    y = 3 * np.tile(rng.normal(size=17), 10) + 0.3 * rng.normal(size=170)
    found = cpjax.auto_tar(y[:136])
    forecasts = [found.forecast(1, history=y[t - 40 : t])[0] for t in range(136, 170)]
    assert np.mean((y[136:] - forecasts) ** 2) < 0.3
    assert f"{len(found.scores)}/{len(found.scores)}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("frequency", "rows", "periods", "lag"),
    [("h", 700, [24, 168], 168), ("D", 100, [7], 7), ("MS", 20, [], 2), ("YS", 60, [], 8)],
)
def test_seasons_and_lags_follow_the_dates_and_the_length(frequency, rows, periods, lag):
    time = pd.date_range("1960", periods=rows, freq=frequency)
    data = Sample.autoregression(pd.Series(np.arange(rows) ** 0.5, time), 1)
    assert [curves[0].period for curves in menu.seasons_of(data, None)] == periods
    assert lag in menu.lag_lists(data, periods)[-1]
    assert menu.seasons_of(data, False) == []


@pytest.mark.slow
def test_a_regression_finds_direct_links_and_a_factor():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6, 4))
    Y = (
        2 * X.reshape(200, 24)[:, ::2]
        + X.sum(axis=(1, 2))[:, None] / 4
        + rng.normal(size=(200, 12))
    )
    X[5, 0, 0] = Y[7, 3] = np.nan
    found = cpjax.auto_fit(X[:100], Y[:100], progress=False)
    rivals = [kind().fit(X[:100], Y[:100]) for kind in (baselines.Lasso, baselines.Ridge)]
    ours, *others = (np.mean((f.predict(X[100:]) - Y[100:]) ** 2) for f in (found, *rivals))
    assert ours < min(others)
    assert found.cp_gain > 0.05
    assert "sparse direct links" in " ".join(found.account.split())


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (6, {}, "8 or more"),
        (20, {"season": 30}, "shorter season"),
        (20, {"exog": np.arange(19.0)}, "exog has 19 rows"),
        (20, {"exog": np.ones(20)}, "exog"),
        (20, {"horizon": 0}, "horizon is 0"),
        (20, {"like": 3}, "like is a int"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(ValueError, match=message):
        cpjax.auto_tar(np.sin(np.arange(rows)), progress=False, **options)
