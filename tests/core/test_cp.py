import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpjax import core
from cpjax.core import CP

seeds = st.integers(0, 2**32 - 1)
SHAPE = (3, 1, 4, 2)
distance, canonical, match = map(jax.jit, (core.distance, core.canonical, core.match_components))


def dense(coef):
    return np.einsum("r,ir,jr,kr,lr->ijkl", coef.weights, *coef.factors)


@given(seed=seeds)
def test_algebra_agrees_with_dense_tensors(draw_cp, seed):
    rng = np.random.default_rng(seed)
    a, b = draw_cp(rng, SHAPE, 3), draw_cp(rng, SHAPE, 5)
    assert_allclose(a.to_dense(), dense(a), atol=1e-14)
    assert_allclose(core.matricize(a, 2), dense(a).reshape(3, 8), atol=1e-14)
    assert_allclose(jax.jit(core.norm)(a), np.linalg.norm(dense(a)))
    assert_allclose(distance(a, b), np.linalg.norm(dense(a) - dense(b)))
    inner = a.weights @ core.gram(a.factors, b.factors) @ b.weights
    assert_allclose(inner, np.sum(dense(a) * dense(b)), atol=1e-13)


def test_distance_keeps_its_digits_under_huge_weights(draw_cp):
    a = draw_cp(np.random.default_rng(0), SHAPE, 3, weight=1e9)
    b = CP(a.weights + np.array([0, 0.5, 0]), a.factors)
    assert_allclose(jax.jit(core.distance)(a, b), 0.5, rtol=1e-5)


def test_tensors_of_other_shapes_are_refused(draw_cp):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="one shape"):
        core.distance(draw_cp(rng, (2, 3), 1), draw_cp(rng, (3, 2), 1))
    with pytest.raises(ValueError, match="one shape"):
        core.match_components(draw_cp(rng, (2, 3), 1), draw_cp(rng, (3, 2), 1))


@given(seed=seeds)
def test_canonical_form_is_unique_and_keeps_the_tensor(draw_cp, seed):
    rng = np.random.default_rng(seed)
    coef = draw_cp(rng, SHAPE, 3)
    order, scales = rng.permutation(3), rng.choice([-2.0, -1.0, 0.5], size=(4, 3))
    factors = tuple(f[:, order] * scale for f, scale in zip(coef.factors, scales, strict=True))
    disguised = CP(coef.weights[order] / scales.prod(axis=0), factors)
    one, other = canonical(coef), canonical(disguised)
    assert_allclose(dense(one), dense(coef), atol=1e-14)
    assert np.all(np.diff(one.weights) <= 0) and one.weights[-1] > 0
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), one, other)


@given(seed=seeds)
def test_matching_finds_the_best_of_all_orders(draw_cp, seed):
    rng = np.random.default_rng(seed)
    coef, reference = draw_cp(rng, SHAPE, 4), draw_cp(rng, SHAPE, 4)
    matched = match(coef, reference)
    cosines = np.abs(core.gram(reference.factors, coef.factors))
    best = max(np.trace(cosines[:, order]) for order in itertools.permutations(range(4)))
    assert_allclose(np.trace(np.abs(core.gram(reference.factors, matched.factors))), best)
    assert_allclose(dense(matched), dense(coef), atol=1e-14)
    for ours, theirs in zip(matched.factors[1:], reference.factors[1:], strict=True):
        assert np.all(np.sum(np.asarray(ours) * theirs, axis=0) >= 0)


def test_matching_across_ranks_keeps_the_tensor_and_the_reference_s_places(draw_cp):
    full = draw_cp(np.random.default_rng(0), SHAPE, 4)
    part = jax.tree.map(lambda x: x[..., [3, 1]], full)
    assert_allclose(match(part, full).weights, full.weights * [0, 1, 0, 1])
    longer = match(full, part)
    assert_allclose(longer.weights[:2], part.weights)
    assert_allclose(dense(longer), dense(full), atol=1e-14)


@pytest.mark.parametrize("length", [7, 300])
@given(seed=seeds, count=st.integers(0, 9))
def test_truncate_keeps_exactly_the_largest_even_among_ties(length, seed, count):
    x = np.random.default_rng(seed).integers(-3, 4, length).astype(float)
    expected = np.zeros(length)
    kept = np.argsort(-np.abs(x), kind="stable")[:count]
    expected[kept] = x[kept]
    assert_array_equal(jax.jit(core.truncate)(x, count), expected)


def test_normalize_gives_a_zero_column_the_fallback():
    unit, length = core.normalize(np.array([[3.0, 0.0], [4.0, 0.0]]), np.eye(2))
    assert_allclose(unit, [[0.6, 0], [0.8, 1]])
    assert_allclose(length, [5, 0])
