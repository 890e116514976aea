import numpy as np
import pytest

import cpjax
from cpjax import inference
from cpjax.inference.covariances import draw
from cpjax.inference.noise import estimate_noise


def test_modewise_solves_the_likelihood_equations(regression):
    full = inference.noise_covariance(regression, "full")
    np.testing.assert_allclose(inference.noise_covariance(regression).ravel(), np.diag(full))
    rows, columns = inference.noise_covariance(regression, "modewise")
    blocks = full.reshape(3, 4, 3, 4)
    np.testing.assert_allclose(np.einsum("ijkl,jl", blocks, np.linalg.inv(columns)) / 4, rows, 1e-6)
    np.testing.assert_allclose(np.einsum("ijkl,ik", blocks, np.linalg.inv(rows)) / 3, columns, 1e-6)
    assert np.trace(columns) == pytest.approx(4)


@pytest.mark.parametrize("form", ["diagonal", "modewise", "full"])
def test_every_form_acts_like_its_dense_matrix(regression, form):
    noise, estimate = (
        estimate_noise(regression.model, form),
        inference.noise_covariance(regression, form),
    )
    dense = {"diagonal": lambda v: np.diag(v.ravel()), "modewise": lambda m: np.kron(*m)}
    cov, basis = dense.get(form, np.asarray)(estimate), np.eye(12).reshape(12, 3, 4)
    np.testing.assert_allclose(noise.times(basis).reshape(12, 12), cov, atol=1e-12)
    np.testing.assert_allclose(noise.variances.ravel(), np.diag(cov))
    draws = draw(noise, np.random.default_rng(0), 40_000).reshape(-1, 12)
    np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.03 * cov.max())
    known = [2, 6, 10]
    explained = cov[:, known] @ np.linalg.solve(cov[np.ix_(known, known)], cov[known])
    found = noise.explained_by(1, 2).times(basis).reshape(12, 12)
    np.testing.assert_allclose(found, explained, atol=1e-12)


def test_a_vector_of_more_series_than_rows_has_only_variances(regression_data):
    X, rng = regression_data[0], np.random.default_rng(0)
    coef = cpjax.CP(np.ones(1), tuple(rng.normal(size=(dim, 1)) for dim in (200, 4, 3)))
    Y = np.tensordot(X, coef.to_dense(), ([1, 2], [1, 2])) + 2 * rng.normal(size=(48, 200))
    fit = cpjax.fit(X, Y, 1, init=coef)
    assert inference.noise_covariance(fit).mean() == pytest.approx(4, rel=0.03)
    with pytest.raises(ValueError, match="singular in mode 0"):
        inference.noise_covariance(fit, "modewise")
