import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cpjax
from cpjax.core.terms import OwnLags, Regressors, Terms
from cpjax.data.scaling import Standardizer
from cpjax.fitting.tar import result
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.origin import forecast_origin
from cpjax.models.sample import Sample


def wide(array):
    return array.reset_coords(drop=True).stack(cell=array.dims[1:]).to_pandas()


@pytest.fixture(scope="module")
def named(labelled):
    return cpjax.fit(*labelled, rank=2)


def test_results_carry_the_labels_of_y(labelled, named, model):
    X, Y = labelled
    xr.testing.assert_identical(named.fitted_values, Y.copy(data=model.fitted_values))
    xr.testing.assert_identical(named.predict(X), named.fitted_values)
    assert named.factor_series.dims == ("time", "component")
    assert named.modes == ("station", "gas", "driver", "month")
    assert named.loadings["gas"].sel(gas="c", component=1) == model.coef.factors[1][1, 1]
    assert named.loadings["station"].coast.values.tolist() == ["wet", "wet", "dry"]
    cell = named.interaction("station", "month", component=1).sel(station="east", month=3)
    assert cell == model.coef.factors[0][1, 1] * model.coef.factors[3][2, 1]


@given(st.permutations(range(4)), st.permutations(["time", "driver", "month"]))
def test_new_data_is_aligned_by_label(labelled, named, drivers, dims):
    X = labelled[0][-3:]
    extra = X.isel(driver=[0]).assign_coords(driver=["unused"]) * np.nan
    shuffled = xr.concat([extra, X.isel(driver=drivers)], "driver").transpose(*dims)
    xr.testing.assert_allclose(named.predict(shuffled), named.predict(X))
    assert_allclose(named.predict(wide(X).swaplevel(axis=1).iloc[:, ::-1]), named.predict(X))
    assert_allclose(named.predict(X.values), named.predict(X))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X.drop_sel(driver="x"), r"lacks 1 of the 4 labels of driver, such as \['x'\]"),
        (lambda X: X.rename(driver="cause"), "rename them"),
        (lambda X: X.assign_coords(driver=list("wwyz")), "label 'w' twice"),
        (lambda X: X[-1], "keep the time axis"),
        (lambda X: X.values.swapaxes(1, 2), r"\(rows, 4, 3\) is needed"),
        (lambda X: X.where(X.driver != "y"), r"X\[0, 2, 0\] \(2000Q1, y, 1\) is nan"),
        (lambda X: X.to_dataset("driver"), "Dataset"),
        (lambda X: X.to_series(), "unstack"),
        (lambda X: wide(X).iloc[:, 1:], "every combination"),
        (lambda X: wide(X).reset_index(), "set_index"),
    ],
)
def test_new_data_that_does_not_match_is_refused(labelled, named, spoil, message):
    with pytest.raises(ValueError, match=message):
        named.predict(spoil(labelled[0]))


def test_times_that_disagree_are_refused(labelled):
    X, Y = labelled
    with pytest.raises(ValueError, match=r"row 0 is Period\('2000Q1'.* in X and Period\('2000Q2'"):
        cpjax.fit(X[:-1], Y[1:], rank=2)


def test_time_need_not_come_first_in_a_data_array(labelled, named):
    X, Y = (part.transpose(..., "time") for part in labelled)
    assert cpjax.fit(X, Y, rank=2).loss == named.loss


@pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
def test_column_levels_are_modes_and_columns_keep_their_order(labelled, named):
    X, Y = wide(labelled[0]), wide(labelled[1]).iloc[:, [0, 5, 10, 3, 1, 2, 11, 4, 6, 7, 9, 8]]
    model = cpjax.fit(X, Y, rank=2)
    assert model.modes == named.modes
    pd.testing.assert_frame_equal(model.fitted_values + model.residuals, Y)
    assert_allclose(model.predict(X), wide(named.fitted_values)[Y.columns])


