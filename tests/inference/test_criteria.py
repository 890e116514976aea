"""The likelihood, against dense Gaussian densities and statsmodels."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import cpjax


def dense(fit, shape, weights=None):
    """The log density of each row's seen cells, at the best multiple of the covariance `shape`."""
    errors = np.asarray(fit.residuals).reshape(-1, 12)
    seen = (fit.sample.observed & fit.sample.varies).reshape(-1, 12)
    weights = np.ones(len(errors)) if weights is None else weights
    rows = [
        (e[s], shape[np.ix_(s, s)] / w)
        for e, s, w in zip(errors, seen, weights, strict=True)
        if w > 0 and s.any()
    ]
    factor = sum(e @ np.linalg.solve(cov, e) for e, cov in rows) / sum(len(e) for e, _ in rows)
    return sum(multivariate_normal.logpdf(e, cov=factor * cov) for e, cov in rows)


@pytest.mark.parametrize(
    ("noise", "count"), [("scalar", 1), ("diagonal", 12), ("modewise", 15), ("full", 78)]
)
def test_every_form_in_the_units_of_the_data(tar, noise, count):
    full, scale = tar.noise_covariance("full"), tar.sample.y.scaling.scale.ravel()
    shapes = {"scalar": np.eye(12), "diagonal": np.diag(np.diag(full)), "full": full}
    shape = shapes.get(noise, np.kron(*tar.noise_covariance("modewise")))
    found = tar.likelihood(noise)
    assert found.value == pytest.approx(dense(tar, shape * np.outer(scale, scale)), abs=1e-8)
    assert found.parameters == 24 + 12 + count
    assert found.bic - found.aic == pytest.approx((np.log(96) - 2) * found.parameters)


def test_gaps_and_weights(joint):
    expected = dense(joint, np.kron(*joint.model.noise_cov), joint.model.row_weights)
    assert joint.log_likelihood == pytest.approx(expected, abs=1e-8)
    assert joint.likelihood().rows == 93 - 5


def test_constant_and_absent_series_are_left_out(panel):
    Y = panel.Y.copy()
    Y[:, 0, 0], Y[:, 1, 2], Y[40] = np.nan, 3.0, np.nan
    fit = panel.given_terms(Y)
    assert fit.log_likelihood == pytest.approx(dense(fit, np.eye(12)), abs=1e-8)


def test_one_series_agrees_with_statsmodels():
    from statsmodels.tsa.ar_model import AutoReg

    y = np.convolve(np.random.default_rng(0).normal(size=49), 0.6 ** np.arange(20))[:49]
    fit = cpjax.fit_tar(y, 1, init=cpjax.CP(np.ones(1), (np.ones((1, 1)),) * 2))
    peer = AutoReg(y, 1).fit()
    np.testing.assert_allclose(
        [fit.log_likelihood, fit.aic, fit.bic], [peer.llf, peer.aic, peer.bic]
    )
