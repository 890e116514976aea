import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpjax
from cpjax.models.diagnostics import free_parameters

tolerant = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")


def assert_sensible(model, Y):
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(model.coef))
    assert np.sum(model.residuals**2) <= np.sum((Y - Y.mean(axis=0)) ** 2) + 1e-12


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("value", [0, 1])
@tolerant
def test_constant_data(intercept, value):
    X, Y = np.full((48, 4, 3), value), np.full((48, 3, 4), value)
    model = cpjax.fit(X, Y, rank=2, intercept=intercept)
    assert_allclose(model.predict(X), Y, atol=1e-6)
    assert model.converged
    assert model.coef.weights.max() < 10


@tolerant
def test_rank_above_the_truth_and_every_mode(data, truth, model):
    wide = cpjax.fit(*data, rank=5)
    assert wide.loss <= model.loss
    assert cpjax.distance(wide.coef, truth) < 1


@tolerant
def test_a_component_that_truncation_kills(data):
    X, Y = data[0], np.zeros((48, 3, 4))
    Y[:, 0, 0] = X[:, 1, 2]
    model = cpjax.fit(X, Y, rank=2, sparsity=1)
    assert_allclose(model.predict(X), Y, atol=1e-6)
    assert model.coef.weights.max() < 2


@pytest.mark.parametrize("standardize", [False, True])
@tolerant
def test_constant_and_duplicate_series(data, standardize):
    X, Y = (values.copy() for values in data)
    X[:, 0], X[:, 1], Y[:, 0, 0] = 0.1, X[:, 2], 0.7
    model = cpjax.fit(X, Y, rank=2, standardize=standardize)
    assert_sensible(model, Y)
    assert model.coef.weights.max() < 20


def test_fewer_rows_than_a_mode_has_entries():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(8, 20)), rng.normal(size=(8, 3))
    with pytest.warns(cpjax.FitWarning) as caught:
        assert_sensible(cpjax.fit(X, Y, rank=2), Y)
    assert caught[0].category is cpjax.IdentificationWarning
    assert "20 free predictor parameters, for 8 rows" in str(caught[0].message)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", cpjax.IdentificationWarning)
        cpjax.fit(X, Y, rank=2, ridge=1)


def test_integer_arrays(data):
    X, Y = (np.round(10 * values) for values in data)
    whole = cpjax.fit(X.astype(np.int8), Y.astype(int).tolist(), rank=2)
    assert cpjax.distance(whole.coef, cpjax.fit(X, Y, rank=2).coef) < 1e-12


def test_a_large_mean(data, model):
    shifted = cpjax.fit(data[0] + 1e6, data[1] + 1e6, rank=2)
    assert cpjax.distance(shifted.coef, model.coef) < 1e-4
    assert_allclose(shifted.residuals, model.residuals, atol=1e-4)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-7, 1), (1, 1e9), (1e9, 1e-7), (1e-7, 1e-7)])
def test_units_do_not_matter(data, model, x_unit, y_unit):
    scaled = cpjax.fit(data[0] * x_unit, data[1] * y_unit, rank=2)
    assert_allclose(scaled.coef.to_dense() * x_unit / y_unit, model.coef.to_dense(), atol=1e-4)


