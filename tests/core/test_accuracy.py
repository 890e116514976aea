import jax
import numpy as np
from numpy.testing import assert_allclose

from cpjax import core
from cpjax.core import CP


def test_errors_of_one_series_on_one_are_those_of_a_simple_regression():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 30)) + 5
    line, cov = np.polyfit(x, y, 1, cov=True)
    # The second component is off, and the first has loadings of another length than 1.
    coef = CP(np.array([line[0] / 2, 0]), (np.array([[2.0, 0]]),))
    found = core.standard_errors(coef, x[:, None], y)
    assert_allclose(found.weights, [np.sqrt(cov[0, 0]), np.nan])
    assert_allclose(found.bias, [0, np.nan], atol=1e-15)


def test_the_components_of_a_matrix_have_no_errors(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    coef = draw_cp(rng, (3, 3), 2)
    X, Y = draw_data(rng, coef, 1, 30)
    assert np.isnan(core.standard_errors(coef, X, Y).weights).all()
    single = core.standard_errors(CP(coef.weights * [1, 0], coef.factors), X, Y)
    assert np.isnan(single.weights).tolist() == [False, True]


def test_recovery_of_a_sparse_truth_by_a_lower_rank():
    eye = np.eye(3)
    truth = CP(np.array([3.0, 2.0]), (eye[:, :2], eye[:, 1:]))
    turned = np.array([[0.6], [0], [0.8]])
    found = jax.jit(core.recovery)(CP(np.array([-2.5]), (-eye[:, 1:2], turned)), truth)
    assert_allclose(found.congruence, [0, 0.8])
    assert_allclose(found.weight_errors, [-3, 0.5])
    assert_allclose(found.loading_errors, [[1, 0], [1, np.sqrt(0.4)]])
    assert (found.true_positives, found.false_positives) == (2 / 4, 1 / 8)
    assert not found.exact_support
