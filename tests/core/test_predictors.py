"""Views of the data, against the dense arrays that they stand for."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cpjax import core, simulate
from cpjax.core import contractions
from cpjax.core.cp import stack
from cpjax.core.predictors import View
from cpjax.core.standard import standardize
from cpjax.core.starts import whitening

KEY = jax.random.key(0)


def dense_lags(Y, lags):
    past = [Y[max(lags) - lag : len(Y) - lag] for lag in lags]
    return np.stack(past, axis=-1) if len(lags) > 1 else past[0]


@pytest.mark.parametrize(("dims", "lags"), [((4,), (2,)), ((2, 3, 5), (1, 4)), ((5, 2, 2), (1,))])
def test_contractions_of_a_view_are_those_of_its_array(dims, lags):
    rng = np.random.default_rng(0)
    Y, rows = rng.normal(size=(20, *dims)) + 7, rng.random(20 - max(lags)) < 0.8
    (X, x_units), (response, y_units) = standardize(core.Lagged(Y, lags), None, rows, True)
    assert X.values is response.values
    for found, units, data in [
        (X, x_units, dense_lags(Y, lags)),
        (response, y_units, Y[max(lags) :]),
    ]:
        assert_allclose(units.mean, data[rows].mean(0))
        centred = np.moveaxis(data - data[rows].mean(0), 0, -1) * rows
        assert_allclose(found.dense() * units.scale, centred, atol=1e-12)

    X = dataclasses.replace(X, mix=rng.normal(size=(len(rows), 6)), gain=rng.normal(size=6))
    array, F = np.asarray(X.dense()), rng.normal(size=(2, 6))
    factors, modes = [rng.normal(size=(dim, 2)) for dim in X.dims], "abcd"[: len(X.dims)]
    for mode, name in enumerate(modes):
        others = [(f"{m}r", f) for m, f in zip(modes, factors, strict=True) if m != name]
        spec = ",".join([f"{modes}t", "r", *(label for label, _ in others)])
        expected = np.einsum(f"{spec}->r{name}t", array, np.ones(2), *(f for _, f in others))
        assert_allclose(contractions.design(X, stack(factors), mode)[:, : X.dims[mode]], expected)
    flat = array.reshape(-1, 6)
    assert_allclose(contractions.all_series(X, stack(factors)), core.khatri_rao(factors).T @ flat)
    assert_allclose(contractions.moments(X, F), array @ F.T)
    assert_allclose(contractions.row_products(X), flat.T @ flat)


@pytest.mark.parametrize("cached", [0, 2**20])
@pytest.mark.parametrize("rank", [3, 9])
def test_the_squared_error_is_the_same_for_large_and_small_data(monkeypatch, cached, rank):
    monkeypatch.setattr(contractions, "_CACHED_ENTRIES", cached)
    rng = np.random.default_rng(0)
    Y, gain, F = rng.normal(size=(4, 5, 12)), rng.random(10), rng.normal(size=(rank, 10))
    factors = [rng.normal(size=(dim, rank)) for dim in (4, 5)]
    residuals = Y[..., 2:] * gain - np.einsum("ar,br,rt->abt", *factors, F)
    found = contractions.squared_error(stack(factors), F, View(jnp.asarray(Y), gain=gain, skip=2))
    assert_allclose(found, np.sum(residuals**2))


def test_a_list_of_lags_is_the_regression_on_them():
    truth = simulate.tar_coefficient(KEY, (3, 4), 2, lags=2)
    Y = np.asarray(simulate.tar(KEY, truth, 51)) + 3
    found = core.fit_tar(KEY, Y, 2, lags=[1, 3], tol=1e-13)
    expected = core.fit(KEY, dense_lags(Y, (1, 3)), Y[3:], 2, init=found.coef, tol=1e-13)
    assert core.distance(found.coef, expected.coef) < 1e-4
    assert_allclose(found.intercept, expected.intercept, atol=1e-3)
    assert_allclose(found.loss, expected.loss)
    with pytest.raises(ValueError, match="lags from 1 to T - 1"):
        core.fit_tar(KEY, Y, 2, lags=[0, 1])


@pytest.mark.parametrize(("dtype", "large"), [("float64", 0), ("float32", 2**22)])
def test_whitened_rows_are_orthonormal_when_a_few_directions_dominate(monkeypatch, dtype, large):
    monkeypatch.setattr(whitening, "_LARGE", large)
    rng = np.random.default_rng(0)
    data = rng.normal(size=(900, 22)) + 3e3 * rng.normal(size=(900, 2)) @ rng.normal(size=(2, 22))
    X = View(jnp.asarray(data.reshape(30, 30, 22), dtype), lags=(1, 2), skip=2)
    rows = jax.jit(whitening.row_space)(X)
    assert (rows.X.mix is None) == (large > 0)
    assert_allclose(contractions.row_products(rows.X), np.eye(20), atol=1e-2)
    singular = np.linalg.svd(np.asarray(X.dense(), float).reshape(-1, 20), compute_uv=False)
    assert_allclose(rows.singular, singular / singular[10], rtol=1e-2)


def test_float64_keeps_singular_values_a_billion_times_below_the_largest():
    rng = np.random.default_rng(0)
    spikes = rng.normal(size=(900, 2)) @ rng.normal(size=(2, 20))
    data = np.stack([rng.normal(size=(900, 20)) + size * spikes for size in (1, 1e5, 1e9)])
    singular = np.linalg.svd(data, compute_uv=False)

    def relative(sample):
        return whitening.row_space(View(sample)).singular

    assert_allclose(jax.jit(jax.vmap(relative))(data), singular / singular[:, 10:11], rtol=1e-4)
    assert_allclose(jax.jit(relative)(data[2]), singular[2] / singular[2, 10], rtol=1e-4)


def test_integer_and_mixed_inputs_are_read_as_floats(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    truth = draw_cp(rng, (3, 4, 4, 3), 2, 3.0)
    X, Y = draw_data(rng, truth, 2, 48)
    X, Y = np.round(2 * X), Y.astype(np.float32).astype(float)
    for function in (core.update_predictor, core.update_response):
        expected = function(truth, X, Y, ridge=0.9)
        with jax.numpy_dtype_promotion("strict"):
            found = function(truth, X.astype(int), Y.astype(np.float32), ridge=0.9)
        assert core.distance(found, expected) < 1e-5 < core.distance(found, function(truth, X, Y))
