"""The predictions for weighted, ridge and finite-sample fits."""

import jax
import numpy as np
import pytest
from scipy import linalg

import theory
from cpjax import CP

SHAPE = (3, 4, 4, 3)


@pytest.mark.parametrize(
    ("form", "sparsity"), [("diagonal", None), ("modewise", 2), ("full", None)]
)
def test_the_weighted_error_is_the_cramer_rao_bound(dense, form, sparsity):
    noise = {
        "diagonal": 10 ** np.random.default_rng(0).uniform(-3, 3, (3, 4)),
        "modewise": (dense.random_cov(0, 3), dense.random_cov(1, 4)),
        "full": dense.random_cov(0, 12),
    }[form]
    coef = dense.random_coef(1, SHAPE, 2, sparsity)
    options = {"response_order": 2, "noise_cov": noise, "sparsity": sparsity, "predictor_cov": 2.0}
    basis = linalg.orth(dense.jacobian(coef, sparsity is not None), 1e-10)
    weights = np.kron(np.linalg.inv(dense.full_cov(noise, (3, 4))), 2 * np.eye(12))
    bound = np.trace(np.linalg.inv(basis.T @ weights @ basis))
    found = theory.expected_error(coef, 1, weighted=True, **options)
    np.testing.assert_allclose(found, [bound**0.5, 2 * bound], rtol=1e-8)


def test_a_report_says_what_weighting_would_gain(dense):
    coef, noise = dense.random_tar(0, (3, 4), 2), (dense.random_cov(0, 3), dense.random_cov(1, 4))
    report = theory.diagnose(coef, 100, noise_cov=noise)
    assert report.weighted == theory.expected_tar_error(coef, 100, noise_cov=noise, weighted=True)
    gain = report.expected.estimation / report.weighted.estimation
    assert report.weighting_gain == pytest.approx(gain) and gain > 1.1
    assert 'noise="modewise"' in str(report)
    assert "weighting" not in str(theory.diagnose(coef, 100, noise_cov=2.0))


def test_the_ridge_matches_a_dense_linearisation(dense):
    coef, predictor = dense.random_coef(1, SHAPE, 2), dense.random_cov(2, 12)
    variances, T, ridges = np.arange(1.0, 13).reshape(3, 4), 50, np.array([0, 5, 200])
    parts = [CP(coef.weights[[r]], tuple(f[:, [r]] for f in coef.factors)) for r in range(2)]
    bases = [linalg.orth(dense.jacobian(part), 1e-10) for part in parts]
    truth = np.concatenate([b.T @ p.to_dense().ravel() for b, p in zip(bases, parts, strict=True)])
    J = np.hstack(bases)
    H, S = (T * J.T @ np.kron(np.diag(v.ravel()), predictor) @ J for v in (variances**0, variances))
    options = {"response_order": 2, "predictor_cov": predictor, "noise_cov": variances}
    found = theory.expected_error(coef, T, ridge=ridges, **options)
    for i, ridge in enumerate(ridges):
        inverse = np.linalg.inv(H + ridge * np.eye(len(H)))
        bias, cov = ridge * inverse @ truth, inverse @ S @ inverse
        assert found.bias[i] == pytest.approx(np.linalg.norm(J @ bias))
        assert found.variance[i] == pytest.approx(np.trace(J.T @ J @ cov))
        assert found.prediction[i] == pytest.approx((bias @ H @ bias + np.trace(H @ cov)) / T)
    np.testing.assert_allclose(found.estimation**2, found.bias**2 + found.variance)


