"""Compiler options for the library's own top-level programs."""

import functools

import jax

from cpjax.runtime.scopes import platform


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
