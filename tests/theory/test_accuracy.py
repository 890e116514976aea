"""Against rank-one regressions that have a closed form, or that an SVD fits."""

import numpy as np
import pytest

import theory
from cpjax import CP, IdentificationWarning

COEF = CP(np.array([2.0]), (np.full((4, 1), 0.5), np.array([[0.6], [0.8], [0], [0], [0]])))
T, OPTIONS = 20, {"response_order": 1, "samples": 1000}


def test_a_strong_component_has_the_inverse_wishart_error():
    found = theory.out_of_sample_error(CP(COEF.weights * 1e3, COEF.factors), T, **OPTIONS)
    slopes = 5 / (T - 5 - 2) + 3 / (T - 3)
    np.testing.assert_allclose(found[:2], [slopes + (slopes + 4) / T, (slopes + 4) / T], rtol=0.04)


def test_a_weaker_one_matches_reduced_rank_regression():
    rng, B = np.random.default_rng(0), COEF.to_dense()
    X = rng.normal(size=(8000, T, 5))
    Y = X @ B.T + rng.normal(size=(8000, T, 4))
    centred = X - X.mean(axis=1, keepdims=True)
    full = np.linalg.solve(centred.mT @ centred, centred.mT @ Y)
    a = np.linalg.eigh((centred @ full).mT @ (centred @ full))[1][..., -1:]
    a *= np.sign(a.sum(axis=1, keepdims=True))
    v, fitted = (full @ a)[..., 0], full @ a @ a.mT
    levels = np.mean(Y - X @ fitted, axis=1)
    error = np.mean(np.sum((fitted - B.T) ** 2, axis=(1, 2)) + np.sum(levels**2, axis=1))
    assert theory.out_of_sample_error(COEF, T, **OPTIONS)[0] == pytest.approx(error, rel=0.05)
    found, weights = theory.component_variances(COEF, T, **OPTIONS), np.linalg.norm(v, axis=1)
    measured = np.r_[weights.var(), a.var(axis=0)[:, 0], (v / weights[:, None]).var(axis=0)]
    np.testing.assert_allclose(np.vstack([found.weights, *found.factors])[:, 0], measured, rtol=0.1)


def test_they_say_when_they_do_not_apply(dense):
    with pytest.warns(IdentificationWarning, match="squared angles"):
        theory.out_of_sample_error(CP(COEF.weights * 0.71, COEF.factors), T, **OPTIONS)
    with pytest.warns(IdentificationWarning, match="detection threshold"):
        theory.component_variances(CP(COEF.weights / 10, COEF.factors), T, **OPTIONS)
    assert np.isinf(theory.out_of_sample_error(COEF, 7, **OPTIONS).prediction)
    with pytest.raises(ValueError, match="too few to stand for new data"):
        theory.out_of_sample_error(COEF, T, X=np.ones((T, 5)), **OPTIONS)
    with pytest.raises(ValueError, match="can be rotated"):
        theory.component_variances(dense.random_coef(0, (4, 5), 2), T, **OPTIONS)
