import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import theory
from cpjax import CP, simulate

# Many of these tests ask for the error at T = 1, or of weak components.
pytestmark = pytest.mark.filterwarnings("ignore::cpjax.IdentificationWarning")


def brute_force(dense, coef, predictor, noise, sparse=False):
    basis = linalg.orth(dense.jacobian(coef, sparse), 1e-10)
    H = basis.T @ np.kron(np.eye(len(noise)), predictor) @ basis
    half = np.linalg.solve(H, basis.T @ np.kron(noise, predictor) @ basis)
    return np.sqrt(np.trace(np.linalg.solve(H, half.T))), np.trace(half)


@pytest.mark.parametrize(
    ("shape", "order", "form", "sparsity"),
    [
        ((3, 4, 4, 3), 2, "diagonal", None),
        ((3, 4, 4, 3), 2, "modewise", 2),
        ((4, 5), 1, "full", None),
        ((4, 3), 0, "diagonal", None),
    ],
)
def test_regression_matches_the_dense_sandwich(dense, shape, order, form, sparsity):
    def cov(dims):
        if form == "diagonal":
            return np.random.default_rng(0).uniform(0.5, 3, dims)
        matrices = tuple(dense.random_cov(dim, dim) for dim in dims)
        return matrices if form == "modewise" else matrices[0]

    coef = dense.random_coef(1, shape, 2, sparsity)
    noise, predictor = cov(shape[:order]), cov(shape[order:])
    options = {"predictor_cov": predictor, "noise_cov": noise, "sparsity": sparsity}
    found = theory.expected_error(coef, 1, response_order=order, **options)
    full = dense.full_cov(predictor, shape[order:]), dense.full_cov(noise, shape[:order])
    np.testing.assert_allclose(
        found, brute_force(dense, coef, *full, sparsity is not None), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("shape", "rank", "lags", "radius"),
    [((3, 4), 2, 1, 0.995), ((2, 3), 2, 2, 0.8), ((3,), 3, 3, 0.9)],
)
def test_tar_matches_the_dense_sandwich(dense, shape, rank, lags, radius):
    coef, size = dense.random_tar(2, shape, rank, lags, radius), np.prod(shape)
    noise = dense.random_cov(3, size)
    lag_last = np.arange(lags * size).reshape(lags, size).T.ravel()
    predictor = dense.state_cov(coef, noise)[np.ix_(lag_last, lag_last)]
    found = theory.expected_tar_error(coef, 1, noise_cov=noise)
    np.testing.assert_allclose(found, brute_force(dense, coef, predictor, noise), rtol=1e-7)


@given(st.integers(0, 1000), st.floats(-8, 8))
def test_prediction_error_is_the_degrees_of_freedom_in_any_units(dense, seed, log_variance):
    coef, variance = dense.random_tar(seed, (3, 4), 2), 10**log_variance
    found = theory.expected_tar_error(coef, [50, 200], noise_cov=variance)
    np.testing.assert_allclose(found.prediction, variance * 2 * (14 - 3) / np.array([50, 200]))
    unit = theory.expected_tar_error(coef, 50, noise_cov=1.0).estimation
    np.testing.assert_allclose(found.estimation, [unit, unit / 2], rtol=1e-6)


def test_huge_weights_match_exact_arithmetic():
    # One component feeds the other, so the predictors' variances reach weight^4 = 1e16.
    def exact(values):
        return np.vectorize(Fraction, otypes=[object])(np.asarray(values, object))

    def inverse(matrix):
        work = np.hstack([matrix, exact(np.eye(len(matrix), dtype=int))])
        for i in range(len(matrix)):
            pivot = work[i] / work[i, i]
            work = work - np.outer(work[:, i], pivot)
            work[i] = pivot
        return work[:, len(matrix) :]

    first, second = [[3, 4], [4, -3]], [[-4, 4], [3, 3]]
    factors = [exact(f) / 5 for f in (first, [[3, 0], [4, 5]], second, [[5, 3], [0, 4]])]
    factors[2][:, 0], factors[2][:, 1] = exact([-4, 3]) / 5, exact([4, -3]) / 5
    factors[3][:, 1] = exact([1, 0])
    factors[3][:, 0] = exact([3, 4]) / 5
    loadings = [[f[:, r] for f in factors] for r in range(2)]
    B = sum(10**4 * functools.reduce(np.kron, parts) for parts in loadings).reshape(4, 4)
    assert (B @ B).any() and not (B @ B @ B).any()
    predictor = exact(np.eye(4, dtype=int)) + B @ B.T + B @ B @ B.T @ B.T
    columns = [functools.reduce(np.kron, parts) for parts in loadings] + [
        functools.reduce(np.kron, [*parts[:d], parts[d][::-1] * [1, -1], *parts[d + 1 :]])
        for parts in loadings
        for d in range(4)
    ]
    J = np.array(columns).T
    H = J.T @ np.kron(exact(np.eye(4, dtype=int)), predictor) @ J
    coef = CP(np.full(2, 1e4), tuple(f.astype(float) for f in factors))
    found = theory.expected_tar_error(coef, 1, noise_cov=1.0)
    assert found.estimation**2 == pytest.approx(float(np.trace(J.T @ J @ inverse(H))), rel=1e-6)
    assert found.prediction == pytest.approx(10, rel=1e-6)


