"""Compiler options for the library's own top-level programs."""

import functools
from typing import Any

import jax


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Options that halve the time to compile a fit for a CPU, if this XLA knows them.

    A fit is hundreds of tiny kernels, and XLA's newer CPU emitters have a high cost for each.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
