"""A small autoregression with every term, and the same model as one dense regression."""

import types

import numpy as np
import pytest

from cpjax.core import CP, terms

SHAPE, LAGS, RANK, T = (3, 4), (1, 3), 2, 63


def _draw_terms(rng, shape=SHAPE, lags=LAGS, rank=RANK):
    modes = shape + shape + ((len(lags),) if len(lags) > 1 else ())
    factors = [rng.normal(size=(dim, rank)) for dim in modes]
    cp = CP(rng.uniform(0.3, 0.5, rank), tuple(f / np.linalg.norm(f, axis=0) for f in factors))
    matrices = [0.05 * rng.normal(size=(1, dim, dim)) * (1 - np.eye(dim)) for dim in shape]
    return terms.Terms(
        cp,
        terms.Regressors(rng.normal(size=(3, *shape))),
        terms.OwnLags(rng.uniform(0, 0.3, (len(lags), *shape))),
        terms.ModeLags(tuple(matrices)),
        terms.Direct(0.1 * rng.normal(size=modes) * (rng.random(modes) < 0.05)),
    )


def _matrices(model, shape=SHAPE, count=2):
    """The dense `(lags, p_y, p_y)` operator, built from the definitions."""
    size = int(np.prod(shape))
    dense = np.zeros((count, size, size))
    for term in (model.cp and model.cp.to_dense(), model.direct and model.direct.coef):
        if term is not None:
            dense += np.moveaxis(np.reshape(term, (size, size, count)), -1, 0)
    if model.own is not None:
        dense += np.array([np.diag(np.ravel(coef)) for coef in model.own.coef])
    for mode, matrices in enumerate(model.modes.matrices if model.modes else ()):
        before, after = (np.eye(int(np.prod(dims))) for dims in (shape[:mode], shape[mode + 1 :]))
        for lag, matrix in enumerate(matrices):
            dense[lag] += np.kron(np.kron(before, matrix), after)
    return dense if model.active is None else dense * np.ravel(model.active)[:, None]


@pytest.fixture(scope="session")
def draw_terms():
    return _draw_terms


@pytest.fixture(scope="session")
def matrices():
    return _matrices


@pytest.fixture(scope="session")
def panel():
    """Noise that is correlated along both modes, a tenth missing, and one missing row."""
    rng = np.random.default_rng(0)
    model = _draw_terms(rng)
    columns = np.column_stack([np.ones(T), np.arange(T) % 2, rng.normal(size=T)])
    roots = [np.linalg.cholesky(0.5 * np.eye(dim) + 0.5) for dim in SHAPE]
    Y = rng.normal(size=(T, 12)) @ np.kron(*roots).T + columns @ model.regressors.coef.reshape(
        3, -1
    )
    for t in range(max(LAGS), T):
        Y[t] += sum(B @ Y[t - lag] for B, lag in zip(_matrices(model), LAGS, strict=True))
    Y = Y.reshape(T, *SHAPE)
    gappy = np.where(rng.random(Y.shape) < 0.1, np.nan, Y)
    gappy[20] = np.nan
    weights = rng.uniform(0.5, 2, T) * (np.arange(T) != 30)
    return types.SimpleNamespace(
        terms=model, columns=columns, Y=Y, gappy=gappy, weights=weights, lags=LAGS
    )
