"""Pooled loops give each member of a batch what it would get alone, for far less work."""

import functools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cpjax import core
from cpjax.core import batching

MEMBERS = 150
seeds = st.integers(0, 2**32 - 1)
platforms = pytest.mark.parametrize("platform", ["cpu", "gpu"])


@functools.cache
def pooled_for(platform, function):
    """`function`, compiled with the pools of that kind of device."""

    def traced(*arguments):
        with mock.patch.object(batching, "platform", lambda: platform):
            return function(*arguments)

    return jax.jit(traced)


def collatz(state, factor):
    value, steps = state
    return jnp.where(value % 2 == 0, value // 2, factor * value + 1), steps + 1


def above_one(state, _):
    return state[0] > 1


def collatz_lengths(values):
    def length(value):
        return batching.repeat(above_one, collatz, (value, jnp.zeros_like(value)), 3)[1]

    return jax.vmap(length)(values), jax.vmap(jax.vmap(length))(values.reshape(3, -1)).ravel()


@platforms
@given(seeds)
def test_repeat_is_a_while_loop(platform, seed):
    values, expected = np.random.default_rng(seed).integers(1, 1000, MEMBERS), []
    for value in values.tolist():
        expected.append(0)
        while value > 1:
            value, expected[-1] = 3 * value + 1 if value % 2 else value // 2, expected[-1] + 1
    for found in pooled_for(platform, collatz_lengths)(values):
        assert_array_equal(found, expected)


@platforms
@given(seeds)
def test_when_is_a_branch(platform, seed):
    rng = np.random.default_rng(seed)
    needed, x = rng.random(MEMBERS) < rng.random(), rng.normal(size=MEMBERS)
    found = pooled_for(platform, exponential_where)(needed, x)
    assert_allclose(found, np.where(needed, np.exp(x), -1))


@jax.vmap
def exponential_where(needed, x):
    return batching.when(needed, jnp.exp, -jnp.ones_like(x), x)


class Pick(NamedTuple):
    index: jax.Array
    error: jax.Array


def pick(index, errors):
    return Pick(index, errors[index])


@jax.vmap
def best_pick(errors, stop, good_enough):
    nothing = Pick(jnp.int32(-1), jnp.asarray(0.9, errors.dtype))
    return batching.best_of(pick, nothing, (jnp.int32(2), stop), good_enough, errors).index


@platforms
@given(seeds)
def test_attempts_made_ahead_of_time_change_nothing(platform, seed):
    rng = np.random.default_rng(seed)
    errors, stops = rng.random((MEMBERS, 40)).round(2), rng.integers(0, 41, MEMBERS, np.int32)
    errors[rng.random(errors.shape) < 0.05] = np.nan
    goals, expected = rng.random(MEMBERS) ** 4, []
    for row, stop, goal in zip(errors, stops, goals, strict=True):
        best, lowest = -1, 0.9
        for index in range(2, stop):
            if lowest > goal and row[index] < lowest:
                best, lowest = index, row[index]
        expected.append(best)
    assert_array_equal(pooled_for(platform, best_pick)(errors, stops, goals), expected)


@pytest.mark.parametrize(("platform", "idle"), [("cpu", 800), ("gpu", 354)])
def test_a_batch_does_not_pay_for_its_hardest_member(platform, idle):
    widths = []

    def count_down(left, _):
        jax.debug.callback(lambda _: widths.append(1), left)
        return left - 1

    def run(left):
        return batching.repeat(lambda left, _: left > 0, count_down, left, None)

    left = np.full(128, 2)
    left[5] = 100
    jax.block_until_ready(pooled_for(platform, jax.vmap(run))(left))
    jax.effects_barrier()
    assert left.sum() <= len(widths) <= left.sum() + idle  # A plain loop would take 12,800.


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_batched_fit_lowers_for_accelerators(platform):
    data = jax.ShapeDtypeStruct((128, 48, 3, 4), jnp.float32)
    with jax.enable_x64(False):
        fit = jax.vmap(lambda Y: core.fit_tar(jax.random.key(0), Y, 2, lags=2))
        text = pooled_for("gpu", fit).trace(data).lower(lowering_platforms=(platform,)).as_text()
    assert "dot_general" in text and "f64" not in text and "callback" not in text


@pytest.mark.slow
def test_easy_and_doubtful_fits_share_a_batch(draw_cp, draw_data):
    rng = np.random.default_rng(0)
    weights = np.where(np.arange(12) % 4 == 0, 0.4, 10.0)
    samples = [draw_data(rng, draw_cp(rng, (3, 4, 4, 3), 2, w), 2, 48) for w in weights]
    alone = [core.fit(jax.random.key(0), X, Y, 2).loss for X, Y in samples]
    Xs, Ys = map(np.stack, zip(*samples, strict=True))
    together = jax.vmap(lambda X, Y: core.fit(jax.random.key(0), X, Y, 2).loss)(Xs, Ys)
    assert_allclose(together, alone, rtol=1e-5)
