"""How the library's own top-level programs are compiled, and how many are kept."""

import concurrent.futures
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.backend import backends

from cpjax.core.devices import platform
from cpjax.runtime.forks import refuse_if_forked
from cpjax.runtime.memory import check_memory, is_sizing
from cpjax.runtime.scopes import outside_mesh
from cpjax.runtime.threads import Workers, raise_if_cancelled, usable_cores

Call = tuple[jax.stages.Wrapped, tuple]  # A program, and its arguments or their shapes.

_POLL_SECONDS = 0.1
# What may be compiled before JAX's caches are emptied. On a CPU a fit of a new shape takes about
# 1,000 memory maps, and Linux ends a process at 65,530. Elsewhere only programs can be counted.
_MOST_MAPS, _MOST_PROGRAMS = 16_000, 1000
_SPARE_MAPS = 8000  # Room under the system's limit for all that one call may compile.
_FEWEST_MAPS = 1500  # With less room than this, a fit of a new shape could end the process.
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")

_seen: set[Hashable] = set()


class _Kept:
    """Counts what the process has compiled since JAX's caches were last emptied."""

    def __init__(self) -> None:
        self._lock, self._programs = threading.Lock(), -1
        self._floor: tuple[int, int] | None = None  # Programs and maps that emptying cannot free.

    def trim(self, look: bool) -> None:
        with self._lock:
            programs = _live_programs()
            if programs == self._programs and not look:
                return  # Counting the maps takes milliseconds, which a repeated fit should not pay.
            maps, limit = _maps()
            floor = self._floor = self._floor or (programs, maps)
            grown = programs - floor[0] > _MOST_PROGRAMS or maps - floor[1] > _MOST_MAPS
            if grown or (limit and maps > max(limit - _SPARE_MAPS, floor[1])):
                _seen.clear()
                jax.clear_caches()
                gc.collect()
                self._floor = programs, maps = _live_programs(), _maps()[0]
            self._programs = programs
        if look and 0 < limit < maps + _FEWEST_MAPS:
            raise RuntimeError(
                f"This process holds {maps:,} memory maps of the {limit:,} that the system allows, "
                "even with JAX's caches emptied, and a fit of a new shape needs about 1,000. Close "
                "memory-mapped files, start a new process, or raise vm.max_map_count."
            )


_kept = _Kept()


def make_room() -> None:
    """Empty JAX's caches if they have grown too large. Call it before anything may compile.

    JAX keeps a program for every shape, with the traces of all the functions that it calls, and
    can only drop them together. Programs that are in use then compile once more.
    """
    _kept.trim(look=False)


@contextlib.contextmanager
def host_scope(x64: bool | None = None) -> Iterator[None]:
    """Where the host layer calls a program on one device: in float64 by default, but on a TPU."""
    refuse_if_forked()
    make_room()
    with outside_mesh(), jax.enable_x64(platform() != "tpu" if x64 is None else x64):
        yield


def is_new(program: jax.stages.Wrapped, arguments: object) -> bool:
    """Whether this is the first time that `program` is asked about with such shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = program, structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves)
    if new := signature not in _seen:
        _kept.trim(look=True)
    _seen.add(signature)
    return new


@contextlib.contextmanager
def compiling(
    calls: Iterable[Call], show: Callable[[Callable[[], str]], None]
) -> Iterator[Callable[..., Any]]:
    """Compile `calls` side by side, and give a function that runs a program once it is ready.

    The caller waits in Python, where it can `show` progress and be interrupted. In a batch that
    is being sized, each program's memory is checked before its first call.
    """
    make_room()
    with Workers(usable_cores()) as compilers:
        pending, checked = {}, set()
        for program, arguments in () if jax.config.values["jax_disable_jit"] else calls:
            show(lambda: "compiling")
            pending[program] = compilers.submit(program.lower(*arguments).compile)

        def call(program: jax.stages.Wrapped, *arguments: object) -> Any:
            while program in pending and not pending[program].done():
                show(lambda: "compiling")
                concurrent.futures.wait([pending[program]], _POLL_SECONDS)
            raise_if_cancelled()
            if program not in checked and not jax.config.values["jax_disable_jit"]:
                checked.add(program)
                if program in pending:
                    check_memory(pending[program].result())
                elif is_sizing():
                    check_memory(program.lower(*arguments).compile())
            return program(*arguments)

        yield call


def compiler_options() -> dict[str, str | bool]:
    """Options that halve the time to compile a fit for a CPU, if this XLA knows them.

    A fit is hundreds of tiny kernels, and XLA's newer CPU emitters have a high cost for each.
    JAX 0.12 has only those. No option of its own saves a tenth without slowing the program.
    """
    return _cpu_options() if platform() == "cpu" else {}


def _live_programs() -> int:
    return sum(len(backend.live_executables()) for backend in backends().values())


def _maps() -> tuple[int, int]:
    """The process's memory maps and the system's limit on them, or zeros where it has none."""
    try:
        return _MAPS.read_bytes().count(b"\n"), int(_MAP_LIMIT.read_text())
    except OSError:
        return 0, 0


@functools.cache
def _cpu_options() -> dict[str, str | bool]:
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
