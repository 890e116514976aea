import numpy as np
import pytest

from cpjax.core import CP


@pytest.fixture(autouse=True)
def _in_float64(x64):
    pass


@pytest.fixture(scope="session")
def draw_cp():
    def draw(rng, shape, rank, weight=1.0):
        factors = [rng.normal(size=(dim, rank)) for dim in shape]
        unit = tuple(factor / np.linalg.norm(factor, axis=0) for factor in factors)
        return CP(weight * rng.uniform(0.7, 1, rank), unit)

    return draw


@pytest.fixture(scope="session")
def draw_data():
    def draw(rng, coef, predictor_order, T, correlation=0.0):
        """Predictors with this correlation between neighbours in each mode, and unit noise."""
        X = rng.normal(size=(T, *coef.shape[-predictor_order:]))
        for dim in X.shape[1:]:
            gaps = np.abs(np.subtract.outer(range(dim), range(dim)))
            X = np.tensordot(X, np.linalg.cholesky(correlation**gaps), (1, 1))
        matrix = coef.to_dense().reshape(-1, X[0].size)
        signal = (X.reshape(T, -1) @ matrix.T).reshape(T, *coef.shape[:-predictor_order])
        return X, signal + rng.normal(size=signal.shape)

    return draw
