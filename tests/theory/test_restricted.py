import itertools

import numpy as np
import pytest

import theory

RNG = np.random.default_rng(0)
X, E = RNG.normal(size=(30, 2, 4)), RNG.normal(size=(30, 2))
ANGLES = np.linspace(0, np.pi, 4000)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def test_restricted_eigenvalues_match_a_scan_of_the_short_mode():
    slices = np.einsum("tij,ai->atj", X, CIRCLE)
    scanned = np.linalg.eigvalsh(slices.mT @ slices / 30)
    free = np.linalg.eigvalsh(X.reshape(30, -1).T @ X.reshape(30, -1) / 30)
    smallest, largest = theory.restricted_eigenvalues(X, 1)
    np.testing.assert_allclose(smallest[:2], [free[0], scanned.min()], rtol=1e-5)
    np.testing.assert_allclose(largest[:2], [scanned.max(), free[-1]], rtol=1e-5)
    attained = np.mean(np.tensordot(X, smallest.tensor.to_dense(), 2) ** 2)
    assert attained == pytest.approx(smallest.upper)


def test_a_sparse_search_finds_the_best_support():
    rows = X[:, 0]
    blocks = [rows[:, pair].T @ rows[:, pair] / 30 for pair in itertools.combinations(range(4), 2)]
    found = theory.restricted_eigenvalues(rows, 1, sparsity=2, starts=32)
    exact = np.linalg.eigvalsh(blocks)
    np.testing.assert_allclose([found[0].upper, found[1].lower], [exact.min(), exact.max()])


def test_the_deviation_matches_a_scan_of_the_short_mode():
    cross = np.einsum("tk,tij->kij", E, X) / 30
    scanned = np.linalg.svdvals(np.tensordot(CIRCLE, cross, 1))[:, 0].max()
    found = theory.deviation(X, E, 1)
    np.testing.assert_allclose(found[:2], [scanned, np.linalg.norm(cross.reshape(2, -1), 2)], 1e-5)
    assert np.sum(found.tensor.to_dense() * cross) == pytest.approx(found.lower)
    # A tensor of this shape has rank 4 at most, so any more leave no restriction.
    np.testing.assert_allclose(theory.deviation(X, E, 6)[:2], np.linalg.norm(cross), rtol=1e-6)


def test_bad_input_is_named():
    for call, message in [
        (lambda: theory.deviation(X, E[1:], 1), "same number"),
        (lambda: theory.deviation(X, E, 0), "rank is 0"),
        (lambda: theory.restricted_eigenvalues(X[:, 0, 0], 1), "pass time first"),
        (lambda: theory.restricted_eigenvalues(X, 1, sparsity=(1, 1, 1)), "has 3 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
