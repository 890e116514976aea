"""The benchmarks run, and drive their peers rightly. No time is asserted."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpjax
from experiments import benchmark_fred, benchmark_peers, benchmark_sweep
from experiments.simulation.designs import QUICK
from experiments.timing import benchmarking, peers
from experiments.timing.steps import count_steps


@pytest.mark.parametrize("peer", [peers.gtotr, peers.tensorly])
def test_a_peer_finds_our_minimum_on_an_easy_problem(peer):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(48, 4, 3))
    truth = cpjax.CP(np.array([4.0, 3.0]), tuple(np.eye(dim, 2) + 0.1 for dim in (3, 4, 4, 3)))
    Y = np.einsum("ijkl,tkl->tij", truth.to_dense(), X) + rng.normal(size=(48, 3, 4))
    theirs, ours = peer(X, Y, 2), cpjax.fit(X, Y, 2, intercept=False)
    assert cpjax.distance(cpjax.CP(theirs.weights, theirs.factors), ours.coef) < 0.01


def run(script, name, folder):
    script.main(["--quick", "--out", str(folder)])
    return pd.read_csv(folder / f"{name}.csv")


def test_the_peers_table_has_every_method(tmp_path):
    table = run(benchmark_peers, "benchmark_peers", tmp_path).set_index("method")
    assert list(table.index) == ["cpjax", "gtotr", "tensorly"]
    assert table.loc["cpjax", "recovered"] == 1


def test_the_cholesky_solve_leaves_gtotr_on_its_path(tmp_path):
    table = run(benchmark_fred, "benchmark_fred", tmp_path)
    early = table[table["sweeps"] == 2]
    assert list(early["method"]) == ["gtotr with Cholesky", "gtotr"]
    assert_allclose(*early["loss"])


def test_the_sweep_is_set_beside_its_floor(tmp_path):
    row = run(benchmark_sweep, "benchmark_sweep", tmp_path).iloc[0]
    assert_allclose(row["ratio"], row["sweep_ms"] / row["floor_ms"], rtol=1e-3)


def test_steps_are_the_turns_of_loops_within_loops():
    def nested(turns):
        def turn(_, x):
            return jax.lax.scan(lambda x, y: (x + y, x), x, np.ones(3, np.float32))[0]

        return jax.lax.cond(turns > 0, lambda: jax.lax.fori_loop(0, turns, turn, 0.0), lambda: 0.0)

    assert count_steps(nested, 5) == 5 * (1 + 3)
    assert count_steps(nested, -1) == 0
    assert count_steps(jax.vmap(nested), np.array([2, 7])) == 7 * (1 + 3)


def test_peak_memory_is_the_childs_own():
    ballast = np.ones(10**8)
    _, peak = benchmarking.with_peak_memory(np.ones, 1)
    assert 10 < peak < ballast.nbytes / 1e6


def test_samples_differ_and_follow_their_dgp():
    _, Xs, Ys = benchmarking.samples(QUICK, 48, [1, 2, 2, 1])
    lagged = [np.array_equal(X[1:], Y[:-1]) for X, Y in zip(Xs, Ys, strict=True)]
    assert lagged == [False, True, True, False]
    assert not np.array_equal(Ys[1], Ys[2])
