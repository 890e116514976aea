import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpjax


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


@pytest.fixture(scope="package")
def Y():
    rng = np.random.default_rng(0)
    pattern = np.outer([0.8, 0.6, 0], [0.5, -0.5, 0.5, 0.5])
    other = np.outer([0, 0.6, -0.8], [0.5, 0.5, 0.5, -0.5])
    values = rng.normal(size=(49, 3, 4))
    for t in range(1, 49):
        values[t] += 0.9 * pattern * np.sum(pattern * values[t - 1])
        values[t] -= 0.8 * other * np.sum(other * values[t - 1])
    time = pd.date_range("2000", periods=49, freq="QS")
    data = xr.DataArray(values, {"time": time, "site": list("abc"), "gas": list("wxyz")})
    return data.assign_coords(group=("gas", ["one", "two", "one", "two"]))


@pytest.fixture(scope="package")
def fit(Y):
    return cpjax.fit_tar(Y, 2)
