"""Constrained fits, from their own start, against SciPy's bounded least squares from the truth."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import cpjax
from cpjax.constraints import NonNegative, Smooth

pytestmark = pytest.mark.slow

SHAPE, RANK, T, STRENGTH, SEEDS = (5, 6, 5, 6), 2, 48, 20.0, range(6)
# The modes that are non-negative, smooth and sparse.
CASES = {"apart": ((0, 2), (1, 3), ()), "together": ((0, 2), (0, 1, 2, 3), (1, 3))}


def options(positive, smooth, sparse):
    constraints = {
        mode: [NonNegative()] * (mode in positive) + [Smooth(STRENGTH)] * (mode in smooth)
        for mode in range(4)
    }
    sparsity = [4 if mode in sparse else None for mode in range(4)]
    return {"constraints": constraints, "sparsity": sparsity, "tol": 1e-10}


def draw_factors(rng, positive, sparse):
    factors = [rng.normal(size=(dim, RANK)) for dim in SHAPE]
    for mode in positive:
        factors[mode] = np.abs(factors[mode]) * (np.arange(5)[:, None] % 3 != range(RANK))
    for mode in sparse:
        factors[mode] += np.sign(factors[mode])
        factors[mode][:2, 0] = factors[mode][-2:, 1] = 0
    return [factor / np.linalg.norm(factor, axis=0) for factor in factors]


def dense(factors):
    return np.einsum("ar,br,cr,dr->abcd", *factors).reshape(30, 30)


def check_minimum(fit, truth, X, Y, weights, positive, smooth, sparse):
    X, Y = (np.reshape(data, (T, -1)) for data in (X, Y))
    X, Y = ((data - weights @ data / weights.sum()) * weights[:, None] ** 0.5 for data in (X, Y))

    def residuals(factors):
        lengths = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
        bends = [np.diff(factors[d], 2, axis=0) * lengths.prod(0) / lengths[d] for d in smooth]
        parts = [Y - X @ dense(factors).T, *(STRENGTH**0.5 * bend for bend in bends)]
        return np.concatenate([part.ravel() for part in parts])

    modes, start = np.repeat(range(4), SHAPE)[:, None], np.vstack(truth)
    free = (start != 0) | ~np.isin(modes, sparse)
    lower = np.where(np.isin(modes, positive), 0 * start, -np.inf)[free]

    def of_values(values):
        stacked = np.zeros_like(start)
        stacked[free] = values
        return residuals(np.split(stacked, np.cumsum(SHAPE)[:-1]))

    least = 2 * least_squares(of_values, start[free] + 1e-3, bounds=(lower, np.inf)).cost
    first, *others = fit.coef.factors
    assert fit.loss == pytest.approx(np.sum(residuals([first * fit.coef.weights, *others]) ** 2))
    assert all(fit.coef.factors[mode].min() >= 0 for mode in positive)
    assert all(np.count_nonzero(fit.coef.factors[mode], axis=0).max() <= 4 for mode in sparse)
    # A sparse fit may find a better support than the truth's.
    assert least * (0.9 if sparse else 0.999) < fit.loss < least * (1 + 1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_regression(case, weighted):
    positive, _, sparse = CASES[case]
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        truth = draw_factors(rng, positive, sparse)
        truth[0] *= [4, 3]
        X, weights = rng.normal(size=(T, 5, 6)), rng.uniform(0.3, 2, T) ** weighted
        Y = (X.reshape(T, -1) @ dense(truth).T + 1 + rng.normal(size=(T, 30))).reshape(X.shape)
        fit = cpjax.fit(X, Y, RANK, row_weights=weights, **options(*CASES[case]))
        check_minimum(fit, truth, X, Y, weights, *CASES[case])


@pytest.mark.filterwarnings("ignore::cpjax.StationarityWarning")  # The truth is not smooth.
@pytest.mark.parametrize("case", [((0, 2), (1,), ()), ((2,), (3,), ())], ids=["one", "both"])
def test_an_autoregression_with_large_weights(case):
    """Its loss has a narrow valley across the predictor modes: `one` or `both` are constrained."""
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        truth = draw_factors(rng, case[0], ())
        # Nearly orthogonal sides keep it stationary.
        basis = np.linalg.qr(truth[1])[0]
        truth[3] -= 0.98 * basis @ (basis.T @ truth[3])
        truth[0] *= [30, 20]
        assert np.abs(np.linalg.eigvals(dense(truth))).max() < 1
        Y = rng.normal(size=(T + 1, 30))
        for t in range(T):
            Y[t + 1] += dense(truth) @ Y[t]
        fit = cpjax.fit_tar(Y.reshape(-1, 5, 6), RANK, **options(*case))
        check_minimum(fit, truth, Y[:-1], Y[1:], np.ones(T), *case)
