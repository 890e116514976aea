"""Forecasts of a model with every term, against a recursion written out by hand."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.core.terms import ModeLags, OwnLags, Regressors, Terms
from cpjax.fitting.tar import result
from cpjax.interop import CPRegressor
from cpjax.models.model import Model
from cpjax.models.operator import LagOperator
from cpjax.models.options import Options, check_options
from cpjax.models.reading import SampleOptions
from cpjax.models.sample import Sample

VERSION_2 = Path(__file__).with_name("version2.cpjax")
LAGS, T = (1, 3), 40
MONTHS = pd.period_range("2020-01", periods=T + 20, freq="M")


def draw_terms(shape=(3, 4), lags=LAGS, columns=6, size=1.0):
    rng, count = np.random.default_rng(0), len(lags)
    factors = [rng.normal(size=(dim, 2)) for dim in (*shape, *shape, count)]
    cp = cpjax.CP(
        size * np.array([0.4, 0.3]), tuple(f / np.linalg.norm(f, axis=0) for f in factors)
    )
    modes = tuple(size * 0.2 / d * rng.normal(size=(1, d, d)) * (1 - np.eye(d)) for d in shape)
    own = OwnLags(size * rng.uniform(0, 0.6 / count, (count, *shape)))
    return Terms(cp, Regressors(rng.normal(size=(columns, *shape))), own, ModeLags(modes))


def dense(terms):
    """One matrix per lag."""
    p, q = terms.own.coef.shape[1:]
    B = np.moveaxis(np.reshape(terms.cp.to_dense(), (p * q, p * q, -1)), -1, 0)
    B = B + [np.diag(own.ravel()) for own in terms.own.coef]
    left, right = (matrices[0] for matrices in terms.modes.matrices)
    B[0] += np.kron(left, np.eye(q)) + np.kron(np.eye(p), right)
    return B


TERMS = draw_terms()
EXOG = pd.Series(np.random.default_rng(1).normal(size=len(MONTHS)), MONTHS, name="price")


def by_hand(values, steps, first=0):
    """`values`, which start in the month `first`, with their gaps and `steps` more rows filled."""
    path = np.vstack([np.reshape(values, (-1, 12)), np.full((steps, 12), np.nan)])
    B, D = dense(TERMS), TERMS.regressors.coef.reshape(6, 12)
    for row in range(3, len(path)):
        t = first + row
        angle = t * np.pi / 2
        columns = [1, t / T, np.cos(angle), np.sin(angle), (-1) ** t, EXOG.iloc[t]]
        forecast = columns @ D + B[0] @ path[row - 1] + B[1] @ path[row - 3]
        path[row] = np.where(np.isnan(path[row]), forecast, path[row])
    return path.reshape(-1, 3, 4)


def panel(rows=T, gaps=0.0):
    rng = np.random.default_rng(2)
    values = 5 * rng.normal(size=(T + 10, 3, 4))
    values[3:][rng.random(values[3:].shape) < gaps] = np.nan
    coords = {"time": MONTHS[:rows], "site": list("xyz"), "gas": list("abcd")}
    return xr.DataArray(values[:rows], coords, list(coords))


def built(Y, exog=None, **options):
    exog = EXOG[:T] if exog is None else exog
    sample = Sample.autoregression(Y, LAGS, season=4, trend=True, exog=exog, **options)
    settings = check_options(sample.modes, 2, lags=LAGS, own_lags=True, mode_lags=1)
    return result(Model.from_terms(sample, settings, TERMS))


@pytest.fixture(scope="module")
def gappy():
    return built(panel(gaps=0.2), missing="model")


def test_forecasts_fill_gaps_and_follow_every_term(gappy):
    forecast = gappy.forecast(5, exog=EXOG[T : T + 5])
    assert forecast.indexes["time"].equals(MONTHS[T : T + 5])
    assert_allclose(forecast, by_hand(panel(gaps=0.2).values, 5)[T:], atol=1e-10)
    assert_array_equal(gappy.forecast(5, exog=EXOG.to_numpy()[T : T + 5]), forecast)
    assert_array_equal(gappy.forecast(5, exog=EXOG), forecast)


def test_residuals_are_missing_where_the_data_are(gappy):
    Y = panel(gaps=0.2)[3:]
    assert gappy.fitted_values.notnull().all()
    xr.testing.assert_allclose(gappy.residuals, Y - gappy.fitted_values)
    assert_allclose(gappy.loss, (gappy.residuals**2).sum())


@given(st.integers(0, T + 6))
def test_a_history_is_placed_by_its_dates(gappy, first):
    history = panel(T + 10, gaps=0.2)[first:].copy()
    history[:3] = history[:3].fillna(1.0)
    expected = by_hand(history.values, 2, first)[-2:]
    shuffled = history.transpose("gas", "time", "site")[::-1]
    assert_allclose(gappy.forecast(2, history=shuffled, exog=EXOG), expected, atol=1e-10)


def test_skipped_dates_are_missing_rows():
    Y, kept = panel(), np.arange(T) != T - 2
    skipping = built(Y[kept], EXOG[:T], missing="model")
    holed = built(Y.where(kept[:, None, None]), missing="model")
    xr.testing.assert_identical(skipping.forecast(2, exog=EXOG), holed.forecast(2, exog=EXOG))
    assert "whole rows: 1" in skipping.summary()
    again = skipping.forecast(2, history=Y[kept][10:], exog=EXOG)
    xr.testing.assert_allclose(again, holed.forecast(2, exog=EXOG))
    assert built(Y[kept], EXOG[:T][kept], missing="model").sample.exog.has_gaps


def test_an_undated_history_must_begin_with_the_training_rows():
    values, exog = panel(T + 5).values, EXOG.to_numpy()
    fit = built(values[:T], exog[:T])
    found = fit.forecast(2, history=values, exog=exog[T + 5 : T + 7])
    assert_allclose(found, by_hand(values, 2)[-2:], atol=1e-10)
    with pytest.raises(ValueError, match="place in the season"):
        fit.forecast(2, history=values[1:], exog=exog[:2])


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        (None, "pass their values in the 3 periods to forecast"),
        (np.ones(2), "exog has 2 rows, but 3 rows"),
        (EXOG[:3], r"exog has 3 rows \(2020-01 to 2020-03\)"),
        (EXOG[: T + 2], "pass a row of exog for each"),
        (np.ones((3, 2)), "exog has shape"),
        (np.array([1, np.nan, 1]), r"exog\[1\] is nan"),
    ],
)
def test_bad_future_exog_is_named(gappy, exog, message):
    with pytest.raises(ValueError, match=message):
        gappy.forecast(3, exog=exog)


def test_terms_are_labelled(gappy):
    terms, D = gappy.terms, TERMS.regressors.coef
    assert list(terms) == ["trend", "season_4", "exog", "own_lags", "mode_site", "mode_gas"]
    assert terms["own_lags"].sel(lag=3, site="y", gas="a") == TERMS.own.coef[1, 1, 0]
    assert terms["mode_site"].sel(lag=1, site="x", lagged_site="z") == TERMS.modes[0][0][0, 0, 2]
    assert_allclose(terms["season_4"].sel(phase=1), D[3] - D[4], atol=1e-12)
    assert_allclose(terms["trend"], D[1] / T)
    assert gappy.loadings["lag"].lag.values.tolist() == [1, 3]


def random_walk(Y, **options):
    """A model that takes each change to be half the last one."""
    sample = Sample.autoregression(Y, 1, **options)
    own = OwnLags(np.full((1, *sample.response_shape), 0.5))
    return result(Model.from_terms(sample, Options(0, own_lags=(1,)), Terms(None, own=own)))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("difference", "lags"), [(1, [1]), (2, [1, 1]), ([1, 4], [1, 4])])
def test_forecasts_of_differences_come_back_in_levels(log, difference, lags):
    Y = np.exp(np.random.default_rng(0).normal(size=(20, 2)))
    path = np.vstack([Y, random_walk(Y, log=log, difference=difference).forecast(6)])
    changes = np.log(path) if log else path
    for lag in lags:
        changes = changes[lag:] - changes[:-lag]
    assert_allclose(changes[-6:], 0.5 * changes[-7:-1], atol=1e-9)


def test_intervals_of_growth_rates_are_in_levels():
    Y = np.exp(np.random.default_rng(0).normal(size=(20, 2)))
    fit = random_walk(Y, log=True, difference=1)
    lower, upper = np.log(fit.forecast_interval(2))
    assert_allclose((lower + upper) / 2, np.log(fit.forecast(2)))
    # A shock raises the level by 1 at once, and by 1.5 a period later.
    assert_allclose((upper - lower)[1] / (upper - lower)[0], np.hypot(1, 1.5))


def test_a_model_with_no_cp_term_has_no_components():
    fit = random_walk(panel())
    assert fit.factor_series.shape == (T - 1, 0) and fit.loadings["site"].shape == (3, 0)


def test_an_autoregression_predicts_with_the_exog_of_the_predicted_period():
    sample = Sample.autoregression(panel(), 1, exog=EXOG[:T])
    terms = Terms(None, Regressors(TERMS.regressors.coef[:2]), OwnLags(TERMS.own.coef[:1]))
    fit = result(Model.from_terms(sample, Options(0, own_lags=(1,)), terms))
    assert_allclose(fit.predict(panel()[:-1], exog=EXOG[1:T]), fit.fitted_values)
    with pytest.raises(ValueError, match="exog has 60 rows"):
        fit.predict(panel()[:-1], exog=EXOG)


def test_a_ragged_edge_is_carried_to_levels():
    Y = np.array([[0.0, 4, 1, 9, 11, np.nan], [1, 0, 2, 3, 4, 5]]).T
    fit = random_walk(Y, difference=1, missing="model")
    assert_allclose(fit.forecast(2), [[12.5, 5.5], [12.75, 5.75]])
    with pytest.raises(ValueError, match=r"\[0\] has too few values to go from differences"):
        fit.forecast(history=np.array([[np.nan, 1], [np.nan, 2]]))


@pytest.mark.parametrize(("shape", "lags"), [((3, 4), LAGS), ((6, 6), (1, 2, 17))])
def test_the_operator_is_the_dense_companion(shape, lags):
    terms, size = draw_terms(shape, lags), shape[0] * shape[1]
    companion = np.eye(size * lags[-1], k=-size)
    for lag, B in zip(lags, dense(terms), strict=True):
        companion[:size, (lag - 1) * size : lag * size] = B
    operator, shocks = LagOperator(terms, lags), np.zeros((5, size, *shape))
    assert_allclose(operator.spectral_radius, np.abs(np.linalg.eigvals(companion)).max(), 1e-6)
    assert (
        operator.is_stationary
        and not LagOperator(draw_terms(shape, lags, size=4), lags).is_stationary
    )
    shocks[0] = np.eye(size).reshape(size, *shape)
    Psi = np.linalg.matrix_power(companion, 4)[:size, :size]
    assert_allclose(operator.spread(shocks)[4].reshape(size, size), Psi.T, atol=1e-12)
    assert_allclose(operator.spread_adjoint(shocks)[4].reshape(size, size), Psi, atol=1e-12)


def test_an_average_of_unlike_members(gappy, tmp_path):
    other = random_walk(panel(gaps=0.2), missing="model", standardize=True)
    mean = cpjax.average([gappy, other], weights=[3, 1])
    expected = 0.75 * gappy.forecast(2, exog=EXOG) + 0.25 * other.forecast(2)
    xr.testing.assert_allclose(mean.forecast(2, exog=EXOG), expected)
    xr.testing.assert_allclose(mean.residuals, panel(gaps=0.2)[3:] - mean.fitted_values)
    limits = gappy.forecast_interval(2, exog=EXOG), other.forecast_interval(2)
    upper = mean.forecast_interval(2, exog=EXOG)[1]
    xr.testing.assert_allclose(upper, 0.75 * limits[0][1] + 0.25 * limits[1][1])
    known = panel(T + 1, gaps=0.2)[T:]
    nowcast = mean.forecast(2, exog=EXOG, given=known)[:1]
    xr.testing.assert_allclose(nowcast.where(known.notnull()), known)
    mean.save(tmp_path / "mean")
    for copy in (cpjax.load(tmp_path / "mean"), pickle.loads(pickle.dumps(mean))):
        xr.testing.assert_identical(copy.forecast(2, exog=EXOG), mean.forecast(2, exog=EXOG))
        assert copy.summary() == mean.summary()
    with pytest.raises(AttributeError, match=r"\.fits\[0\]\.granger_test"):
        mean.granger_test({"site": "a"})
    responses = [fit.impulse_response((0, 0)) for fit in (gappy, other, mean)]
    xr.testing.assert_allclose(responses[2], 0.75 * responses[0] + 0.25 * responses[1])
    with pytest.raises(ValueError, match="differ in their lags"):
        mean.predict(panel())
    with pytest.raises(ValueError, match="weights is"):
        cpjax.average([gappy, other], weights=[1, -1])


def test_the_version_2_file_still_loads():
    # It holds `built(exp(cumsum(panel())), log=True, difference=1)` with one row more in front.
    fit = cpjax.load(VERSION_2)
    changes = by_hand(panel().values, 3)
    assert_allclose(np.log(fit.forecast(3, exog=EXOG)), changes.cumsum(axis=0)[T:], atol=1e-9)


def test_the_summary_counts_gaps_and_gives_the_likelihood(gappy):
    text, missing = gappy.summary(), int(panel(gaps=0.2).isnull().sum())
    assert f"{missing} of 480 values" in text
    assert f"{gappy.log_likelihood:.1f}" in text and f"{gappy.aic:.1f}, {gappy.bic:.1f}" in text


def test_the_html_view_keeps_labels_as_text():
    fit = built(panel().assign_coords(site=["<b>", "<b>$x$", "<b>&"]))
    page = fit._repr_html_()
    assert "own lags [1, 3]" in page and "&lt;b&gt;" in page and page.count("<b>") == 1


def test_every_entry_point_has_the_options_and_defaults_of_fit():
    def defaults(function):
        return {p.name: p.default for p in inspect.signature(function).parameters.values()}

    fit, tar = defaults(cpjax.fit), defaults(cpjax.fit_tar)
    del fit["X"], fit["Y"], fit["rank"]
    assert fit.items() <= defaults(cpjax.fit_many).items()
    assert set(fit.items()) - set(tar.items()) == {("direct", None)}
    assert set(fit.items()) - set(defaults(CPRegressor).items()) == {
        ("season", None),
        ("trend", False),
        ("exog", None),
        ("row_weights", None),
    }
    declared = {*defaults(Options), *SampleOptions.__optional_keys__, "Y", "lags", "init"}
    assert {*fit, *tar} <= declared
    sample = Sample.autoregression(np.arange(9.0), 1)
    given = {name: value for name, value in (fit | tar).items() if name in defaults(Options)}
    assert check_options(sample.modes, **given | {"rank": 1}) == Options(1)
