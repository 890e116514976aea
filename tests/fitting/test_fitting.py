import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.models.engine import padded_length


def test_fit_recovers_the_truth_and_agrees_with_its_dense_form(data, truth, model):
    X, Y = data
    fitted = model.intercept + np.einsum("abcd,tcd->tab", model.coef.to_dense(), X)
    assert cpjax.distance(model.coef, truth) < 0.4
    assert model.converged
    assert all(type(part) is np.ndarray for part in jax.tree.leaves(model.coef))
    assert_allclose(model.predict(X), fitted, atol=1e-12)
    assert_allclose(model.fitted_values, fitted, atol=1e-12)
    assert_allclose(model.residuals, Y - fitted, atol=1e-12)
    assert_allclose(model.residuals.mean(axis=0), 0, atol=1e-12)
    assert_allclose(model.loss, np.sum((Y - fitted) ** 2))
    assert_allclose(model.factor_series, np.einsum("tcd,cr,dr->tr", X, *model.coef.factors[2:]))
    assert len(model.loss_history) == model.sweeps + 1
    assert_allclose(model.loss_history[-1], model.loss)


def test_one_predictor_and_one_response_give_the_closed_form(data):
    x, y = data[0][:45, 0, 0], data[1][:45, 0, 0]
    plain = cpjax.fit(x, y, rank=1)
    assert_allclose([plain.coef.to_dense().item(), plain.intercept], np.polyfit(x, y, 1))
    shrunk = cpjax.fit(x, y, rank=1, ridge=7, intercept=False)
    assert_allclose(shrunk.predict(x), x * (x @ y) / (x @ x + 7))


