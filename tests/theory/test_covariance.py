import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import theory
from cpjax import CP

NOISES = {0: np.arange(1.0, 7).reshape(2, 3), -3: (np.eye(2) + 0.5, np.eye(3) + 1)}


@given(st.integers(0, 1000), st.sampled_from([0.5, 0.995]), st.sampled_from(list(NOISES)))
def test_covariances_match_the_dense_lyapunov_solution(dense, seed, radius, lag):
    coef = dense.random_tar(seed, (2, 3), 2, 2, radius)
    state = dense.state_cov(coef, dense.full_cov(NOISES[lag], (2, 3)))
    exact = (np.linalg.matrix_power(dense.companion(coef), -lag) @ state)[:6, :6].T
    found = theory.tar_covariance(coef, NOISES[lag], lag=lag)
    np.testing.assert_allclose(found.to_dense(), exact, rtol=0, atol=1e-8 * np.abs(exact).max())
    np.testing.assert_allclose(found.diagonal().ravel(), np.diag(exact), rtol=1e-6)
    assert found.left.shape == found.right.shape == (2, 2, 3)


def test_bad_input_is_named(dense):
    coef = dense.random_tar(0, (2, 3), 2, 2)
    with pytest.raises(ValueError, match="not stationary"):
        theory.tar_covariance(CP(coef.weights * 3, coef.factors))
    with pytest.raises(ValueError, match="one static integer"):
        theory.tar_covariance(coef, lag=[0, 1])
    with pytest.raises(ValueError, match=r"ends in \(2, 3\)"):
        theory.tar_covariance(coef, NOISES[0]).apply(np.ones(6))
