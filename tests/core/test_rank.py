import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpjax import core
from cpjax.core import CP
from cpjax.core.rank_one import largest_fall

SHAPE, ROWS, KEY = (2, 3), 24, jax.random.key(0)


def pvalue(seed, coef, X, Y, ridge=0.0):
    return float(core.rank_test(jax.random.key(seed), coef, X, Y, draws=19, ridge=ridge).pvalue)


@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_the_search_finds_the_fall_of_a_reduced_rank_regression(ridge):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4)) @ rng.normal(size=(4, 4))
    E = rng.normal(size=(3, 50, 5)) + np.outer(X[:, 0], rng.normal(size=5))
    starts = [rng.normal(size=(4, dim)) for dim in (5, 4)]
    white = np.linalg.solve(np.linalg.cholesky(X.T @ X + ridge * np.eye(4)), X.T @ E)
    expected = np.linalg.svdvals(white)[:, 0] ** 2
    assert_allclose(largest_fall(E, X, starts, [None, None], ridge), expected, rtol=1e-6)
    single = np.max((X.T @ E) ** 2 / (np.sum(X**2, axis=0) + ridge)[:, None], axis=(1, 2))
    assert np.all(largest_fall(E, X, starts, [1, 1], ridge) <= single * (1 + 1e-12))


def test_the_size_holds_where_the_variance_follows_the_predictors(draw_cp):
    rng, found = np.random.default_rng(0), []
    for seed in range(200):
        coef, X = draw_cp(rng, SHAPE * 2, 2, weight=20.0), rng.normal(size=(ROWS, *SHAPE))
        noise = (rng.normal(size=X.shape) + rng.normal(size=(ROWS, 1, 1))) * X[:, :1, :1]
        signal = np.einsum("ijkl,tkl->tij", coef.to_dense(), X)
        found.append(pvalue(seed, coef, X, signal + noise))
    assert 0.015 <= np.mean(np.array(found) <= 0.05) <= 0.1
    assert 0.45 < np.mean(found) < 0.6


def test_a_missed_component_is_found_but_not_a_shrunken_one(draw_cp, draw_data):
    rng = np.random.default_rng(1)
    for seed in range(3):
        coef = draw_cp(rng, SHAPE * 2, 2, weight=6.0)
        X, Y = draw_data(rng, coef, 2, ROWS)
        lacking = jax.tree.map(lambda part: part * [1, 0], coef)
        assert pvalue(seed, lacking, X + 100, Y - 7) == 0.05
        assert pvalue(seed, CP(coef.weights / 2, coef.factors), X, Y, ridge=24.0) > 0.05


def test_exact_and_broken_data_are_not_called_significant(draw_cp):
    rng = np.random.default_rng(0)
    coef, X = draw_cp(rng, SHAPE * 2, 2), rng.normal(size=(ROWS, *SHAPE))
    Y = np.asarray(core.predict(coef, X))
    assert pvalue(0, coef, X, Y) == 1
    assert np.isnan(pvalue(0, coef, X, np.where(Y > 1, np.nan, Y)))
    with pytest.raises(ValueError, match="modes of Y and then"):
        core.rank_test(KEY, coef, X[:, 0], Y)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(0.0, 0.0), (5.0, 0.0), (300.0, 5.0)])
def test_the_chosen_rank_is_the_true_one(draw_cp, draw_data, weights):
    rng = np.random.default_rng(2)
    truth = CP(np.array(weights), draw_cp(rng, SHAPE * 2, 2).factors)
    X, Y = draw_data(rng, truth, 2, ROWS)
    found, rank = core.choose_rank(KEY, X + 3, Y, 2, draws=19), np.count_nonzero(weights)
    assert found.rank == rank == np.count_nonzero(found.coef.weights)
    assert (found.pvalues <= 0.05).tolist() == [r < rank for r in range(3)]
    residuals = Y - found.intercept[None] - core.predict(found.coef, X + 3)
    assert_allclose(residuals.mean(axis=0), 0, atol=1e-9)
    assert np.mean(residuals**2) < 1.2
