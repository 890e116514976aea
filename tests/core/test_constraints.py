"""Each constraint's block against SciPy or a closed form, and what the core refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from cpjax import core
from cpjax.constraints import Constraint, NonNegative, Smooth
from cpjax.core import terms
from cpjax.core.iterate import by_mode

SHAPE = (3, 4, 4, 3)
solve = jax.jit(lambda constraint, *block: constraint.solve(*block))


class Level(Constraint):
    """All entries are equal."""

    symmetric = True

    def solve(self, gram, right, current):
        return jnp.full_like(current, right.sum() / gram.sum())


class Short(Constraint):
    def solve(self, gram, right, current):
        return right[1:]


@pytest.fixture
def sample(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    truth = draw_cp(rng, SHAPE, 2, 3.0)
    return truth, *draw_data(rng, truth, 2, 48, correlation=0.5)


@given(seed=st.integers(0, 2**32), rows=st.sampled_from([3, 8, 30]), power=st.integers(-6, 6))
def test_non_negative_least_squares(seed, rows, power):
    rng = np.random.default_rng(seed)
    Z, y = (rng.normal(size=(rows, 8)) + rng.normal()) * 10.0**power, rng.normal(size=rows)
    current = np.maximum(rng.normal(size=8), 0) / 10.0**power
    found = np.asarray(solve(NonNegative(), Z.T @ Z, Z.T @ y, current))
    assert found.min() >= 0
    assert_allclose(np.sum((y - Z @ found) ** 2), nnls(Z, y)[1] ** 2, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("order", [1, 2])
def test_smoothing_is_a_linear_system(order):
    rng = np.random.default_rng(order)
    Z, (right, current) = rng.normal(size=(5, 8)), rng.normal(size=(2, 8))
    D = np.diff(np.eye(8), order, axis=0)
    expected = np.linalg.solve(Z.T @ Z + 7 * D.T @ D, right)
    assert_allclose(solve(Smooth(7.0, order), Z.T @ Z, right, current), expected, rtol=1e-8)


@pytest.mark.parametrize("mode", [1, 2])
def test_a_block_counts_its_own_penalty_and_another_modes(sample, mode):
    truth, X, Y = sample
    factors = [np.abs(f[:, :1]) if d == mode else f[:, :1] for d, f in enumerate(truth.factors)]
    constraints = {mode: Smooth(3.0), 0: Smooth(5.0)}
    start = core.CP(np.ones(1), tuple(factors))
    mixed = [np.array([[2.0], [-2], [1], [3]]) if d == mode else f for d, f in enumerate(factors)]
    Y = Y / 3 + np.einsum("ar,br,cr,dr,tcd->tab", *mixed, X)
    found = core.update_mode(start, X, Y, mode, NonNegative(), constraints=constraints)
    columns = [np.eye(4) if d == mode else f.repeat(4, 1) for d, f in enumerate(factors)]
    design = np.einsum("ar,br,cr,dr,tcd->tabr", *columns, X).reshape(-1, 4)
    ridge = 5 * np.sum(np.diff(factors[0][:, 0], 2) ** 2)
    design = np.vstack([design, 3**0.5 * np.diff(np.eye(4), 2, axis=0), ridge**0.5 * np.eye(4)])
    expected = nnls(design, np.r_[Y.ravel(), np.zeros(6)])[0]
    assert 0 < np.count_nonzero(expected) < 4
    assert_allclose(found.weights * found.factors[mode][:, 0], expected, atol=1e-9)


@pytest.mark.slow
def test_the_blocks_in_turn_are_a_sweep(sample):
    coef, X, Y = sample
    swept = core.sweep(coef, X, Y)
    for mode in (2, 3, 0, 1):
        coef = core.update_mode(coef, X, Y, mode)
    assert_allclose(coef.to_dense(), swept.to_dense(), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints", [None, {0: NonNegative(), 1: Smooth(9.0), 2: NonNegative()}]
)
def test_the_weighted_kernels_with_weights_of_one_are_the_plain_ones(sample, constraints):
    coef, X, Y = sample
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    penalties = terms.Penalties(ridge=2.0, sparsity=by_mode(None, constraints, 4))

    @jax.jit
    def weighted(data):
        problem = terms.prepare(data, terms.Spec())
        return terms.step(terms.init(terms.Terms(coef), problem, penalties), problem, penalties)

    found = weighted(terms.Data(Y, X, np.ones((48, 1)), np.ones(48))).terms.cp
    plain = core.sweep(coef, X, Y, constraints=constraints, ridge=2.0)
    assert_allclose(found.to_dense(), plain.to_dense(), atol=1e-9)


def test_an_own_constraint_has_no_derivative(sample):
    truth, X, Y = sample
    with pytest.raises(NotImplementedError, match="under Level has no derivative"):
        jax.eval_shape(
            jax.grad(lambda Y: core.solve(truth, X, Y, constraints={2: Level()}).loss), Y
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {4: NonNegative()}}, "from 0 to 3"),
        ({"constraints": [NonNegative()]}, "pass a dict"),
        ({"constraints": {0: [NonNegative(), Level()]}}, "cannot be combined"),
        ({"constraints": {0: NonNegative()}, "sparsity": 2}, "None for this one"),
        ({"constraints": {2: Short()}}, r"Short on mode 2, of size 4, gives shape \(3,\)"),
        ({"constraints": {0: Smooth(1.0, order=3)}}, "an order below the number of labels"),
        ({"constraints": {0: Smooth(np.ones(3))}}, "pass one number"),
    ],
)
def test_a_bad_constraint_is_named(sample, options, message):
    with pytest.raises(ValueError, match=message):
        core.sweep(*sample, **options)
