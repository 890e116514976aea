"""Several devices, several processes, and programs for accelerators that we cannot run."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

from cpjax import core, simulate
from cpjax.montecarlo import study
from cpjax.montecarlo.program import Plan, Program

CHILD = """
import functools, runpy, sys, time, jax, numpy as np
from jax._src.lib import _jax
test, folder, process, processes, port = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 2)
if processes != "1":
    # Gloo would listen on the address of the host's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, int(processes), int(process), coordinator_bind_address=address,
        cluster_detection_method="deactivate", initialization_timeout=100,
    )
assert jax.device_count() == 2 * int(processes)
here = runpy.run_path(test)
computed, run = [], here["Program"].run
here["Program"].run = lambda p, i, t: computed.extend(i) or run(p, i, t)
# No host may enter a collective, which soon gives up, before the late one has come.
from jax.experimental import multihost_utils
entered, gather = [], multihost_utils.process_allgather
multihost_utils.process_allgather = lambda x: entered.append(time.time()) or gather(x)
time.sleep(3 * int(process))
arrived = time.time()
here["newton_study"](6, checkpoint=f"{folder}/study.npz")
runs = here["newton_study"](23, checkpoint=f"{folder}/study.npz", save_every=0)
count = len(computed)
with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("devices",))):
    batched = here["newton_study"](23, vectorize=True, chunk_size=4)
times = [arrived, *entered]
np.savez(f"{folder}/{process}.npz", count=count, times=times, batched=batched["root"], **runs)
"""


def newton(key, scale):
    square = scale * jax.random.exponential(key)
    root, steps = jax.lax.while_loop(
        lambda state: abs(state[0] ** 2 - square) > 1e-9,
        lambda state: ((state[0] + square / state[0]) / 2, state[1] + 1),
        (1.0, 0),
    )
    return {"root": root, "steps": steps}


def newton_study(replications, **options):
    return study(newton, replications, traced={"scale": [1.0, 50.0]}, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_two_devices_in_one_or_two_processes_match_one_device(tmp_path, processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {**os.environ, "JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    children = [
        subprocess.Popen(
            [sys.executable, "-c", CHILD, __file__, *map(str, (tmp_path, i, processes, port))],
            env=env,
        )
        for i in range(processes)
    ]
    try:
        assert [child.wait(timeout=200) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    if processes == 2:
        early, late = (np.load(tmp_path / f"{i}.npz")["times"] for i in range(2))
        assert early[1] > late[0]
    single = newton_study(23, devices=jax.local_devices()[:1])
    for process in range(processes):
        with np.load(tmp_path / f"{process}.npz") as found:
            assert found["count"] == 2 * 23 / processes
            np.testing.assert_array_equal(found["root"], single["root"])
            np.testing.assert_array_equal(found["steps"], single["steps"])
            np.testing.assert_allclose(found["batched"], single["root"], rtol=1e-12)
    xr.testing.assert_identical(newton_study(23, checkpoint=tmp_path / "study.npz"), single)


def both_designs(key, s):
    keys = jax.random.split(key, 5)
    truth = simulate.tar_coefficient(keys[0], (3, 4), 2, sparsity=s)
    X, Y = simulate.regression(keys[1], truth, simulate.ar_coefficients(keys[2], (3, 4)), 48)
    sparse = core.fit(keys[4], X, Y, 2, sparsity=s)
    dense = core.fit_tar(keys[4], simulate.tar(keys[3], truth, 49), 2)
    return {"sparse": core.distance(sparse.coef, truth), "dense": core.distance(dense.coef, truth)}


@pytest.fixture(scope="module")
def batched_study():
    devices = tuple(jax.local_devices()[:1])
    plan = Plan(0, 4, False, devices, vectorize=True, workers=1, memory=2**30, chunk_size=None)
    return Program(both_designs, {}, {"s": np.int64(2)}, plan)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_simulators_and_fits_lower_in_a_batched_study(batched_study, platform):
    text = batched_study.lower(platform).as_text()
    assert "stablehlo.while" in text
    for unwanted in ("callback", "stablehlo.send", "stablehlo.recv", "lapack", "xf64>", "<f64>"):
        assert unwanted not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert not [line for line in products if "f32" in line and "HIGHEST" not in line]
