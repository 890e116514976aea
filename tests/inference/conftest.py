"""Small fitted models. They start from the truth, which saves compiling the search."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cpjax
from cpjax.core.terms import ModeLags, OwnLags, Regressors, Terms
from cpjax.fitting.tar import result
from cpjax.models.model import Model
from cpjax.models.options import check_options
from cpjax.models.sample import Sample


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


class Panel:
    """A 3 x 4 series with every term, and its model by dense matrices. Nothing here is fitted."""

    lags = (1, 3)

    def __init__(self, rows=96, seed=0):
        rng = np.random.default_rng(seed)
        hollow = [0.08 * rng.normal(size=(1, d, d)) * (1 - np.eye(d)) for d in (3, 4)]
        self.terms = Terms(
            cpjax.CP(np.array([0.6, 0.4]), unit_factors(rng, (3, 4, 3, 4, 2), 2)),
            Regressors(rng.normal(size=(6, 3, 4))),
            OwnLags(rng.uniform(0.05, 0.25, (2, 3, 4))),
            ModeLags(tuple(hollow)),
        )
        self.exog = rng.normal(size=(rows + 12, 1))
        noise = rng.normal(size=(rows, 3, 4)) + 0.7 * rng.normal(size=(rows, 3, 1))
        season = np.cos(np.arange(rows) * np.pi / 2)
        Y = noise.reshape(rows, 12) + np.outer(season + self.exog[:rows, 0], rng.normal(size=12))
        B = self.matrices(self.terms)
        for t in range(3, rows):
            Y[t] += B[0] @ Y[t - 1] + B[2] @ Y[t - 3]
        self.Y = Y.reshape(rows, 3, 4) + 20
        self.options = {"season": 4, "trend": True, "exog": self.exog[:rows]}

    @staticmethod
    def matrices(terms):
        """`B_1`, `B_2` and `B_3`."""
        B = np.zeros((3, 12, 12))
        B[[0, 2]] = np.moveaxis(terms.cp.to_dense().reshape(12, 12, 2), -1, 0)
        B[[0, 2]] += [np.diag(own.ravel()) for own in terms.own.coef]
        first, second = terms.modes.matrices
        B[0] += np.kron(first[0], np.eye(4)) + np.kron(np.eye(3), second[0])
        return B if terms.active is None else B * terms.active.reshape(12, 1)

    def given_terms(self, Y=None, noise="scalar", **options):
        """The fit that holds the true lag terms, and least-squares regressors."""
        Y = self.Y if Y is None else Y
        sample = Sample.autoregression(Y, self.lags, missing="model", **self.options, **options)
        chosen = check_options(
            sample.modes, 2, lags=self.lags, own_lags=True, mode_lags=1, noise=noise
        )
        terms = self.terms
        for _ in range(10):  # The gaps are filled anew each time.
            left = Model.from_terms(sample, chosen, terms).residuals().reshape(-1, 12)
            step = np.linalg.lstsq(sample.columns()[3:], left)[0].reshape(-1, 3, 4)
            terms = terms._replace(regressors=Regressors(terms.regressors.coef + step))
        return result(Model.from_terms(sample, chosen, terms))


@pytest.fixture(scope="session")
def panel():
    return Panel()


@pytest.fixture(scope="session")
def joint(panel):
    """All terms, fitted under gaps, correlated noise and unequal row weights."""
    rng = np.random.default_rng(1)
    Y = np.where(rng.random(panel.Y.shape) < 0.05, np.nan, panel.Y)
    weights = np.where(np.arange(96) % 20 == 10, 0, rng.uniform(0.5, 1.5, 96))
    terms = {"lags": panel.lags, "own_lags": True, "mode_lags": 1, "mode_ridge": 30.0}
    estimator = {"missing": "model", "noise": "modewise", "row_weights": weights, "ridge": 15.0}
    return cpjax.fit_tar(Y, 2, **terms, **estimator, **panel.options, init=panel.terms.cp)
