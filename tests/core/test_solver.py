import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from cpjax import core
from cpjax.core import CP, Status

SHAPE = (3, 4, 4, 3)


@pytest.fixture
def sample(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    truth = draw_cp(rng, SHAPE, 2, 3.0)
    return truth, *draw_data(rng, truth, 2, 48, correlation=0.5)


def solve(start, X, Y, sparsity=None, ridge=0.0, tol=1e-6):
    return jax.device_get(core.solve(start, X, Y, sparsity=sparsity, ridge=ridge, tol=tol))


@pytest.mark.parametrize("sparsity", [None, 2])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1), ridge=st.sampled_from([0.0, 5.0]))
def test_the_history_falls_to_the_objective(draw_cp, draw_data, sparsity, seed, ridge):
    rng = np.random.default_rng(seed)
    X, Y = draw_data(rng, draw_cp(rng, SHAPE, 3), 2, 48, correlation=0.9)
    found = solve(draw_cp(rng, SHAPE, 2), X, Y, sparsity, ridge)
    assert np.all(np.diff(found.history) <= 0) and found.loss < found.history[0]
    assert_array_equal(found.history[found.sweeps :], found.loss)
    assert_allclose(found.loss, core.objective(found.coef, X, Y, ridge))
    for factor in found.coef.factors:
        assert np.count_nonzero(factor, axis=0).max() <= (sparsity or len(factor))


@pytest.mark.parametrize("ridge", [0.0, 20.0])
def test_the_minimum_is_that_of_a_general_optimiser(sample, ridge):
    truth, X, Y = sample

    def residuals(parameters):
        factors = np.split(parameters.reshape(-1, 2), np.cumsum(SHAPE)[:-1])
        weights = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
        errors = Y - np.einsum("ir,jr,kr,lr,tkl->tij", *factors, X, optimize=True)
        return np.concatenate([errors.ravel(), np.sqrt(ridge) * weights])

    start = np.vstack([truth.factors[0] * truth.weights, *truth.factors[1:]]).ravel()
    expected = 2 * least_squares(residuals, start, ftol=1e-14).cost
    assert_allclose(solve(truth, X, Y, ridge=ridge, tol=1e-13).loss, expected, rtol=1e-10)


def test_a_valley_across_the_predictor_modes_takes_few_sweeps(draw_cp, draw_data):
    rng = np.random.default_rng(1)
    truth = draw_cp(rng, SHAPE, 1, 3.0)
    X, Y = draw_data(rng, truth, 2, 48)
    dominant = 100 * np.tensordot(rng.normal(size=(48, 4)), rng.normal(size=(4, 4, 3)), 1)
    X, Y = X + dominant, Y + np.einsum("ijkl,tkl->tij", truth.to_dense(), dominant)
    start = CP(truth.weights, tuple(f + 0.05 * rng.normal(size=f.shape) for f in truth.factors))
    found, plain = solve(start, X, Y), start
    for _ in range(15):
        plain = core.sweep(plain, X, Y)
    assert found.sweeps < 15
    assert_allclose(found.loss, solve(truth, X, Y).loss, rtol=1e-6)
    assert core.objective(plain, X, Y) > 1.001 * found.loss


def test_a_component_with_zero_loadings_stays_off(sample):
    truth, X, Y = sample
    on = np.array([1.0, 0.0])
    found = solve(CP(truth.weights * on, tuple(f * on for f in truth.factors)), X, Y)
    assert found.coef.weights[0] > 1 and found.coef.weights[1] == 0


def test_a_component_with_zero_weight_comes_back(sample):
    truth, X, Y = sample
    found = solve(truth._replace(weights=np.zeros(2)), X, Y)
    assert_allclose(found.loss, solve(truth, X, Y).loss, rtol=1e-5)


def test_the_status_tells_how_it_ended(sample, draw_cp):
    truth, X, Y = sample
    assert solve(truth, X, Y).status == Status.CONVERGED
    assert solve(truth, np.where(X > 2, np.nan, X), Y).status == Status.NOT_FINITE
    cut_short = core.solve(draw_cp(np.random.default_rng(1), SHAPE, 2), X, Y, max_sweeps=2)
    assert (cut_short.status, cut_short.sweeps) == (Status.MAX_SWEEPS, 2)
