import dataclasses
import functools

import numpy as np
import pytest
from scipy import linalg

import cpjax
from cpjax import inference


def dense_covariance(fit, X, robust=False):
    """The covariance of (weight, loadings) by component, from an explicit design matrix."""
    X = (X - X.mean(axis=0)).reshape(len(X), -1)
    E = fit.residuals.reshape(len(X), -1)
    columns, lifts, penalties, dof = [], [], [], []
    for r, weight in enumerate(fit.coef.weights):
        parts = [factor[:, r] for factor in fit.coef.factors]
        bases = [linalg.null_space(np.vstack([p, np.eye(len(p))[p == 0]])) for p in parts]
        lifts += [np.ones((1, 1)), *(basis / weight for basis in bases)]
        own = [(len(parts), functools.reduce(np.kron, parts))] + [
            (d, functools.reduce(np.kron, [*parts[:d], step, *parts[d + 1 :]]))
            for d, basis in enumerate(bases)
            for step in basis.T
        ]
        designs = np.array([X @ column.reshape(12, 12).T for _, column in own])
        predictor = np.array([d >= 2 for d, _ in own])

        def leverage(block):
            values = np.linalg.svdvals(block.reshape(len(block), -1)) ** 2
            return np.sum(values / (values + fit.ridge))

        dof += np.where(predictor, leverage(designs[predictor]), leverage(designs[:1])).tolist()
        columns += list(designs)
        penalties += [fit.ridge] * len(own)
    Z, rows = np.array(columns), len(X) - 1
    H = np.einsum("kti,lti->kl", Z, Z) + np.diag(penalties)
    Z = Z / np.sqrt(rows - np.array(dof))[:, None, None]
    if robust:
        gradients = np.einsum("kti,ti->kt", Z, E)
        S = rows * gradients @ gradients.T
    else:
        S = np.einsum("kti,ij,ltj->kl", Z, E.T @ E, Z)
    bread = linalg.block_diag(*lifts) @ np.linalg.inv(H)
    return bread @ S @ bread.T


@pytest.mark.parametrize(
    ("options", "robust"),
    [({}, False), ({}, True), ({"ridge": 20.0}, False), ({"sparsity": 2}, False)],
)
def test_errors_match_a_dense_sandwich(regression_data, options, robust):
    X, Y, coef = regression_data
    fit = cpjax.fit(X, Y, 2, init=coef, **options)
    errors = inference.standard_errors(fit, robust=robust)
    expected = np.sqrt(np.diag(dense_covariance(fit, X, robust)).clip(0)).reshape(2, -1).T
    np.testing.assert_allclose(np.vstack([errors.weights, *errors.factors]), expected, 1e-7, 1e-12)


def test_interaction_errors_follow_the_delta_method(regression, regression_data):
    cov = dense_covariance(regression, regression_data[0])[15:, 15:]
    left, right = regression.coef.factors[3][:, 1], regression.coef.factors[1][:, 1]
    gradient = np.zeros((3, 4, 15))
    gradient[..., 12:] = np.eye(3)[:, None] * right[None, :, None]
    gradient[..., 4:8] = left[:, None, None] * np.eye(4)
    error = np.sqrt(np.einsum("ijk,kl,ijl->ij", gradient, cov, gradient))
    table = inference.interaction_interval(regression, 3, 1, 1, level=0.9)
    np.testing.assert_allclose(table.standard_error, error, rtol=1e-7)
    np.testing.assert_allclose(table.upper, np.outer(left, right) + 1.6448536 * error, rtol=1e-6)
    assert (table.significant == (np.abs(np.outer(left, right)) > 1.6448536 * error)).all()


def test_intervals_are_labelled_like_loadings(tar):
    lower, upper = inference.confidence_intervals(tar)
    errors = inference.standard_errors(tar)
    np.testing.assert_allclose(upper.weights - lower.weights, 2 * 1.959964 * errors.weights, 1e-6)
    assert lower.loadings["lag"].lag.values.tolist() == [1, 2]
    assert (lower.loadings["city"] < tar.loadings["city"]).all()


@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_errors_follow_the_units(regression, regression_data, unit):
    X, Y, coef = regression_data
    fit = cpjax.fit(X * unit, Y, 2, init=coef._replace(weights=coef.weights / unit), tol=1e-12)
    errors, usual = inference.standard_errors(fit), inference.standard_errors(regression)
    np.testing.assert_allclose(errors.weights * unit, usual.weights, rtol=1e-4)
    np.testing.assert_allclose(errors.factors[2], usual.factors[2], rtol=1e-4)


@pytest.mark.parametrize("fault", ["constant", "duplicate"])
def test_uninformative_predictors_are_refused(regression_data, fault):
    X, Y, coef = regression_data
    X = X.copy()
    X[:, 0] = 1e6 + 0.1 if fault == "constant" else X[:, 1]
    with pytest.raises(ValueError, match="constant or duplicate"):
        inference.standard_errors(cpjax.fit(X, Y, 2, init=coef))


@pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
def test_unidentified_fits_are_refused(regression, regression_data):
    X, Y, coef = regression_data
    matrix = cpjax.CP(coef.weights, coef.factors[1:3])
    with pytest.raises(ValueError, match="rotated"):
        inference.standard_errors(cpjax.fit(X[..., 0], Y[:, 0], 2, init=matrix))

    def with_coef(coef):
        model = regression.model
        return dataclasses.replace(model, terms=model.terms._replace(cp=coef))

    twins = with_coef(cpjax.CP(np.array([1.0, 0.0]), coef.factors))
    with pytest.raises(ValueError, match="component 1 has no weight"):
        inference.standard_errors(twins)
    factors = coef.factors[0], *(f[:, [0, 0]] for f in coef.factors[1:])
    twins = with_coef(cpjax.CP(coef.weights, factors))
    with pytest.raises(ValueError, match="undone by the others"):
        inference.standard_errors(twins)
    with pytest.raises(ValueError, match="level is 95"):
        inference.confidence_intervals(regression, level=95)
