"""What once hung, each in a process of its own."""

import os
import signal
import subprocess
import sys
import time

import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(script):
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return subprocess.check_output(command, env=environment, timeout=200, text=True)


@pytest.mark.slow
def test_batched_factorisations_in_many_workers_do_not_deadlock():
    run("""
import jax, jax.numpy as jnp, numpy as np
jnp.zeros(1).block_until_ready()
import cpjax

def replicate(key):
    a = jax.random.normal(key, (8, 40, 40))
    solved = jax.lax.cond(a[0, 0, 0] < 9, jnp.linalg.solve, lambda a, b: b, a, a)
    return {"ones": solved[:, 0, 0], "gap": jnp.linalg.svdvals(a)[:, 0] - jnp.linalg.norm(a[0], 2)}

for vectorize in (False, True):
    runs = cpjax.monte_carlo(replicate, 200, workers=16, vectorize=vectorize, progress=False)
    assert np.allclose(runs["ones"], 1) and np.allclose(runs["gap"][:, 0], 0)
""")


@posix
def test_a_forked_worker_refuses_only_if_its_parent_had_used_jax():
    printed = run("""
import multiprocessing, cpjax

def job():
    try:
        return cpjax.monte_carlo(lambda key: {"one": 1}, 1, progress=False)["one"].item()
    except RuntimeError as error:
        return error

for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(job).get(100))
    job()
""")
    before, after = printed.splitlines()
    assert before == "1"
    assert "get_context('spawn')" in after


@posix
def test_ctrl_c_ends_a_study_whose_replications_never_would():
    script = """
import signal, jax, cpjax
from cpjax.montecarlo.program import Program
signal.signal(signal.SIGINT, signal.default_int_handler)
run = Program.run
Program.run = lambda *arguments: print("running", flush=True) or run(*arguments)

def replicate(key):
    start = jax.random.uniform(key)
    return {"x": jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, start)}

cpjax.monte_carlo(replicate, 10, workers=1, progress=False)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            assert child.stdout.readline() == "running\n"
            time.sleep(1)  # Let the main thread reach its wait, which is what Ctrl-C must end.
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()
