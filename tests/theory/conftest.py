"""Dense NumPy versions of the theory, to test against."""

import functools
import types

import numpy as np
import pytest
from scipy import linalg, optimize

from cpjax import CP


def random_coef(seed, shape, rank, sparsity=None):
    rng = np.random.default_rng(seed)
    factors = [rng.uniform(-1, 1, (dim, rank)) for dim in shape]
    if sparsity:
        factors = [f * (rng.random(f.shape).argsort(0) < sparsity) for f in factors]
    return CP(np.linspace(0.6, 0.8, rank), tuple(f / np.linalg.norm(f, axis=0) for f in factors))


def lag_matrices(coef):
    size = int(np.prod(coef.shape[: len(coef.shape) // 2]))
    return np.moveaxis(coef.to_dense().reshape(size, size, -1), -1, 0)


def companion(coef):
    top = np.hstack(lag_matrices(coef))
    return np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])


def radius(coef):
    return np.abs(np.linalg.eigvals(companion(coef))).max()


def random_tar(seed, shape, rank, lags=1, target=0.8, sparsity=None):
    coef = random_coef(seed, shape + shape + (lags,) * (lags > 1), rank, sparsity)

    def scaled(log_scale):
        return CP(coef.weights * np.exp(log_scale), coef.factors)

    return scaled(optimize.brentq(lambda x: radius(scaled(x)) - target, -10, 10))


def random_cov(seed, size):
    root = np.random.default_rng(seed).normal(size=(size, 2 * size))
    return root @ root.T / (2 * size)


def full_cov(cov, shape):
    if isinstance(cov, tuple):
        return functools.reduce(np.kron, cov)
    cov = np.asarray(1.0 if cov is None else cov)
    return np.diag(np.broadcast_to(cov, shape).ravel()) if cov.shape in ((), shape) else cov


def state_cov(coef, noise):
    """The stationary covariance of `(y_t, ..., y_(t-L+1))`."""
    matrix = companion(coef)
    return linalg.solve_discrete_lyapunov(matrix, np.pad(noise, (0, len(matrix) - len(noise))))


def jacobian(coef, sparse=False):
    columns = []
    for r in range(coef.rank):
        loadings = [factor[:, r] for factor in coef.factors]
        for d, loading in enumerate(loadings):
            for unit in np.eye(len(loading))[(loading != 0) | (not sparse)]:
                columns.append(functools.reduce(np.kron, [*loadings[:d], unit, *loadings[d + 1 :]]))
    return np.array(columns).T


@pytest.fixture(scope="session")
def dense():
    return types.SimpleNamespace(**globals())
