import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpjax import core


@pytest.mark.parametrize("lags", [1, 3])
def test_forecasts_follow_the_dense_recursion(draw_cp, lags):
    rng = np.random.default_rng(0)
    coef = draw_cp(rng, (2, 3, 2, 3) + (lags,) * (lags > 1), 2)
    intercept, history = rng.normal(size=(2, 3)), rng.normal(size=(5, 2, 3))
    matrices, path = coef.to_dense().reshape(6, 6, lags), list(history.reshape(5, 6))
    for _ in range(4):
        path.append(intercept.ravel() + sum(matrices[..., i] @ path[-1 - i] for i in range(lags)))
    found = jax.jit(core.forecast, static_argnums=3)(coef, intercept, history, 4)
    assert_allclose(found.reshape(4, 6), path[5:])


def test_the_lag_mode_starts_at_lag_one():
    X, Y = core.lagged(np.arange(5.0)[:, None], 2)
    assert_array_equal(X[:, 0], [[1, 0], [2, 1], [3, 2]])
    assert_array_equal(Y[:, 0], [2, 3, 4])
