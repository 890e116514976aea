import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cpjax.data import add_lags, fold


def panel(start, periods, freq):
    time = pd.date_range(start, periods=periods, freq=freq)
    coords = {"time": time, "series": ["a", "b"], "group": ("series", ["x", "y"])}
    return xr.DataArray(np.arange(2.0 * periods).reshape(-1, 2), coords, ("time", "series"))


@given(month=st.integers(1, 12), periods=st.integers(2, 30), freq=st.sampled_from(["MS", "ME"]))
def test_every_value_lands_in_its_quarter_and_month(month, periods, freq):
    data = panel(f"2001-{month:02}", periods, freq)
    folded = fold(data, "quarter", incomplete="keep")
    assert folded.count() == data.size
    for date, row in zip(data.get_index("time"), data.values, strict=True):
        quarter = pd.Timestamp(date.year, 3 * date.quarter - 2, 1)
        np.testing.assert_array_equal(folded.sel(time=quarter, month=(date.month - 1) % 3 + 1), row)


@pytest.mark.parametrize(
    ("freq", "period", "name", "size", "following"),
    [
        ("MS", "year", "month", 12, "2004"),
        ("QE", "year", "quarter", 4, "2004"),
        ("h", "day", "hour", 24, "2001-01-04"),
        ("D", "week", "day", 7, "2001-01-22"),
        ("B", "week", "day", 5, "2001-01-22"),
    ],
)
def test_other_frequencies(freq, period, name, size, following):
    data = panel("2001", 3 * size, freq)
    folded = fold(data, period)
    assert folded.dims == ("time", "series", name)
    np.testing.assert_array_equal(folded[1].T, data[size : 2 * size])
    time = folded.get_index("time")
    assert time[-1] + time.freq == pd.Timestamp(following)
    assert list(folded["group"]) == ["x", "y"]


def test_incomplete_periods_are_named_or_dropped():
    data = panel("2001-02", 9, "MS")
    with pytest.raises(ValueError, match=r"2001Q1 has 2, 2001Q4 has 1.*incomplete="):
        fold(data, "quarter")
    xr.testing.assert_equal(fold(data, "quarter", incomplete="drop"), fold(data[2:8], "quarter"))


@pytest.mark.parametrize(
    ("data", "period", "message"),
    [
        (panel("2001", 59, "D"), "month", "28, 31 rows"),
        (panel("2001", 8, "QS"), "quarter", "more than one"),
        (panel("2001", 7, "MS").drop_isel(time=3), "quarter", "no row for 2001-04-01"),
        (panel("2001", 6, "MS")[::-1], "quarter", "rising order"),
        (panel("2001", 6, "MS").drop_vars("time"), "quarter", "dates"),
        (panel("2001", 6, "MS").rename(series="month"), "quarter", "name="),
        (panel("2001", 6, "MS"), "decade", "period='decade'"),
    ],
)
def test_impossible_folds(data, period, message):
    with pytest.raises(ValueError, match=message):
        fold(data, period)


@pytest.mark.parametrize(("lags", "labels"), [(2, [1, 2]), ([3, 0], [3, 0])])
def test_lags_are_shifts(lags, labels):
    data = panel("2001", 8, "MS")
    lagged = add_lags(data, lags)
    assert list(lagged["lag"]) == labels
    for lag in labels:
        xr.testing.assert_equal(lagged.sel(lag=lag, drop=True), data.shift(time=lag)[max(labels) :])


@pytest.mark.parametrize("lags", [0, 8, [], [-1], [1, 1], [0.5]])
def test_impossible_lags(lags):
    with pytest.raises(ValueError, match="lags="):
        add_lags(panel("2001", 8, "MS"), lags)
