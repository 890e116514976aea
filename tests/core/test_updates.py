"""Each block update against least squares on an explicit design matrix."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cpjax import core
from cpjax.core import CP
from cpjax.core.least_squares import exchange_step, regress

seeds = st.integers(0, 2**32 - 1)


def fitted(coef, X):
    return (X.reshape(len(X), -1) @ coef.to_dense().reshape(-1, X[0].size).T).ravel()


def loss(coef, X, Y, ridge):
    return np.sum((Y.ravel() - fitted(coef, X)) ** 2) + ridge * np.sum(coef.weights**2)


def with_block(coef, mode, components, block):
    """`coef` with `block` as the weighted loadings of these components in this mode."""
    weights, factors = coef.weights.copy(), [factor.copy() for factor in coef.factors]
    lengths = np.linalg.norm(block, axis=0)
    weights[components] = lengths
    factors[mode][:, components] = block / np.where(lengths > 0, lengths, 1)
    return CP(weights, tuple(factors))


def least_squares(coef, X, Y, mode, components, ridge, support=None):
    shape = (coef.shape[mode], len(components))
    units = np.eye(np.prod(shape))[slice(None) if support is None else list(support)]
    rest = fitted(with_block(coef, mode, components, np.zeros(shape)), X)
    columns = [
        fitted(with_block(coef, mode, components, u.reshape(shape)), X) - rest for u in units
    ]
    design = np.vstack([np.transpose(columns), np.sqrt(ridge) * np.eye(len(units))])
    target = np.concatenate([Y.ravel() - rest, np.zeros(len(units))])
    solution = np.linalg.lstsq(design, target)[0] @ units
    return with_block(coef, mode, components, solution.reshape(shape))


def truncated(coef, level):
    factors = [np.asarray(core.normalize(core.truncate(f, level))[0]) for f in coef.factors]
    return CP(coef.weights, tuple(factors))


@pytest.mark.parametrize(
    ("response", "predictor"), [((3, 2, 4), (4, 3, 2)), ((), (3, 4)), ((4,), (5,)), ((3,), (36, 2))]
)
@settings(max_examples=4)
@given(seed=seeds, ridge=st.sampled_from([0.0, 7.0]))
def test_dense_updates_are_least_squares(draw_cp, draw_data, response, predictor, seed, ridge):
    rng = np.random.default_rng(seed)
    coef = draw_cp(rng, response + predictor, 2)
    X, Y = draw_data(rng, draw_cp(rng, coef.shape, 2), len(predictor), 50, correlation=0.6)
    first = second = coef
    for mode in range(len(response)):
        first = least_squares(first, X, Y, mode, [0, 1], ridge)
    for mode, r in itertools.product(range(len(response), len(coef.shape)), range(2)):
        second = least_squares(second, X, Y, mode, [r], ridge)
    for update, expected in [(core.update_response, first), (core.update_predictor, second)]:
        found = jax.device_get(update(coef, X, Y, ridge=ridge))
        assert_allclose(found.to_dense(), expected.to_dense(), atol=1e-9)


@settings(max_examples=8)
@given(seed=seeds, ridge=st.sampled_from([0.0, 7.0]))
def test_sparse_updates_are_least_squares_on_their_support(draw_cp, draw_data, seed, ridge):
    rng = np.random.default_rng(seed)
    coef = truncated(draw_cp(rng, (3, 4, 4, 3), 2), 2)
    X, Y = draw_data(rng, draw_cp(rng, coef.shape, 2), 2, 48, correlation=0.9)

    def best(coef, mode, r, supports):
        fits = [least_squares(coef, X, Y, mode, [r], ridge, support) for support in supports]
        return min(fits, key=lambda fit: loss(fit, X, Y, ridge))

    first = second = coef
    for mode, r in itertools.product((0, 1), range(2)):
        first = best(first, mode, r, itertools.combinations(range(coef.shape[mode]), 2))
    for mode, r in itertools.product((2, 3), range(2)):
        choices = (second, least_squares(second, X, Y, mode, [r], ridge))
        second = best(
            second, mode, r, [np.argsort(-abs(c.factors[mode][:, r]))[:2] for c in choices]
        )
    for update, expected in [(core.update_response, first), (core.update_predictor, second)]:
        found = jax.device_get(update(coef, X, Y, sparsity=2, ridge=ridge))
        assert_allclose(found.to_dense(), expected.to_dense(), atol=1e-9)


@pytest.mark.parametrize("sparsity", [None, (2, None, 1, 2)])
@given(
    seed=seeds,
    ridge=st.sampled_from([0.0, 3.0]),
    flaw=st.sampled_from(["none", "constant", "duplicate", "short"]),
)
def test_no_sweep_raises_the_objective(draw_cp, draw_data, sparsity, seed, ridge, flaw):
    rng = np.random.default_rng(seed)
    X, Y = draw_data(rng, draw_cp(rng, (3, 4, 4, 3), 2, 3.0), 2, 48, correlation=0.95)
    if flaw == "constant":
        X[:, 0] = 0
    elif flaw == "duplicate":
        X[:, 0] = X[:, 1]
    elif flaw == "short":
        X[2:], Y[2:] = 0, 0
    coef, losses = draw_cp(rng, (3, 4, 4, 3), 4), []
    for _ in range(12):
        coef = jax.device_get(core.sweep(coef, X, Y, sparsity=sparsity, ridge=ridge))
        losses.append(loss(coef, X, Y, ridge))
    assert np.all(np.diff(losses) <= 1e-10 * losses[0])
    assert_allclose(core.objective(coef, X, Y, ridge), losses[-1], atol=1e-12)


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_far_more_unknowns_than_rows_gives_the_minimum_norm_solution(ridge):
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(80, 10)), rng.normal(size=10)
    expected = Z @ np.linalg.solve(Z.T @ Z + ridge * np.eye(10), y)
    assert_allclose(jax.jit(regress)(Z, y, np.zeros(80), ridge), expected, atol=1e-7)


@given(seed=seeds)
def test_the_exchange_is_the_best_of_all_single_exchanges(seed):
    rng = np.random.default_rng(seed)
    Z, y = rng.normal(size=(7, 12)) + rng.normal(size=12), rng.normal(size=12)
    groups, support = np.array([0, 0, 0, 0, 1, 1, 1]), {0, 2, 5}
    values = np.where(np.isin(range(7), list(support)), rng.normal(size=7), 0)
    pairs = itertools.product(support, set(range(7)) - support)
    candidates = []
    for kept in [support, *(support ^ {i, j} for i, j in pairs if groups[i] == groups[j])]:
        candidates.append(np.zeros(7))
        candidates[-1][list(kept)] = np.linalg.lstsq(Z[list(kept)].T, y)[0]
    found = values + jax.jit(exchange_step)(Z @ Z.T, Z @ (y - values @ Z), values, groups)
    assert_allclose(found, min(candidates, key=lambda b: np.sum((y - b @ Z) ** 2)), atol=1e-9)
    assert np.count_nonzero(found) == 3
