import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pytest

from cpjax.core import CP, terms


@hypothesis.given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple),
    lags=st.sampled_from([(1,), (12,), (1, 2), (1, 2, 12)]),
    absent=st.sets(st.sampled_from(["cp", "own", "modes", "direct"])),
    seed=st.integers(0, 99),
)
def test_the_operator_is_its_dense_matrix(draw_terms, matrices, shape, lags, absent, seed):
    rng = np.random.default_rng(seed)
    model = draw_terms(rng, shape, lags)._replace(active=rng.random(shape) < 0.8)
    model = model._replace(**dict.fromkeys(absent))
    dense, past = matrices(model, shape, len(lags)), rng.normal(size=(len(lags), 5, *shape))
    flat = past.reshape(len(lags), 5, -1)
    expected = np.einsum("lij,lnj->ni", dense, flat).reshape(5, *shape)
    X = past[0] if len(lags) == 1 else np.moveaxis(past, 0, -1)
    assert isinstance(model.apply(X), np.ndarray)
    np.testing.assert_allclose(model.apply(X), expected, atol=1e-12)
    np.testing.assert_allclose(model.apply_lags(list(past)), expected, atol=1e-12)
    for index, B in enumerate(dense):
        alone = model.at_lag(index)
        np.testing.assert_allclose(alone.apply(past[0]).reshape(5, -1), flat[0] @ B.T, atol=1e-12)
        np.testing.assert_allclose(alone.adjoint(past[0]).reshape(5, -1), flat[0] @ B, atol=1e-12)


def test_the_adjoint_of_several_lags_names_the_cure(panel):
    with pytest.raises(ValueError, match="at_lag"):
        panel.terms.adjoint(panel.Y)


@pytest.mark.parametrize(("shape", "count"), [((4, 5), 2 * (9 - 2)), ((3, 4, 5), 2 * (12 - 2))])
def test_parameters_are_counted_net_of_scalings_and_mixings(draw_cp, shape, count):
    cp = draw_cp(np.random.default_rng(0), shape, 2)
    assert terms.Terms(cp).parameters() == count
    assert (
        terms.Terms(cp, terms.Regressors(np.ones((2, shape[0])))).parameters()
        == count + 2 * shape[0]
    )
    assert terms.Terms(CP(0 * cp.weights, cp.factors)).parameters() == 0


def test_gaps_are_filled_with_forecasts_in_time_order(panel, matrices):
    level, expected = np.full((3, 4), 7.0), panel.gappy.reshape(-1, 12).copy()
    drift = panel.terms.regressors.predict(panel.columns).reshape(-1, 12)
    first, third = matrices(panel.terms)
    for t, row in enumerate(expected):
        forecast = drift[t] + first @ expected[t - 1] + third @ expected[t - 3] if t >= 3 else 7
        expected[t] = np.where(np.isnan(row), forecast, row)
    filled = terms.fill(panel.terms, panel.lags, jnp.asarray(panel.gappy), panel.columns, level)
    np.testing.assert_allclose(filled.reshape(-1, 12), expected, atol=1e-12)


def test_the_shocks_of_a_sample_propagate_to_it(panel):
    shocks = panel.Y[3:] - panel.terms.apply_lags(terms.lagged_values(panel.Y, panel.lags))
    path = terms.propagate(panel.terms, panel.lags, panel.Y[:3], shocks)
    np.testing.assert_allclose(path, panel.Y[3:], atol=1e-12)
