import functools
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from cpjax.montecarlo import monte_carlo, study, summarize
from cpjax.montecarlo.grid import SettingsGrid
from cpjax.montecarlo.program import Program


def draw(key, n=3, shift=0.0):
    x = jax.random.normal(key, (n,)) + shift
    return {"mean": x.mean(), "first": x[:2]}


def by_hand(seed, count, **settings):
    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(seed), i) for i in range(count)]
        return np.array([draw(key, **settings)["mean"] for key in keys])


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1), st.integers(1, 20), st.sampled_from([1, 7]), st.booleans())
def test_a_draw_depends_only_on_the_seed_and_its_index(seed, count, chunk_size, vectorize):
    runs = monte_carlo(draw, count, seed, chunk_size=chunk_size, vectorize=vectorize, workers=2)
    np.testing.assert_allclose(runs["mean"], by_hand(seed, count), rtol=1e-12)


def test_results_are_labelled_and_float64_unless_asked():
    runs = monte_carlo(draw, 5, dims={"first": "entry"}, coords={"entry": ["a", "b"]})
    assert list(summarize(runs).index) == ["mean", "first[a]", "first[b]"]
    assert list(runs) == ["mean", "first"]
    assert runs["first"].dims == ("replication", "entry")
    assert runs["mean"].dtype == np.float64
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        assert monte_carlo(draw, 5, dtype="float32")["mean"].dtype == np.float32


def test_a_study_traces_once_per_static_cell():
    traces = []

    def replicate(key, n, shift):
        traces.append(n)
        return draw(key, n, shift)

    runs = study(replicate, 4, 1, static={"n": [3, 5]}, traced={"shift": [0.1, 2.0]}, workers=2)
    assert traces == [3, 5]
    assert runs["mean"].dims == ("n", "shift", "replication")
    expected = by_hand(1, 4, shift=0.1)
    np.testing.assert_allclose(runs["mean"].sel(n=3, shift=0.1), expected, rtol=1e-12)
    np.testing.assert_allclose(runs["mean"].diff("shift"), 1.9, rtol=1e-12)


def test_settings_that_are_not_numbers_get_text_labels():
    runs = study(
        lambda key, shape, pool, scale: {"value": pool(jnp.ones(shape)) * scale[1]},
        1,
        static={"shape": [(2, 3)], "pool": [jnp.sum, jnp.mean]},
        traced={"scale": {"low": np.array([0, 1.0]), "high": np.array([0, 10.0])}},
    )
    assert runs["value"].sel(shape="(2, 3)", pool="sum", scale="high") == 60


def test_settings_are_identified_alike_in_every_process():
    first, second = (
        SettingsGrid({"f": [functools.partial(lambda n: n, 3)]}, None) for _ in range(2)
    )
    assert first.identity() == second.identity()


def test_a_changed_closure_is_not_served_from_a_cache():
    level = [1.0]

    def replicate(key):
        return {"level": level[0]}

    assert monte_carlo(replicate, 1)["level"] == 1
    level[0] = 2.0
    assert monte_carlo(replicate, 1)["level"] == 2


def test_failed_and_unconverged_replications_are_counted_and_kept():
    def replicate(key):
        u = jax.random.uniform(key)
        return {"u": u, "value": jnp.where(u < 0.2, jnp.nan, u), "status": (u > 0.7).astype(int)}

    with pytest.warns(RuntimeWarning, match="Of 60 replications"):
        runs = monte_carlo(replicate, 60)
    u = runs["u"].to_numpy()
    kept, row = u[u >= 0.2], summarize(runs).loc["value"]
    np.testing.assert_array_equal(runs.failed, u < 0.2)
    assert (row["n"], row["failed"]) == (len(kept), 60 - len(kept))
    assert row["unconverged"] == np.sum(u > 0.7) > 0
    assert row["mean"] == pytest.approx(kept.mean())
    assert row["mcse"] == pytest.approx(kept.std(ddof=1) / np.sqrt(len(kept)))