def test_a_series_comes_back_as_a_series(labelled):
    x, y = (part[:, 0, 0].to_series() for part in labelled)
    model = cpjax.fit(x, y, rank=1)
    pd.testing.assert_series_equal(model.predict(x) + model.residuals, y)


def test_modes_have_distinct_names(labelled, labelled_series):
    tar = cpjax.fit_tar(labelled_series, rank=2)
    assert list(tar.loadings) == ["station", "gas", "lagged_station", "lagged_gas"]
    assert tar.interaction("station", 2).dims == ("station", "lagged_station")
    assert tar.residuals.indexes["time"].equals(labelled_series.indexes["time"][1:])
    X, Y = labelled
    clashing = cpjax.fit(X.rename(driver="gas", month="component"), Y, rank=2)
    assert clashing.modes == ("station", "response_gas", "predictor_gas", "predictor_component")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("city", 0), "mode_a is 'city'"), ((0, "station"), "both"), ((0, 1, 2), "pass 0 to 1")],
)
def test_bad_interactions_are_named(named, arguments, message):
    with pytest.raises(ValueError, match=message):
        named.interaction(*arguments)


def without_frequency(*arguments, **options):
    return pd.DatetimeIndex(pd.date_range(*arguments, periods=14, **options), freq=None)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2019-01-31", periods=14, freq="ME"),
        without_frequency("2019-01-31", freq="ME"),
        without_frequency("2019-03-01", freq="3MS"),
        without_frequency("2019-01-15", freq=pd.DateOffset(months=1)),
        without_frequency("2024-01-03", freq="B"),
        without_frequency("2024-03-20", freq="D", tz="Europe/Oslo"),
        pd.Index([datetime.date(2000 + year, 1, 1) for year in range(14)]),
        pd.period_range("2019Q3", periods=14, freq="Q"),
        pd.period_range("2019-01", periods=28, freq="M")[::2],
        pd.Index(list(range(1950, 2020, 5))),
        pd.RangeIndex(14),
        pd.Index(2000 + np.arange(14) / 4),
        pd.to_timedelta(np.arange(14), "h"),
    ],
    ids=range(13),
)
def test_forecasts_get_the_times_that_follow(times):
    Y = pd.DataFrame(np.arange(28.0).reshape(14, 2), times)
    expected = [pd.Timestamp(t) if type(t) is datetime.date else t for t in times[-3:]]
    for data in (Y.iloc[:-3], xr.DataArray(Y.iloc[:-3], dims=["time", "series"])):
        sample = Sample.autoregression(data, lags=1)
        terms = Terms(None, Regressors(np.full((1, 2), 2.0)), OwnLags(np.ones((1, 2))))
        fit = result(Model.from_terms(sample, Options(0, own_lags=(1,)), terms))
        forecast = fit.forecast(3)
        assert_allclose(forecast, Y.iloc[-3:])
        assert list(forecast_origin(fit.model, 3).time.index) == expected
        assert list(forecast_origin(fit.model, 3, history=data[-1:]).time.index) == expected


def test_times_out_of_order_are_refused_and_gaps_are_reported(labelled_series):
    with pytest.raises(ValueError, match="row 1 is 2013-12-01"):
        cpjax.fit_tar(labelled_series[::-1], rank=2)
    with pytest.warns(cpjax.SpacingWarning):
        model = cpjax.fit_tar(labelled_series.drop_isel(time=20), rank=2)
    assert model.forecast(2).step.values.tolist() == [1, 2]


def test_standardizer_learns_from_training_rows_and_aligns(labelled):
    Y = labelled[1].where(labelled[1].gas != "a", 0.1)
    scaler = Standardizer(Y[:30])
    expected = (Y - Y[:30].mean("time")) / Y[:30].std("time").where(Y.gas != "a", 1)
    xr.testing.assert_allclose(scaler.transform(Y[:, ::-1]), expected)
    xr.testing.assert_allclose(scaler.inverse_transform(expected), Y)
    assert_allclose(scaler.transform(Y.values), expected, atol=1e-12)
    assert np.isnan(scaler.transform(np.full((1, 3, 4), np.nan))).all()
