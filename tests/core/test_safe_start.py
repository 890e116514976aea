"""The automatic start where it is hardest. A fit started from the truth is the yardstick."""

import jax
import numpy as np
import pytest

from cpjax import Status, core
from cpjax.core.iterate import Iterate
from cpjax.core.starts import exchange
from experiments.simulation.designs import Design

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("response", [(6, 6), (6,)])
def test_a_weak_component_is_found_beside_strong_ones(draw_cp, draw_data, response):
    rng = np.random.default_rng(0)
    for weights in [(100, 10, 1.5), (1e4, 100, 1.5), (1e4, 1e4, 2)] * 4:
        truth = draw_cp(rng, (*response, 6, 6), 3)._replace(weights=np.array(weights))
        X, Y = draw_data(rng, truth, 2, 96)
        found, yardstick = (core.fit(KEY, X, Y, 3, init=start) for start in (None, truth))
        assert found.loss < yardstick.loss + 1, weights


def test_the_distinct_share_is_what_lies_off_the_other_components_tangent_space():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(3, 2, 4)) + 1
    loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True)
    own, other = loadings.swapaxes(0, 1)
    turns = [[*other[:d], unit, *other[d + 1 :]] for d in range(3) for unit in np.eye(4)]
    tangent = np.column_stack([np.einsum("i,j,k", *turn).ravel() for turn in turns])
    component = np.einsum("i,j,k", *own).ravel()
    left = component - tangent @ np.linalg.lstsq(tangent, component)[0]
    found = jax.jit(exchange._distinct_shares)(Iterate(np.ones(2), loadings[:1], loadings[1:]))
    np.testing.assert_allclose(found, left @ left)


@pytest.mark.slow
def test_float32_recovers_a_sparse_autoregression_or_says_that_it_cannot():
    @jax.jit
    def one(seed):
        truth, X, Y, key = Design(6, 3, levels=(2,)).draw(jax.random.key(seed), 2, 2, 64)
        fit = core.fit(key, X, Y, 3, sparsity=2, intercept=False, rows=np.arange(64) < 52)
        return core.distance(fit.coef, truth), fit.status

    with jax.enable_x64(False):
        errors, status = np.array([one(seed) for seed in np.arange(40, dtype="uint32")]).T
    assert errors[status != Status.NEEDS_FLOAT64].max() < 1
    assert 0 < np.sum(status == Status.NEEDS_FLOAT64) <= 3