@pytest.mark.slow
def test_every_sparse_paper_draw_gets_its_theory_under_vmap(x64):
    def replicate(key):
        coef = simulate.tar_coefficient(key, (10, 10, 10), 3, sparsity=3)
        return coef.weights.max(), theory.expected_tar_error(coef, jnp.array(100), sparsity=3)

    weights, found = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 200))
    assert weights.max() > 1e4
    np.testing.assert_allclose(found.prediction, 3 * (18 - 5) / 100, rtol=1e-5)
    assert np.all((found.estimation > 0) & (found.estimation**2 <= found.prediction * 3))


def test_float32_tracing_agrees_and_reports_failure_as_nan(dense):
    coef = dense.random_tar(0, (3, 4), 2)

    @jax.jit
    def error(scale, variance):
        scaled = CP(coef.weights.astype("f") * scale, coef.factors)
        return jnp.stack(theory.expected_tar_error(scaled, 50, noise_cov=variance))

    assert error(1.0, 1.0).dtype == np.float32
    np.testing.assert_allclose(
        error(1.0, 1.0), theory.expected_tar_error(coef, 50, noise_cov=1), 2e-3
    )
    assert np.isnan([error(1.3, 1.0), error(1.0, -1.0), error(0.0, 1.0)]).all()


def test_constants_stay_concrete_inside_jit(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    traced = jax.jit(lambda T: theory.expected_tar_error(coef, T, noise_cov=1.0).estimation)(50)
    assert traced == pytest.approx(theory.expected_tar_error(coef, 50, noise_cov=1.0).estimation)
    scaled = jax.vmap(lambda scale: scale * theory.spectral_radius(coef), axis_name="member")
    np.testing.assert_allclose(jax.jit(scaled)(np.ones(2)), 0.8, rtol=1e-6)


def test_required_rows_invert_the_prediction(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    rows = theory.required_tar_rows(coef, 0.1, noise_cov=1.0)
    before, at = theory.expected_tar_error(coef, [rows - 1, rows], noise_cov=1.0).estimation
    assert isinstance(rows, int) and at <= 0.1 < before
    # With white predictors and noise the squared error is df / T, and df is 22.
    assert theory.required_rows(coef, [0.3, 100], response_order=2).tolist() == [245, 8]


def test_predictors_can_stand_for_their_covariance(dense):
    coef, X = (
        dense.random_coef(0, (3, 4, 4, 3), 2),
        np.random.default_rng(0).normal(size=(48, 4, 3)),
    )
    rows, variances = X.reshape(48, -1), np.arange(1.0, 13).reshape(3, 4)
    found = theory.expected_error(coef, 1, response_order=2, X=X, noise_cov=variances)
    np.testing.assert_allclose(
        found, brute_force(dense, coef, rows.T @ rows / 48, np.diag(variances.ravel()))
    )
    with pytest.raises(ValueError, match="pass one of them"):
        theory.expected_error(coef, 1, response_order=2, X=X, predictor_cov=1.0)
    with pytest.raises(ValueError, match="X has shape"):
        theory.expected_error(coef, 1, response_order=2, X=rows)


def test_bad_input_is_named(dense):
    coef = dense.random_tar(0, (3, 4), 2)
    twins = CP(coef.weights / 100, tuple(f[:, [0, 0]] for f in coef.factors))
    for bad, options, message in [
        (CP(coef.weights * 2, coef.factors), {}, "not stationary"),
        (dense.random_coef(0, (3, 4, 4, 3), 2), {}, "no TAR's"),
        (twins, {"noise_cov": 1.0}, "not locally identified"),
        (coef, {"noise_cov": np.ones((12, 12))}, "not positive definite"),
        (coef, {"noise_cov": (np.eye(3), np.triu(np.ones((4, 4))))}, r"noise_cov\[1\] is not sym"),
        (coef, {"noise_cov": np.ones(5)}, "noise_cov has shape"),
        (coef, {"noise_cov": 0}, "pass positive"),
        (coef, {"sparsity": 0}, "sparsity has the level 0"),
        (CP(coef.weights * np.nan, coef.factors), {}, "coef.weights is not finite"),
        (CP(coef.weights[None], coef.factors), {}, "jax.vmap"),
        (coef.to_dense(), {}, "pass a cpjax.CP"),
    ]:
        with pytest.raises(ValueError, match=message):
            theory.expected_tar_error(bad, 100, **options)
    with pytest.raises(ValueError, match="T has the value 0"):
        theory.expected_tar_error(coef, 0, noise_cov=1.0)
    with pytest.raises(ValueError, match="response_order is 4"):
        theory.expected_error(coef, 10, response_order=4)
