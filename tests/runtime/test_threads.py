import os
import subprocess
import sys

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from cpjax.runtime.threads import in_threads


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_in_the_workers_and_restored_after(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpool_limits(2, "blas"):
        assert in_threads(blas_threads, range(3)) == [{1}] * 3
        assert blas_threads() == {2}


def test_batched_factorisations_in_every_worker_do_not_deadlock():
    script = """
import cpjax, theory

def replicate(key):
    coef = cpjax.simulate.tar_coefficient(key, (4, 4, 4), 3)
    return {"kappa1": theory.tar_kappas(coef).kappa1}

assert (cpjax.monte_carlo(replicate, 200)["kappa1"] > 0).all()
"""
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment, timeout=120)
