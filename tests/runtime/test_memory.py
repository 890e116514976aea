"""Batches that shrink to fit, and the bound on what stays compiled."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpjax.runtime import compilation
from cpjax.runtime.memory import BatchSize, check_memory, largest_batch

GIB = 2**30


def program_of(size):
    sizes = {f"{part}_size_in_bytes": 0 for part in ("argument", "output", "alias")}
    usage = SimpleNamespace(temp_size_in_bytes=size, **sizes)
    return SimpleNamespace(memory_analysis=lambda: usage)


@given(st.integers(0, 5000), st.integers(1, 4000), st.integers(1, 1024))
def test_a_batch_fits_its_budget_and_loses_no_member(shared, each, most):
    def run(members, size):
        check_memory(program_of(shared + each * size))
        assert len(members) <= size and shared + each * size <= 10_000
        return [-member for member in members]

    batch = BatchSize(most, "fit", 10_000)
    assert batch.map(run, range(50)) == [-member for member in range(50)]
    assert batch.size >= min(most, 0.8 * (10_000 - shared) // each - 1)


def test_a_member_over_the_budget_runs_alone_with_one_warning():
    tried = []

    def run(members, size):
        tried.append(size)
        check_memory(program_of(1010))
        return members

    with pytest.warns(RuntimeWarning, match="One fit needs 1,010 bytes") as caught:
        BatchSize(256, "fit", 1000).map(run, range(2))
    assert len(caught) == 1 and tried[2:] == [1, 1]


@pytest.mark.parametrize(
    ("refusal", "sizes"),
    [
        ("RESOURCE_EXHAUSTED: Ran out of memory in hbm. Used {}.00G of 15.75G hbm.", [100, 7]),
        ("RESOURCE_EXHAUSTED: Out of memory while trying to allocate {} bytes", [100, 50, 25, 12]),
    ],
)
def test_a_refusal_shrinks_the_batch(refusal, sizes):
    tried = []

    def run(size):
        tried.append(size)
        if size > 16:
            raise jax.errors.JaxRuntimeError(refusal.format(size))

    BatchSize(100, "fit", 8 * GIB).attempt(run)
    assert tried == sizes


def test_a_member_that_no_device_could_hold_is_named():
    def run(size):
        return jax.jit(lambda x: jnp.sort(x * jnp.ones((size, 2**30, 2**15))))(
            1.0
        ).block_until_ready()

    with pytest.raises(MemoryError, match="One refit alone does not fit"):
        BatchSize(2, "refit", math.inf).attempt(run)


def test_other_errors_are_not_retried():
    with pytest.raises(ValueError, match="invalid literal"):
        BatchSize(8, "fit").attempt(lambda size: int("eight"))


def test_known_bytes_and_even_shares_set_the_first_size():
    assert BatchSize(1024, "fit", 1000, member_bytes=300).size == 3
    gpu = SimpleNamespace(platform="gpu")
    assert [largest_batch(count, gpu) for count in (5, 1024, 1026)] == [5, 1024, 513]


def test_a_process_with_no_maps_to_spare_is_told_so(monkeypatch):
    monkeypatch.setattr(compilation, "_kept", compilation._Kept())
    monkeypatch.setattr(compilation, "_maps", lambda: (65_000, 65_530))
    with pytest.raises(RuntimeError, match="65,000 memory maps"):
        compilation.is_new(jax.jit(abs), ())


@pytest.mark.parametrize("bound", ["_MOST_PROGRAMS", "_MOST_MAPS", "_SPARE_MAPS", None])
def test_the_caches_are_emptied_past_each_bound(monkeypatch, bound):
    if bound != "_MOST_PROGRAMS" and not compilation._MAPS.exists():
        pytest.skip("This system does not list memory maps.")
    emptied, program = [], jax.jit(lambda x: jnp.sin(x).sum())
    # The other tests' programs stay.
    monkeypatch.setattr(jax, "clear_caches", lambda: emptied.append(program.clear_cache()))
    monkeypatch.setattr(compilation, "gc", SimpleNamespace(collect=lambda: None))
    monkeypatch.setattr(compilation, "_kept", compilation._Kept())
    if bound:
        monkeypatch.setattr(compilation, bound, math.inf if bound == "_SPARE_MAPS" else 2)
    for length in range(1, 7):
        with compilation.host_scope():
            program(np.ones(length))
    assert bool(emptied) == bool(bound) == (program._cache_size() < 6)
