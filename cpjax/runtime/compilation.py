"""How the library's own top-level programs are compiled."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from cpjax.core.devices import platform
from cpjax.runtime.threads import Workers, raise_if_cancelled, usable_cores

Call = tuple[jax.stages.Wrapped, tuple]  # A program, and its arguments or their shapes.

_POLL_SECONDS = 0.1
_seen: set[Hashable] = set()


def is_new(program: jax.stages.Wrapped, arguments: object) -> bool:
    """Whether this is the first time that `program` is asked about with such shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = program, structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves)
    new = signature not in _seen
    _seen.add(signature)
    return new


@contextlib.contextmanager
def compiling(
    calls: Iterable[Call], show: Callable[[Callable[[], str]], None]
) -> Iterator[Callable[..., Any]]:
    """Compile `calls` side by side, and give a function that runs a program once it is ready.

    The caller waits in Python, where it can `show` progress and be interrupted.
    """
    with Workers(usable_cores()) as compilers:
        pending = {}
        for program, arguments in () if jax.config.values["jax_disable_jit"] else calls:
            show(lambda: "compiling")
            pending[program] = compilers.submit(program.lower(*arguments).compile)

        def call(program: jax.stages.Wrapped, *arguments: object) -> Any:
            while program in pending and not pending[program].done():
                show(lambda: "compiling")
                concurrent.futures.wait([pending[program]], _POLL_SECONDS)
            raise_if_cancelled()
            return program(*arguments)

        yield call


def compiler_options() -> dict[str, str | bool]:
    """Options that halve the time to compile a fit for a CPU, if this XLA knows them.

    A fit is hundreds of tiny kernels, and XLA's newer CPU emitters have a high cost for each.
    JAX 0.12 has only those. No option of its own saves a tenth without slowing the program.
    """
    return _cpu_options() if platform() == "cpu" else {}


@functools.cache
def _cpu_options() -> dict[str, str | bool]:
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
