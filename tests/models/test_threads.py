import os

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from cpjax.models.threads import in_threads


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_in_the_workers_and_restored_after(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpool_limits(2, "blas"):
        assert in_threads(blas_threads, range(3)) == [{1}] * 3
        assert blas_threads() == {2}
