"""The whole fit. A fit started from the truth is the yardstick of recovery."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpjax import core, simulate

KEY = jax.random.key(0)
distance = jax.jit(core.distance)


def recovered(truth, X, Y, **options):
    found, yardstick = (
        core.fit(KEY, X, Y, truth.rank, init=init, **options) for init in (None, truth)
    )
    return distance(found.coef, truth) <= 1.2 * distance(yardstick.coef, truth)


@functools.partial(jax.jit, static_argnums=1)
def paper_samples(key, T, sparsity):
    keys = jax.random.split(key, 4)
    truth = simulate.tar_coefficient(keys[0], (10, 10, 10), 3, sparsity=sparsity)
    ar = simulate.ar_coefficients(keys[1], (10, 10, 10))
    return truth, (
        simulate.regression(keys[2], truth, ar, T),
        core.lagged(simulate.tar(keys[3], truth, T + 1), 1),
    )


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [None, 3])
def test_the_papers_designs_are_recovered(sparsity):
    outcomes = []
    for seed in range(10):
        truth, samples = paper_samples(jax.random.key(seed), 60, sparsity)
        outcomes += [recovered(truth, X, Y, sparsity=sparsity) for X, Y in samples]
    assert np.mean(outcomes) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "predictor", "T", "weight", "correlation"),
    [
        pytest.param((12,), (6, 6, 6), 100, 8.0, 0.7, id="vector response, correlated"),
        pytest.param((), (6, 5, 4), 150, 5.0, 0.0, id="scalar response"),
        pytest.param((3, 9), (12, 2, 3), 400, 0.8, 0.0, id="uneven, faint"),
    ],
)
def test_other_designs_are_recovered(
    draw_cp, draw_data, response, predictor, T, weight, correlation
):
    rng = np.random.default_rng(0)
    for _ in range(4):
        truth = draw_cp(rng, response + predictor, 2, weight)
        assert recovered(truth, *draw_data(rng, truth, len(predictor), T, correlation))


@pytest.fixture
def sample(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    return draw_data(rng, draw_cp(rng, (3, 4, 4, 3), 2, 3.0), 2, 48)


@pytest.mark.slow
def test_a_matrix_coefficient_is_reduced_rank_regression(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    X, Y = draw_data(rng, draw_cp(rng, (5, 6), 4), 1, 40, correlation=0.5)
    x, y = X - X.mean(0), Y - Y.mean(0)
    ols = np.linalg.lstsq(x, y)[0]
    directions = np.linalg.svd(x @ ols)[2][:2]
    expected = (ols @ directions.T @ directions).T
    found = jax.device_get(core.fit(KEY, X, Y, 2, tol=1e-14))
    assert_allclose(found.coef.to_dense(), expected, atol=1e-6)
    assert_allclose(found.intercept, Y.mean(0) - expected @ X.mean(0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("init", ["lasso", "random"])
def test_the_other_starts_solve_an_easy_problem(sample, init):
    found = core.fit(KEY, *sample, 2, init=init)
    assert_allclose(found.loss, core.fit(KEY, *sample, 2).loss, rtol=1e-5)
    # Only the Lasso knows something of the coefficient before the first sweep.
    assert (found.history[0] < 1.5 * found.loss) == (init == "lasso")


@pytest.mark.slow
def test_masked_rows_have_no_effect(sample):
    X, Y = sample
    rows = np.arange(48) % 6 > 0
    spoiled = [np.where(rows[:, None, None], data, np.nan) for data in sample]
    masked = core.fit(KEY, *spoiled, 2, rows=rows, tol=1e-12)
    cut = core.fit(KEY, X[rows], Y[rows], 2, init=masked.coef, tol=1e-12)
    assert distance(masked.coef, cut.coef) < 1e-5
    assert_allclose(masked.intercept, cut.intercept, atol=1e-5)
    assert_allclose(masked.loss, cut.loss)


@pytest.mark.slow
def test_a_batch_over_data_and_settings_agrees_with_a_loop(sample):
    X, Y = sample

    def fit(Y, level, ridge):
        return core.fit(KEY, X, Y, 2, sparsity=level, ridge=ridge, tol=1e-12).coef.to_dense()

    settings = np.stack([Y, Y[:, ::-1]]), np.array([2, 3]), np.array([0.0, 9.0])
    loop = [fit(*setting) for setting in zip(*settings, strict=True)]
    assert_allclose(jax.jit(jax.vmap(fit))(*settings), loop, atol=1e-5)


@pytest.mark.slow
def test_float32_stays_float32_without_promotion(sample):
    single = [jnp.asarray(data, jnp.float32) for data in sample]
    found = core.fit(KEY, *single, 2)
    assert {leaf.dtype for leaf in jax.tree.leaves(found[:4])} == {np.dtype("float32")}
    assert distance(found.coef, core.fit(KEY, *sample, 2).coef) < 1e-2


def test_bad_arguments_are_named(sample, draw_cp):
    X, Y = sample
    for arguments, options, message in [
        ((X[1:], Y, 2), {}, "same number of rows"),
        ((X, Y, 0), {}, "rank is 0"),
        ((X, Y, 2), {"init": "svd"}, "init is 'svd'"),
        ((X, Y, 2), {"init": draw_cp(np.random.default_rng(0), (3, 4), 2)}, "init has rank 2"),
        ((X, Y, 2), {"sparsity": (1, 2)}, "sparsity has 2 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            core.fit(KEY, *arguments, **options)
