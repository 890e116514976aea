import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpjax import SpacingWarning
from cpjax.data import add_lags, handle_missing

MONTHS = pd.date_range("2020", periods=6, freq="MS")
DATA = xr.DataArray(np.arange(12.0).reshape(6, 2), {"time": MONTHS, "series": ["a", "b"]})


@pytest.mark.parametrize("step", [lambda x: add_lags(x, 1), lambda x: handle_missing(x, "ffill")])
@pytest.mark.parametrize(
    ("data", "message"),
    [(DATA.T, "transpose"), (DATA[::-1], "rising"), (DATA.to_pandas(), "DataFrame")],
)
def test_time_must_come_first_and_rise(step, data, message):
    with pytest.raises(ValueError, match=message):
        step(data)


def test_lags_across_a_gap_warn():
    with pytest.warns(SpacingWarning):
        add_lags(DATA.drop_isel(time=3), 1)
