import numpy as np
import pytest

import cpjax
from cpjax import inference


@pytest.mark.parametrize("lags", [3, 5], ids=["by series", "by times"])
def test_the_statistic_is_the_sum_over_pairs_of_times(regression, lags):
    errors = regression.residuals.reshape(48, -1)
    errors = errors / np.linalg.norm(errors, axis=0)
    expected = sum(
        (errors[s] @ errors[t]) * (errors[s - lag] @ errors[t - lag])
        for lag in range(1, lags + 1)
        for s in range(lag, 48)
        for t in range(lag, 48)
        if s != t
    )
    assert regression.whiteness_test(lags, draws=1).statistic == pytest.approx(expected)


def test_white_noise_passes_and_autocorrelated_noise_fails(regression_data):
    X, _, coef = regression_data
    signal, pvalues = np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])), []
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(size=(49, 3, 4))
        fits = [cpjax.fit(X, signal + noise[1:] + c * noise[:-1], 2, init=coef) for c in (0, 0.9)]
        pvalues.append([inference.whiteness_test(fit, draws=19, seed=seed).pvalue for fit in fits])
    white, correlated = np.array(pvalues).T
    assert 0.35 < white.mean() < 0.7 and np.mean(correlated <= 0.05) >= 0.9


def test_too_many_lags_are_refused(regression):
    with pytest.raises(ValueError, match="lags is 47"):
        inference.whiteness_test(regression, 47)


def test_a_missing_lag_is_seen_along_the_loadings(regression_data):
    X, _, coef = regression_data
    signal, rejected = np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])), []
    weak = np.roll(signal, 1, axis=0) / np.sqrt(signal.var(axis=0).sum())
    for seed in range(20):
        Y = signal + weak + np.random.default_rng(seed).normal(size=signal.shape)
        test = cpjax.fit(X, Y, 2, init=coef).whiteness_test(draws=19, seed=seed)
        rejected.append(test.pvalue <= 0.05)
    assert np.mean(rejected) >= 0.8
