import os

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.fitting import many
from cpjax.runtime import memory


@pytest.fixture(scope="module")
def batch(data):
    noise = np.random.default_rng(3).normal(size=(3, 45, 3, 4))
    return np.stack([data[0][:45] * (1 + i) for i in range(3)]), data[1][:45] + 0.2 * noise


def test_threads_equal_a_loop_of_fits(batch, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    options = {"rank": 2, "seed": 4, "ridge": 0.5, "standardize": True}
    fits = cpjax.fit_many(*batch, **options)
    loop = [cpjax.fit(X, Y, **options) for X, Y in zip(*batch, strict=True)]
    assert fits.coef.weights.dtype == np.float64
    for one, other in zip(fits, loop, strict=True):
        jax.tree.map(assert_array_equal, one.coef, other.coef)
        assert_array_equal(one.loss_history, other.loss_history)
    for name in ("intercept", "loss", "converged", "factor_series", "fitted_values", "residuals"):
        assert_array_equal(getattr(fits, name), [getattr(one, name) for one in loop])
    assert_allclose(fits.predict(batch[0]), fits.fitted_values)
    assert [one.loss for one in fits[-2:]] == [one.loss for one in loop[-2:]]


@pytest.mark.slow
def test_vectorised_batches_equal_single_fits(batch, truth):
    starts = cpjax.fit_many(*batch, rank=2, init=truth, tol=1e-2).coef
    single = cpjax.fit_many(*batch, rank=2, init=starts)
    batched = cpjax.fit_many(*batch, rank=2, init=starts, batch_size=2)
    assert len(batched) == 3
    assert_allclose(cpjax.distance(single.coef, batched.coef), 0, atol=1e-6)
    assert_allclose(single.intercept, batched.intercept, atol=1e-6)


@pytest.mark.slow
@pytest.mark.slow
def test_a_batch_with_gaps_and_weights_equals_single_fits(batch, truth):
    Ys = batch[1].copy()
    Ys[1, 5:9, 0] = np.nan
    options = {"init": truth, "missing": "model", "row_weights": np.linspace(0.5, 1, 45)}
    with jax.set_mesh(jax.make_mesh((1,), ("devices",))):
        batched = cpjax.fit_many(batch[0], Ys, 2, batch_size=2, tol=1e-10, **options)
    for i in (1, 2):
        single = cpjax.fit(batch[0][i], Ys[i], 2, tol=1e-10, **options)
        assert cpjax.distance(single.coef, batched[i].coef) < 1e-4


def test_an_accelerators_default_batch_fits_its_memory(batch, truth, monkeypatch):
    starts = cpjax.fit_many(*batch, rank=2, init=truth, tol=1e-2).coef
    needs, check = [], memory.bytes_needed
    monkeypatch.setattr(memory, "bytes_needed", lambda c: needs.append(check(c)) or needs[-1])
    pairs = cpjax.fit_many(*batch, rank=2, init=starts, batch_size=2)
    budget, sizes, run = int(1.25 * max(needs)), [], many.engine.estimate_batch
    monkeypatch.setattr(many, "platform", lambda: "gpu")
    monkeypatch.setattr(memory, "default_budget", lambda device: budget)
    monkeypatch.setattr(many.engine, "estimate_batch", lambda *a: sizes.append(a[3]) or run(*a))
    with jax.set_mesh(jax.make_mesh((1,), ("devices",))):
        fits = cpjax.fit_many(*batch, rank=2, init=starts)
    assert sizes == [3, 2, 2]
    assert_array_equal(fits.loss, pairs.loss)


def test_one_warning_per_kind(batch, truth):
    with pytest.warns(cpjax.ConvergenceWarning, match=r"3 of 3 replications \(0, 1, 2\)") as caught:
        cpjax.fit_many(*batch, rank=2, init=truth, max_sweeps=1, tol=1e-12)
    assert len(caught) == 1


def test_a_replication_with_a_wild_row_is_named(batch):
    Ys = batch[1].copy()
    Ys[1, 7] += 50
    with pytest.warns(
        cpjax.OutlierWarning, match=r"1 of 3 replications \(1\): 1 row is wild \(row 7\)"
    ):
        cpjax.fit_many(batch[0], Ys, rank=2)


def test_one_overflow_does_not_lose_the_other_fits(batch):
    units = np.array([1, 1e200, 1]).reshape(3, 1, 1, 1)
    with pytest.warns(cpjax.ConvergenceWarning, match=r"\(1\): The fit overflowed"):
        fits = cpjax.fit_many(batch[0] / units, batch[1] * units, rank=2)
    assert fits.converged.tolist() == [True, False, True]
    assert np.isfinite(fits[2].loss)
    with pytest.raises(ValueError, match="Replication 1"):
        fits[1]


def test_single_fits_keep_labels(labelled):
    fits = cpjax.fit_many(*(xr.concat([part, part], "draw") for part in labelled), rank=2)
    xr.testing.assert_identical(fits[1].residuals, cpjax.fit(*labelled, rank=2).residuals)


def test_bad_batches_are_named(batch):
    Xs, Ys = batch[0].copy(), batch[1]
    with pytest.raises(ValueError, match="same replications"):
        cpjax.fit_many(Xs[:2], Ys, rank=2)
    with pytest.raises(ValueError, match="batch_size is 0"):
        cpjax.fit_many(Xs, Ys, rank=2, batch_size=0)
    Xs[2, 5, 0, 1] = np.nan
    with pytest.raises(ValueError, match=r"Xs\[2, 5, 0, 1\] is nan"):
        cpjax.fit_many(Xs, Ys, rank=2)
