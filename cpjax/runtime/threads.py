"""One task on each core, without linear algebra starting threads of its own."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that this process may run on, which under a scheduler are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reserve_xla_threads() -> None:
    """Ask XLA for spare CPU threads. It has an effect only before JAX's first computation.

    A batched LAPACK call holds one of XLA's threads while it waits for others. With one thread a
    core, a few such calls at once hold them all, and wait for ever. This many allow two such
    calls in every worker; more would slow small fits.
    """
    if (cores := usable_cores()) > 1:
        os.environ.setdefault("PJRT_NPROC", str(2 * cores + 1))


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` with one worker per usable core. Compiled programs release the interpreter's lock."""
    items, cores = list(items), usable_cores()
    if len(items) < 2 or cores < 2:
        return [function(item) for item in items]
    with serial_blas():
        pool = ThreadPoolExecutor(cores)
        try:
            return list(pool.map(function, items))
        finally:
            # An error or Ctrl-C should not wait for the queue.
            pool.shutdown(cancel_futures=True)


def serial_blas() -> contextlib.AbstractContextManager[object]:
    """Hold BLAS to one thread. Its idle threads spin, and can make two workers slower than one."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    # JAX calls SciPy's LAPACK, which can be limited only once it is loaded.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()
