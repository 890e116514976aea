"""Small fitted models. They start from the truth, which saves compiling the search."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpjax


def unit_factors(rng, shape, rank):
    factors = [rng.normal(size=(dim, rank)) for dim in shape]
    return tuple(factor / np.linalg.norm(factor, axis=0) for factor in factors)


@pytest.fixture(scope="session")
def regression_data():
    rng = np.random.default_rng(0)
    coef = cpjax.CP(np.array([3.0, 2.0]), unit_factors(rng, (3, 4, 4, 3), 2))
    X = rng.normal(size=(48, 4, 3)) + rng.normal(size=(48, 1, 1)) + 5
    noise = rng.normal(size=(48, 3, 4)) + rng.normal(size=(48, 3, 1))
    return X, np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])) + noise / 2, coef


@pytest.fixture(scope="session")
def regression(regression_data):
    X, Y, coef = regression_data
    return cpjax.fit(X, Y, 2, init=coef, tol=1e-12)


@pytest.fixture(scope="session")
def tar_data():
    """A labelled TAR(2) whose series have unlike means and units."""
    with jax.enable_x64(True):
        coef = cpjax.simulate.tar_coefficient(jax.random.key(1), (3, 4), 2, lags=2)
        coef = jax.device_get(coef)
    rng, B = np.random.default_rng(1), coef.to_dense()
    Y = rng.normal(size=(98, 3, 4)) + rng.normal(size=(98, 1, 4)) / 2
    for t in range(2, len(Y)):
        Y[t] += np.tensordot(B, np.stack([Y[t - 1], Y[t - 2]], axis=-1), 3)
    coords = {
        "time": pd.date_range("2000-01-01", periods=98, freq="MS"),
        "city": list("abc"),
        "item": list("wxyz"),
    }
    return xr.DataArray(Y * rng.uniform(1, 50, (3, 4)) + 100, coords), coef


@pytest.fixture(scope="session")
def tar(tar_data):
    Y, coef = tar_data
    return cpjax.fit_tar(Y, 2, lags=2, standardize=True, init=coef)


@pytest.fixture(scope="session")
def var(tar, tar_data):
    """The same model as statsmodels' VAR process, in the units of the data."""
    from statsmodels.tsa.vector_ar.var_model import VARProcess

    Y = tar_data[0].to_numpy().reshape(98, -1)
    mean, scale = Y.mean(axis=0), Y.std(axis=0)
    lags = np.moveaxis(tar.coef.to_dense().reshape(12, 12, 2), -1, 0) * scale[:, None] / scale
    intercept = tar.intercept.ravel() * scale + mean - lags.sum(axis=0) @ mean
    residuals = tar.residuals.to_numpy().reshape(96, -1)
    noise = residuals.T @ residuals / (96 - 1 - 24 / 12)
    process = VARProcess(lags, intercept[:, None], noise)
    # Its forecast reads attributes that only a fitted VAR sets.
    process.exog, process.trend, process.n_totobs = None, "c", 98
    return process
