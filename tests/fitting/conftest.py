"""Small data sets, in the few shapes whose programs the whole suite shares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpjax


def unit_factors(rng, shape):
    return tuple(np.linalg.qr(rng.normal(size=(dim, 2)))[0] for dim in shape)


@pytest.fixture(scope="session")
def truth():
    return cpjax.CP(np.array([3.0, 2.0]), unit_factors(np.random.default_rng(0), (3, 4, 4, 3)))


@pytest.fixture(scope="session")
def data(truth):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(48, 4, 3))
    Y = 1 + np.einsum("abcd,tcd->tab", truth.to_dense(), X) + 0.3 * rng.normal(size=(48, 3, 4))
    X.flags.writeable = Y.flags.writeable = False
    return X, Y


@pytest.fixture(scope="session")
def series():
    rng = np.random.default_rng(2)
    B = cpjax.CP(np.array([0.9, -0.8]), unit_factors(rng, (3, 4)) * 2).to_dense()
    Y = rng.normal(size=(49, 3, 4))
    for t in range(1, 49):
        Y[t] += np.tensordot(B, Y[t - 1])
    Y.flags.writeable = False
    return Y


@pytest.fixture(scope="session")
def labelled(data):
    time = pd.period_range("2000Q1", periods=48, freq="Q")
    x_coords = {"time": time, "driver": list("wxyz"), "month": [1, 2, 3]}
    y_coords = {"time": time, "station": ["north", "east", "south"], "gas": list("dcba")}
    X, Y = (
        xr.DataArray(values, coords, list(coords))
        for values, coords in zip(data, (x_coords, y_coords), strict=True)
    )
    return X, Y.rename("level").assign_coords(coast=("station", ["wet", "wet", "dry"]))


@pytest.fixture(scope="session")
def labelled_series(series):
    time = pd.date_range("2010-01-01", periods=49, freq="MS")
    coords = {"time": time, "station": ["north", "east", "south"], "gas": list("dcba")}
    return xr.DataArray(series, coords, list(coords))


@pytest.fixture(scope="session")
def model(data):
    return cpjax.fit(*data, rank=2)
