"""A fit that the host runs stage by stage: pauses, Ctrl-C, progress, and meshes."""

import io
import os
import signal
import socket
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cpjax
from cpjax.runtime import compilation, progress, staged

SERIES = np.random.default_rng(0).normal(size=(49, 3, 4))
pytestmark = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
EITHER_MODEL = pytest.mark.parametrize(
    "options", [{}, {"noise": "diagonal"}], ids=["paper", "joint"]
)


@EITHER_MODEL
def test_pauses_change_nothing(monkeypatch, options):
    whole = cpjax.fit_tar(SERIES, 2, **options)
    monkeypatch.setattr(staged, "_FIRST_CALL_SWEEPS", 1)
    monkeypatch.setattr(staged, "_CALL_SECONDS", 0.0)
    assert whole.sweeps > 3
    assert_array_equal(cpjax.fit_tar(SERIES, 2, **options).loss_history, whole.loss_history)


@EITHER_MODEL
def test_ctrl_c_ends_a_fit_and_frees_the_device(monkeypatch, options):
    loss, calls = cpjax.fit_tar(SERIES, 2, **options).loss, []

    def press_at_the_third_stage():
        calls.append(None)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(compilation, "raise_if_cancelled", press_at_the_third_stage)
            cpjax.fit_tar(SERIES, 2, **options)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == 3 and cpjax.fit_tar(SERIES, 2, **options).loss == loss


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_fit_shows_progress_in_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(threading, "main_thread", threading.current_thread)
    cpjax.fit_tar(SERIES, 2)
    assert ("start 1" in stream.getvalue()) == ("sweep" in stream.getvalue()) == terminal


CHILD = """
import functools, sys, jax, numpy as np, pytest, cpjax
from jax._src.lib import _jax
process, port, file = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 2)
# Gloo would listen on the address of the host's name.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(
    address, 2, int(process), coordinator_bind_address=address,
    cluster_detection_method="deactivate", initialization_timeout=200,
)
# One host finds every call quick, and the other none.
cpjax.runtime.staged._CALL_SECONDS, cpjax.runtime.staged._FIRST_CALL_SWEEPS = 99 * int(process), 2
Y = np.load(file)
with jax.set_mesh(jax.make_mesh((4,), ("devices",))):
    with pytest.raises(ValueError, match="multiple of that"):
        cpjax.fit_tar(Y[:, :7], 2)
    cpjax.fit_tar(Y, 2, lags=2, tol=1e-14).save(f"{file}.{process}")
    Y[5, 1, 1] = np.nan
    joint = cpjax.fit_tar(Y, 0, own_lags=True, missing="model", tol=1e-14)
    joint.save(f"{file}.joint.{process}")


def outside_the_mesh(x):
    return x + 1


jax.jit(outside_the_mesh)(1)
"""


@pytest.mark.slow
def test_a_fit_over_two_processes_of_two_devices_is_the_plain_fit(tmp_path):
    truth = cpjax.simulate.tar_coefficient(jax.random.key(4), (8, 8), 2, lags=2)
    Y, file = np.asarray(cpjax.simulate.tar(jax.random.key(1), truth, 50)), tmp_path / "Y.npy"
    np.save(file, Y)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = {**os.environ, "JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "cache")
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    commands = [[sys.executable, "-c", CHILD, *map(str, (i, port, file))] for i in range(2)]
    children = [subprocess.Popen(command, env=env) for command in commands]
    try:
        assert [child.wait(timeout=300) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    cached = " ".join(path.name for path in tmp_path.glob("cache/*"))
    stages = [program.__name__ for program in staged._shared_programs(False, None, "cpu")]
    assert "outside_the_mesh" in cached and not any(name in cached for name in stages)
    plain = cpjax.fit_tar(Y, 2, lags=2, tol=1e-14)
    Y = Y.copy()
    Y[5, 1, 1] = np.nan
    joint = cpjax.fit_tar(Y, 0, own_lags=True, missing="model", tol=1e-14).forecast(2)
    for process in range(2):
        found = cpjax.load(f"{file}.joint.{process}").forecast(2)
        np.testing.assert_allclose(found, joint, rtol=1e-5, atol=1e-8)
        assert cpjax.distance(cpjax.load(f"{file}.{process}").coef, plain.coef) < 1e-6


UNEVEN = """
import jax, numpy as np, cpjax
jax.config.update("jax_num_cpu_devices", 2)
Y = np.random.default_rng(0).normal(size=(49, 3, 4))
with jax.set_mesh(jax.make_mesh((2,), ("devices",))):
    print(cpjax.fit_tar(Y, 0, own_lags=True).loss)
"""


@pytest.mark.slow
def test_a_joint_fit_runs_under_a_mesh_that_does_not_divide_its_data():
    printed = subprocess.check_output([sys.executable, "-c", UNEVEN], text=True, timeout=300)
    assert float(printed) == pytest.approx(cpjax.fit_tar(SERIES, 0, own_lags=True).loss)
