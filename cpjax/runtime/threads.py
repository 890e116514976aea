"""One task on each core, without linear algebra starting threads of its own."""

import contextlib
import contextvars
import functools
import importlib
import os
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Self, TypeVar

from threadpoolctl import ThreadpoolController

from cpjax.runtime.scopes import inheriting, outside_mesh

Item = TypeVar("Item")
Result = TypeVar("Result")

# After Ctrl-C, how long running tasks get to end. A compiled program cannot be stopped.
_GRACE_SECONDS = 2.0

_closed: contextvars.ContextVar[tuple[threading.Event, ...]]
_closed = contextvars.ContextVar("closed", default=())


def usable_cores() -> int:
    """The cores that this process may run on, which under a scheduler are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], spare: int = 0
) -> list[Result]:
    """`map` with one worker per usable core. Compiled programs release the interpreter's lock.

    Short tasks often wait for that lock, and then `spare` workers keep the cores busy.
    """
    items, cores = list(items), usable_cores()
    if len(items) < 2 or cores < 2:
        with outside_mesh():  # As a worker would be.
            return [function(item) for item in items]
    with serial_blas(), Workers(cores + spare) as workers:
        return [task.result() for task in [workers.submit(function, item) for item in items]]


def raise_if_cancelled() -> None:
    """End a worker's task whose caller has gone. A long loop calls it between its steps."""
    if any(event.is_set() for event in _closed.get()):
        raise CancelledError


class Workers:
    """A thread pool that keeps the caller's JAX scopes, and that Ctrl-C can leave behind.

    Leaving its `with` block drops the tasks that have not begun. The standard pool would then
    hold the caller, and the interpreter's exit, until the longest task had ended.
    """

    def __init__(self, count: int) -> None:
        self._count, self._closed = count, threading.Event()
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        """Queue `function(*arguments)`."""
        future: Future[Result] = Future()

        def task() -> None:
            _closed.set((*_closed.get(), self._closed))
            try:
                raise_if_cancelled()
                future.set_result(function(*arguments))
            except BaseException as error:
                future.set_exception(error)

        self._tasks.put(inheriting(task))
        if len(self._threads) < self._count:
            thread = threading.Thread(target=self._work, daemon=True)
            thread.start()
            self._threads.append(thread)
        return future

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._closed.set()
        for _thread in self._threads:
            self._tasks.put(None)
        interrupted = kind is not None and not issubclass(kind, Exception)
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()) if interrupted else None)

    def _work(self) -> None:
        for task in iter(self._tasks.get, None):
            task()


class _SerialBlas:
    """The limit is the whole process's, so the first to enter sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


_blas = _SerialBlas()


def serial_blas() -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread. Its idle threads spin, and can make two workers slower than one."""
    return _blas.hold()


@functools.cache
def _libraries() -> ThreadpoolController:
    # JAX calls SciPy's LAPACK, which can be limited only once it is loaded.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()