def test_later_fits_of_nearby_lengths_compile_nothing(data, series):
    X, Y = data
    # Keys of used seeds outlive JAX's caches, so only a new seed compiles all that a fit needs.
    cpjax.fit(X, Y, rank=2, seed=90_417)
    cpjax.fit_tar(series, rank=2)
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        later = cpjax.fit(X[:41], Y[:41], 2, ridge=3, seed=5, intercept=False, tol=1e-4)
        later.predict(X[:7]), later.residuals
        cpjax.fit_many(X[None], Y[None], 2, standardize=True)
        cpjax.fit_tar(series[:40], rank=2, ridge=np.float32(2)).forecast(3)
        quiet = [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert quiet == []
    assert any("compile" in event for event in events)


@given(st.integers(1, 10**6))
def test_padding_wastes_little(rows):
    length = padded_length(rows)
    assert length % 16 == 0
    assert 0 <= length - rows < max(16, rows / 8)


def test_padded_rows_take_no_part(data):
    X, Y = (values[:35] for values in data)
    model = cpjax.fit(X, Y, rank=2)
    assert_allclose(model.residuals.mean(axis=0), 0, atol=1e-12)
    assert_allclose(model.loss, np.sum(model.residuals**2))


def test_float32_keeps_its_digits_under_a_large_mean(data, model):
    X, Y = data
    single = cpjax.fit(X + 1e6, Y + 1e6, rank=2, dtype="float32", init=model.coef)
    assert single.coef.weights.dtype == np.float32
    assert_allclose(single.predict(X + 1e6) - 1e6, model.fitted_values, atol=5e-3)


def test_standardising_is_undone_in_predictions(data):
    X, Y = data[0] * np.arange(1, 4) + 5, data[1] * np.arange(1, 5) ** 3
    inside = cpjax.fit(X[:40], Y[:40], rank=2, standardize=True)
    x, y = ((v - v[:40].mean(axis=0)) / v[:40].std(axis=0) for v in (X, Y))
    outside = cpjax.fit(x[:40], y[:40], rank=2)
    expected = outside.predict(x[40:]) * Y[:40].std(axis=0) + Y[:40].mean(axis=0)
    assert_allclose(inside.predict(X[40:]), expected)
    assert_allclose(inside.fitted_values + inside.residuals, Y[:40])


@pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
def test_sparsity_by_mode(data):
    model = cpjax.fit(*data, rank=2, sparsity=2)
    assert model.sparsity == (2, 2, 2, 2)
    assert all(np.count_nonzero(f, axis=0).max() <= 2 for f in model.coef.factors)
    assert cpjax.fit(*data, rank=2, sparsity=4).sparsity == (3, 4, 4, 3)
    levels = {"predictor_2": 1, "response_1": 3, "response_2": 2, "predictor_1": 4}
    assert cpjax.fit(*data, rank=2, sparsity=levels).sparsity == (3, 2, 4, 1)


def test_a_seed_repeats_and_the_callers_arrays_stay_their_own(data, truth, model):
    X, Y = (values.copy() for values in data)
    again = cpjax.fit(X, Y, rank=2)
    start = jax.tree.map(np.copy, truth)
    cpjax.fit(X, Y, rank=2, init=start)
    jax.tree.map(assert_array_equal, start, truth)
    X[:], Y[:] = 0, 0
    jax.tree.map(assert_array_equal, again.coef, model.coef)
    assert_array_equal(again.residuals, model.residuals)


def test_forecasts_follow_the_dense_recursion(series):
    rng = np.random.default_rng(0)
    start = cpjax.CP(np.ones(2), tuple(rng.normal(size=(dim, 2)) for dim in (3, 4, 3, 4, 2)))
    model = cpjax.fit_tar(series, rank=2, lags=2, init=start, ridge=5)
    B, path = model.coef.to_dense(), list(series)
    for _ in range(3):
        lag_terms = np.tensordot(B[..., 0], path[-1]) + np.tensordot(B[..., 1], path[-2])
        path.append(model.intercept + lag_terms)
    assert_allclose(model.forecast(3), path[-3:])
    assert_allclose(model.loss, np.sum(model.residuals**2) + 5 * np.sum(model.coef.weights**2))
    assert_allclose(model.forecast(history=series[:10])[0], model.fitted_values[8])
    assert_allclose(model.predict(np.stack([series[1:-1], series[:-2]], -1)), model.fitted_values)
    top = np.hstack([B[..., lag].reshape(12, 12) for lag in range(2)])
    radius = np.abs(np.linalg.eigvals(np.vstack([top, np.eye(12, 24)]))).max()
    assert_allclose(model.spectral_radius, radius)
    assert model.loadings["lag"]["lag"].values.tolist() == [1, 2]


def test_one_series_is_an_autoregression(series):
    y = series[:, 0, 0]
    slope, constant = np.polyfit(y[:-1], y[1:], 1)
    model = cpjax.fit_tar(y, rank=1, init=cpjax.CP(np.ones(1), (np.ones((1, 1)),) * 2))
    assert_allclose(model.forecast(1), [constant + slope * y[-1]])


def test_distance_matches_the_dense_one_in_batches_and_under_jit(truth, model):
    dense = np.linalg.norm(truth.to_dense() - model.coef.to_dense())
    both = jax.tree.map(lambda *parts: np.stack(parts), truth, model.coef)
    assert_allclose(cpjax.distance(both, truth), [0, dense], atol=1e-13)
    assert_allclose(jax.jit(cpjax.distance)(truth, model.coef), dense, rtol=1e-4)


def test_summary_states_the_facts(data, model):
    explained = 1 - model.loss / np.sum((data[1] - data[1].mean(axis=0)) ** 2)
    for fact in ("response_1 (3) x response_2 (4)", f"{explained:.4f}", "converged after"):
        assert fact in model.summary()
    assert f"{model.coef.weights[1]:.5g}" in model.summary()
    assert "rank=2" in repr(model)


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, jax, cpjax\n"
        "assert not {'matplotlib', 'optax', 'pandas', 'xarray'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_exists():
    assert [name for name in cpjax.__all__ if not hasattr(cpjax, name)] == []
    assert not hasattr(cpjax, "no_such_name")