def test_the_best_ridge_of_one_white_component_is_its_parameters_over_its_signal(dense):
    coef = dense.random_coef(0, SHAPE, 1)
    found = theory.best_ridge(coef, [50, 500], response_order=2, noise_cov=3.0)
    np.testing.assert_allclose(found, 3 * 11 / coef.weights[0] ** 2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
def test_a_finite_sample_of_white_rows_has_the_inverse_wishart_mean(intercept):
    coef, T = CP(np.ones(1), (np.ones((4, 1)) / 2,)), np.array([5, 12, 100, 10**7])
    found = theory.expected_error(
        coef, T, response_order=0, finite_sample=True, intercept=intercept, samples=200
    )
    assert np.isinf(found.estimation[0])
    exact = np.sqrt(4 / (T[1:] - intercept - 4 - 1))
    assert np.all(
        np.abs(found.estimation[1:] - exact) < 3 * found.estimation_mcse[1:] + exact / 1e3
    )
    assert np.all(found.estimation_mcse[1:] < 0.03 * exact)
    np.testing.assert_allclose(found.prediction[1:], 4 / T[1:])


@pytest.mark.slow
@pytest.mark.parametrize("lags", [0, 2])
def test_a_finite_sample_matches_dense_simulation(dense, lags):
    rng, T, count = np.random.default_rng(0), 70, 300
    coef, ar = dense.random_tar(0, (2, 3), 2, max(lags, 1), 0.95), np.linspace(0, 0.99, 6)
    step = dense.companion(coef) if lags else np.diag(ar)
    path = np.zeros((500 + T, count, len(step)))
    for t in range(1, len(path)):
        path[t] = path[t - 1] @ step.T
        path[t, :, :6] += rng.normal(size=(count, 6))
    X = (path[-T:] - path[-T:].mean(axis=0)).reshape(T, count, -1, 6).swapaxes(2, 3)
    basis = linalg.orth(dense.jacobian(coef), 1e-10).reshape(6, len(step), -1)
    scores = np.einsum("tnq,pqk->ntpk", X.reshape(T, count, -1), basis).reshape(count, 6 * T, -1)
    squares = np.trace(np.linalg.inv(scores.mT @ scores), axis1=1, axis2=2)
    options = {"finite_sample": True, "samples": count}
    if lags:
        found = theory.expected_tar_error(coef, T, **options)
    else:
        found = theory.expected_error(coef, T, response_order=2, ar=ar.reshape(2, 3), **options)
    mcse = squares.std() / count**0.5 / (2 * squares.mean() ** 0.5)
    assert found.estimation == pytest.approx(squares.mean() ** 0.5, abs=4 * mcse)
    assert found.estimation_mcse == pytest.approx(mcse, rel=0.3)


@pytest.mark.slow
def test_all_the_rows_of_x_are_one_sample(dense):
    coef, X = dense.random_coef(0, SHAPE, 2), np.random.default_rng(0).normal(size=(48, 4, 3))
    found = theory.expected_error(coef, 48, response_order=2, X=X + 5, finite_sample=True)
    expected = theory.expected_error(coef, 48, response_order=2, X=X - X.mean(axis=0))
    np.testing.assert_allclose(found[:2], expected)


@pytest.mark.slow
def test_required_rows_invert_the_finite_sample_error(dense):
    coef, options = dense.random_tar(0, (3, 4), 2), {"finite_sample": True, "samples": 4}
    targets = np.array([1.5, 0.4, 0.1])
    rows = theory.required_tar_rows(coef, targets, **options)
    before, at = theory.expected_tar_error(coef, [rows - 1, rows], **options).estimation
    assert rows.dtype.kind == "i" and np.all((at <= targets) & (targets < before))
    assert rows[0] > theory.required_tar_rows(coef, targets[0])
    twins = CP(coef.weights / 100, tuple(f[:, [0, 0]] for f in coef.factors))
    with pytest.raises(ValueError, match="not locally identified"):
        theory.required_tar_rows(twins, targets, **options)


def test_bad_options_are_named(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    for options, message in [
        ({"ridge": -1}, "ridge has the value -1"),
        ({"ridge": [1, 2, 3]}, "shapes that broadcast"),
        ({"ridge": 1, "weighted": True}, "one at a time"),
        ({"weighted": "modewise"}, "pass True or False"),
        ({"finite_sample": True, "samples": 0}, "samples is 0"),
        ({"finite_sample": True, "key": 3}, "jax.random.key"),
        ({"ar": 1.0}, "ar is not stationary"),
        ({"ar": [0.5, 0.5]}, "ar has shape"),
        ({"ar": 0.5, "predictor_cov": 1.0}, "pass one of them"),
    ]:
        with pytest.raises(ValueError, match=message):
            theory.expected_error(coef, [50, 100], response_order=2, **options)


def test_a_complex_leading_root_has_the_right_gradient(x64):
    def radius(ar):
        return theory.spectral_radius(
            CP(np.ones(1), (np.ones((1, 1)), np.ones((1, 1)), ar[:, None]))
        )

    np.testing.assert_allclose(jax.grad(radius)(np.array([1.2, -0.64])), [0, -0.625], atol=1e-12)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.hessian(radius)(np.array([1.2, -0.64]))


@pytest.mark.slow
def test_a_sparse_finite_sample_counts_the_search_for_the_support():
    rng, T, count = np.random.default_rng(0), 60, 4000
    truth = np.array([1, 0.25, 0, 0, 0, 0, 0, 0])
    X = rng.normal(size=(count, T, 8))
    moments, right = X.mT @ X, X.mT @ (X @ truth + rng.normal(size=(count, T)))[..., None]
    fits = np.zeros((7, count, 8))
    for other in range(1, 8):
        pair = [0, other]
        fits[other - 1][:, pair] = np.linalg.solve(moments[:, pair][..., pair], right[:, pair])[
            ..., 0
        ]
    best = fits[np.argmax(np.sum(fits * right[..., 0], axis=2), axis=0), np.arange(count)]
    measured, known = (np.mean(np.sum((x - truth) ** 2, axis=1)) ** 0.5 for x in (best, fits[0]))
    options = {"finite_sample": True, "intercept": False, "samples": 200, "sparsity": 2}
    found = theory.expected_error(CP(np.ones(1), (truth[:, None],)), T, response_order=0, **options)
    assert measured > 1.4 * known and found.estimation == pytest.approx(measured, rel=0.05)


@pytest.mark.slow
def test_gradients_exist_at_axis_aligned_loadings_and_at_no_ridge(x64):
    def value(shift):
        factors = tuple(np.eye(dim, 2) + shift[1] * np.tri(dim, 2)[::-1] for dim in (2, 3, 2, 3))
        coef = CP(np.array([0.7, 0.4]), factors)
        error = theory.expected_tar_error(coef, 50, ridge=shift[0]).estimation
        return error + theory.tar_kappas(coef).kappa2 / 100

    both, step = jax.jit(jax.value_and_grad(value)), 1e-6
    at, gradient = both(np.zeros(2))
    slopes = [(both(step * way)[0] - at) / step for way in np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4)
