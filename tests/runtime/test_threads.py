import os
import threading
import time
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from cpjax.runtime.threads import Workers, in_threads, raise_if_cancelled, serial_blas


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_in_the_workers_and_restored_after():
    with threadpool_limits(2, "blas"):
        assert in_threads(blas_threads, range(3)) == [{1}] * 3
        assert blas_threads() == {2}


def test_blas_is_restored_by_the_last_of_two_overlapping_calls():
    first, second = serial_blas(), serial_blas()
    with threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_workers_keep_the_scopes_of_the_caller():
    def scopes(_):
        config = jax.config
        return jnp.result_type(float), config.jax_default_device, config.jax_numpy_dtype_promotion

    device = jax.local_devices()[0]
    with jax.enable_x64(True), jax.default_device(device), jax.numpy_dtype_promotion("strict"):
        assert in_threads(scopes, range(2)) == [("float64", device, "strict")] * 2
    assert in_threads(scopes, range(2)) == [("float32", None, "standard")] * 2


def test_an_error_stops_running_tasks_and_drops_the_queue():
    began = threading.Event()

    def endless():
        began.set()
        while True:
            raise_if_cancelled()
            time.sleep(0.01)

    with pytest.raises(ZeroDivisionError), Workers(1) as workers:
        tasks = [workers.submit(endless), workers.submit(int)]
        began.wait()
        raise ZeroDivisionError
    assert all(isinstance(task.exception(0), CancelledError) for task in tasks)
