"""Derivatives of a minimum, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpjax import core, simulate
from cpjax.constraints import NonNegative, Smooth
from cpjax.core import CP

KEY, SHAPE = jax.random.key(0), (3, 4, 4, 3)
EXACT = {"tol": 1e-15}


def check_slope(function, *arguments, step=1e-3):
    """Along a random direction in each argument in turn."""
    function, rng = (
        jax.jit(jax.value_and_grad(function, range(len(arguments)))),
        np.random.default_rng(1),
    )
    for i, gradient in enumerate(function(*arguments)[1]):
        direction = rng.normal(size=np.shape(arguments[i]))
        high, low = (
            function(*arguments[:i], arguments[i] + h * direction, *arguments[i + 1 :])[0]
            for h in (step, -step)
        )
        assert_allclose(np.sum(gradient * direction), (high - low) / (2 * step), rtol=1e-4)


def score(found):
    """It reads every differentiable result, and the loadings one by one."""
    parts = [found.coef.to_dense(), *found.coef.factors, getattr(found, "intercept", 0.0)]
    return found.loss / 100 + sum(jnp.sum(jnp.sin(jnp.asarray(part) + 1)) for part in parts)


@pytest.fixture
def sample(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    truth = draw_cp(rng, SHAPE, 2, 3.0)
    return truth, *draw_data(rng, truth, 2, 48, correlation=0.5)


@pytest.mark.slow
def test_a_sparse_solve(sample):
    truth, X, Y = sample

    def function(X, Y, ridge):
        return score(core.solve(truth, X, Y, sparsity=(3, 2, 3, 2), ridge=ridge, **EXACT))

    check_slope(function, X, Y, np.array(2.0))


@pytest.mark.slow
def test_a_fit_with_masked_rows(sample):
    def function(X, Y, ridge):
        return score(core.fit(KEY, X, Y, 2, ridge=ridge, rows=np.arange(48) > 3, **EXACT))

    check_slope(function, sample[1] + 5, sample[2], np.array(2.0))


@pytest.mark.slow
def test_an_autoregression_with_two_lags():
    truth = simulate.tar_coefficient(KEY, (3, 4), 2, lags=2)

    def function(Y, ridge):
        return score(core.fit_tar(KEY, Y, 2, lags=2, ridge=ridge, init=truth, **EXACT))

    check_slope(function, np.asarray(simulate.tar(KEY, truth, 200)), np.array(2.0))


@pytest.mark.slow
def test_a_matrix_coefficient_whose_components_can_rotate(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    truth = draw_cp(rng, (5, 6), 2, 3.0)
    X, Y = draw_data(rng, truth, 1, 40)
    check_slope(lambda Y: jnp.sum(jnp.sin(core.solve(truth, X, Y, **EXACT).coef.to_dense())), Y)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_sweeps(sample):
    truth, X, Y = sample

    def working_bytes(sweeps):
        gradient = jax.grad(lambda Y: score(core.solve(truth, X, Y, max_sweeps=sweeps)))
        return jax.jit(gradient).lower(Y).compile().memory_analysis().temp_size_in_bytes

    # Only the history of losses is longer. One stored iterate for each sweep would be 240 bytes.
    assert working_bytes(1010) - working_bytes(10) <= 1000 * 32


def test_distance_has_a_gradient_at_axis_aligned_loadings():
    a = CP(jnp.array([2.0, 1.0]), (jnp.eye(3)[:, :2], jnp.eye(4)[:, :2]))
    b = a._replace(weights=jnp.array([1.0, 3.0]))
    for other in (a, b):
        found = jax.grad(lambda a, b=other: core.distance(a, b) ** 2)(a)
        dense = jax.grad(lambda a, b=other: jnp.sum((a.to_dense() - b.to_dense()) ** 2))(a)
        jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-12), found, dense)


def test_normalize_has_a_gradient_beside_a_zero_column():
    x = jnp.array([[3.0, 0.0], [4.0, 0.0]])
    assert_allclose(jax.grad(lambda x: core.normalize(x)[1].sum())(x), [[0.6, 0], [0.8, 0]])
    assert np.isfinite(jax.jacrev(lambda x: core.normalize(x)[0])(x)).all()


@pytest.mark.slow
def test_a_constrained_fit(sample):
    truth, X, Y = sample

    def function(X, Y, strength):
        constraints = {0: NonNegative(), 1: Smooth(strength), 2: [NonNegative(), Smooth(strength)]}
        return score(core.fit(KEY, X, Y, 2, constraints=constraints, init=truth, **EXACT))

    check_slope(function, 3 * X, Y, np.array(5.0))
