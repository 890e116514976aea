import jax
import numpy as np
import pytest
from jax.extend.core import subjaxprs

import cpjax
import theory
from cpjax import CP


def test_a_tar_report_holds_its_parts(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    report = theory.diagnose(coef, 120, noise_cov=2.0, target=0.1)
    assert report.expected == theory.expected_tar_error(coef, 120, noise_cov=2.0)
    assert report.required_rows == theory.required_tar_rows(coef, 0.1, noise_cov=2.0)
    np.testing.assert_allclose(report.kappas, 2 * np.array(report.mus))
    assert "Spectral radius    0.8" in str(report) and "sample-size condition" in str(report)
    assert "interpolates" in str(theory.diagnose(coef, 6, noise_cov=2.0))


def test_failed_conditions_become_notes(dense):
    explosive = theory.diagnose(dense.random_tar(0, (3, 4), 2, target=1.1), 100)
    assert explosive.expected is None and "not stationary" in str(explosive)
    coef = dense.random_tar(0, (3, 4), 2)
    twins = CP(coef.weights / 100, tuple(f[:, [0, 0]] for f in coef.factors))
    notes = " ".join(theory.diagnose(twins, 100, noise_cov=1.0).notes)
    assert "not locally identified" in notes and "Kruskal's condition" in notes
    with pytest.raises(ValueError, match="T is None"):
        theory.diagnose(coef)


def test_bad_arguments_are_named(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    with pytest.raises(ValueError, match="model is a BaselineFit"):
        theory.diagnose(cpjax.baselines.Mean().fit_tar(np.ones((49, 3, 4))))
    with pytest.raises(ValueError, match="modes have no names"):
        theory.diagnose(coef, 100, sparsity={"lag": 1})
    with pytest.raises(ValueError, match="target is"):
        theory.diagnose(coef, 100, target=[0.1, 0.2])


@pytest.mark.slow
def test_a_regression_fit_brings_its_own_moments(dense):
    coef, rng = dense.random_coef(0, (3, 4, 4, 3), 2), np.random.default_rng(0)
    X = rng.normal(size=(48, 4, 3)) * 5
    Y = np.tensordot(X, coef.to_dense(), ([1, 2], [2, 3])) + rng.normal(size=(48, 3, 4))
    fit = cpjax.fit(X, Y, 2, init=coef)
    moments = {
        "predictor_cov": np.cov(X.reshape(48, -1).T, ddof=0),
        "noise_cov": fit.residuals.var(0),
    }
    report = theory.diagnose(fit, target=0.01)
    given = {"response_order": 2, "X": X - X.mean(axis=0), "noise_cov": moments["noise_cov"]}
    assert report.required_rows == theory.required_rows(fit.coef, 0.01, **given)
    other = theory.diagnose(fit.coef, 48, response_order=2, kappas=(1e3, 1e4), **moments)
    np.testing.assert_allclose(report.expected, other.expected, rtol=1e-8)
    assert "pass kappas" in " ".join(report.notes) and "theorems fail" in " ".join(other.notes)


def test_nothing_has_the_size_of_a_response(dense):
    def everything(coef):
        return theory.expected_tar_error(coef, 100), theory.tar_error_rate(coef, 100)

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (max(var.aval.shape, default=1) for var in equation.outvars)
        for inner in subjaxprs(jaxpr):
            yield from sizes(inner)

    traced = jax.make_jaxpr(everything)(dense.random_coef(0, (100,) * 6, 3))
    assert max(sizes(traced.jaxpr)) == 3 * 601