def test_the_summary_has_a_row_per_cell_and_entry():
    runs = study(draw, 400, traced={"shift": [5.0, 0.0]})
    table = summarize(runs)
    assert table.loc[(5.0, "mean"), "mcse"] == pytest.approx(1 / np.sqrt(3 * 400), rel=0.15)
    assert table.loc[(0.0, "first[1]"), "median"] == runs["first"][1, :, 1].median()
    assert summarize(runs.sel(shift=5.0)).loc["mean", "mean"] == table.loc[(5.0, "mean"), "mean"]


def test_chunks_shrink_to_the_memory_budget(monkeypatch):
    def sort(key):
        return {"middle": jnp.sort(jax.random.uniform(key, (1000,)))[500]}

    lengths, run = [], Program.run
    monkeypatch.setattr(Program, "run", lambda p, i, t: lengths.append(len(i)) or run(p, i, t))
    small = monte_carlo(sort, 60, vectorize=True, memory=100_000, workers=1)
    assert 1 < max(lengths) <= 100_000 // 8000
    with pytest.warns(RuntimeWarning, match="One replication needs"):
        xr.testing.assert_equal(monte_carlo(sort, 60, memory=1000), small)


def test_chunks_shrink_when_the_compiler_refuses_them(monkeypatch):
    compile_, room = jax.stages.Lowered.compile, [8]

    def like_a_tpu(lowered, *options):
        if any(x.size > room[0] for x in jax.tree.leaves(lowered.in_avals)):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room in hbm")
        return compile_(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", like_a_tpu)
    runs = monte_carlo(draw, 20, vectorize=True, workers=1)
    np.testing.assert_allclose(runs["mean"], by_hand(0, 20), rtol=1e-12)
    room[0] = 0
    with pytest.raises(MemoryError, match="One replication alone"):
        monte_carlo(draw, 2, vectorize=True)


def test_an_unused_key_is_told_from_a_test_that_always_rejects():
    with pytest.warns(RuntimeWarning, match="All 5 replications are identical"):
        monte_carlo(lambda key: {"count": np.random.default_rng(0).poisson(9)}, 5)
    with warnings.catch_warnings(action="error"):
        monte_carlo(lambda key: {"reject": 1.0 * (jax.random.normal(key) < 9)}, 5)


def test_workers_run_chunks_at_the_same_time():
    both_inside = threading.Barrier(2, timeout=20)

    def replicate(key):
        seat = jax.ShapeDtypeStruct((), np.int32)
        return {"seat": jax.pure_callback(lambda _: np.int32(both_inside.wait()), seat, 0)}

    assert sorted(monte_carlo(replicate, 2, workers=2)["seat"]) == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 1.5}, "seed is 1.5"),
        ({"dtype": "int32"}, "dtype is"),
        ({"memory": "1GB"}, "memory is"),
        ({"devices": []}, "devices is"),
        ({"static": {"n": 3}}, "list of the values"),
        ({"static": {"n": [3, 3]}}, "distinct"),
        ({"static": {"n": [1, 3]}}, "'first' is .* one shape"),
        ({"traced": {"shift": [None, 1]}}, "move it to static"),
        ({"static": {"n": [3]}, "traced": {"n": [3]}}, "both static and traced"),
        ({"dims": {"first": ["a", "b"]}}, "give each axis"),
        ({"dims": {"last": ["a"]}}, "dims names"),
        ({"dims": {"first": "a"}, "coords": {"a": [1]}}, "2 distinct labels"),
        ({"replicate": jax.random.normal}, "return a dict"),
        ({"replicate": lambda key: {"pair": (1, 2)}}, "tuple for 'pair'"),
        ({"replicate": lambda key: {"key": key}}, "numeric dtype"),
        ({"replicate": lambda key: {"failed": 1}}, "rename the output"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        study(**{"replicate": draw, **options})
