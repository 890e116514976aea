"""The caller's JAX scopes: the devices that they choose, and how other threads get them."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

# Each is set by `with jax.<name>(value)`, for the current thread only.
_SCOPES = (
    "default_device",
    "enable_x64",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "disable_jit",
    "debug_nans",
    "debug_infs",
    "log_compiles",
)


def local_devices() -> list[jax.Device]:
    """The device or platform of `jax.default_device`, or else every local device."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """Where a computation would run: `"cpu"`, `"gpu"` or `"tpu"`."""
    return local_devices()[0].platform


def inheriting(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, to run in any thread under the scopes that are open here and now."""
    values = {name: jax.config.values[f"jax_{name}"] for name in _SCOPES}
    variables = contextvars.copy_context()

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            return variables.copy().run(function, *args, **kwargs)

    return scoped