def with_entry(values, entry):
    values = values.copy()
    values[7, 2, 1] = entry
    return values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, Y: (with_entry(X, np.nan), Y), r"X\[7, 2, 1\] is nan"),
        (lambda X, Y: (X, with_entry(Y, -np.inf)), r"Y\[7, 2, 1\] is -inf"),
        (lambda X, Y: (np.ma.masked_equal(with_entry(X, -99), -99), Y), r"X\[7, 2, 1\] is nan"),
        (lambda X, Y: (X[1:], Y), "X has 47 rows and Y has 48"),
        (lambda X, Y: (X[:1], Y[:1]), "one row"),
        (lambda X, Y: (X[:, :0], Y), r"X has shape \(48, 0, 3\)"),
        (lambda X, Y: (X + 1j, Y), "X is not an array of real numbers"),
        (lambda X, Y: (X, Y.astype(str)), "Y is not an array of real numbers"),
        (lambda X, Y: ([[1, 2], [3]], Y), "X is not an array of real numbers"),
        (lambda X, Y: (X, None), "Y has shape"),
        (lambda X, Y: (X * 1e-200, Y * 1e200), "overflowed float64"),
    ],
)
def test_bad_data_is_named(data, spoil, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit(*spoil(*data), rank=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank is 0"),
        ({"rank": 2.5}, "rank is 2.5"),
        ({"rank": True}, "rank is True"),
        ({"rank": 1000}, "only 144 entries"),
        ({"sparsity": 0}, "sparsity is 0"),
        ({"sparsity": 0.5}, "sparsity is 0.5"),
        ({"sparsity": 5}, "longest mode has 4"),
        ({"sparsity": [2, 2]}, "sparsity has 2 entries"),
        ({"sparsity": [4, None, 1, 1]}, r"sparsity\[0\] \(mode response_1\) is 4"),
        ({"sparsity": {"city": 1}}, "choose from"),
        ({"ridge": -1}, "ridge is -1"),
        ({"ridge": np.nan}, "ridge is nan"),
        ({"ridge": [1, 2]}, r"ridge is \[1, 2\]"),
        ({"tol": "tight"}, "tol is 'tight'"),
        ({"max_sweeps": 0}, "max_sweeps is 0"),
        ({"intercept": "no"}, "intercept is 'no'"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 2**40}, "below 2"),
        ({"dtype": "float16"}, "dtype is 'float16'"),
        ({"init": "svd"}, "init is 'svd'"),
        ({"init": cpjax.CP(np.ones(2), (np.ones((3, 2)),))}, "this fit needs"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit(*data, **{"rank": 2} | options)


@pytest.mark.parametrize(("lags", "message"), [(0, "lags is 0"), (48, "needs 50 rows")])
def test_impossible_lags(series, lags, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit_tar(series, rank=2, lags=lags)


def test_traced_data_are_sent_to_the_core(data):
    with pytest.raises(ValueError, match=r"cpjax\.core"):
        jax.jit(lambda X: cpjax.fit(X, data[1], rank=2).loss)(data[0])


@pytest.mark.filterwarnings("error")
def test_good_fits_give_no_warning(data, series):
    assert cpjax.fit(*data, rank=2).converged
    assert cpjax.fit_tar(series, rank=2).spectral_radius < 1


def test_a_fit_that_has_not_converged_says_so(data, truth):
    with pytest.warns(cpjax.ConvergenceWarning, match="Raise max_sweeps"):
        model = cpjax.fit(*data, rank=2, init=truth, max_sweeps=1, tol=1e-12)
    assert model.status is cpjax.Status.MAX_SWEEPS
    assert "Warning: The fit has not converged" in model.summary()


@tolerant
def test_a_tensor_with_no_best_rank_two_fit_is_reported_and_ridge_cures_it(data):
    # The sum of a o a o a o b over the four places of b is a limit of rank-two tensors.
    B = np.zeros((3, 4, 4, 3))
    B[1, 0, 0, 0] = B[0, 1, 0, 0] = B[0, 0, 1, 0] = B[0, 0, 0, 1] = 1
    X, Y = data[0], np.einsum("abcd,tcd->tab", B, data[0])
    with pytest.warns(cpjax.DegeneracyWarning, match="Raise ridge"):
        cpjax.fit(X, Y, rank=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cpjax.DegeneracyWarning)
        cpjax.fit(X, Y, rank=2, ridge=5)


@tolerant
def test_an_explosive_series_is_reported(series):
    with pytest.warns(cpjax.StationarityWarning, match="Difference or detrend"):
        cpjax.fit_tar(series + 1.15 ** np.arange(49)[:, None, None], rank=2)


@pytest.mark.parametrize(
    ("shape", "rank"), [((3, 4, 5), 2), ((5, 6), 3), ((3, 1, 4), 2), ((4,), 2)]
)
def test_free_parameters_are_the_rank_of_the_jacobian(shape, rank):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(dim, rank)) for dim in shape]
    columns = []
    for mode, dim in enumerate(shape):
        for direction in np.eye(dim * rank).reshape(-1, dim, rank):
            moved = (*factors[:mode], direction, *factors[mode + 1 :])
            columns.append(cpjax.CP(np.ones(rank), moved).to_dense().ravel())
    assert free_parameters(shape, rank, None) == np.linalg.matrix_rank(np.array(columns))


@tolerant
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_an_interpolating_fit_is_that_of_a_slight_ridge(unit):
    rng = np.random.default_rng(0)
    X, Y = unit * rng.normal(size=(8, 20)), rng.normal(size=(8, 3))
    slight = cpjax.fit(X, Y, rank=2, ridge=0.01 * 8 * X.var(axis=0).mean())
    assert cpjax.distance(cpjax.fit(X, Y, rank=2).coef, slight.coef) * unit < 1e-6
