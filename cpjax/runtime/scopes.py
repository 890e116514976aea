"""The caller's JAX scopes: those that other threads get, and the mesh, which they do not."""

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


def outside_mesh() -> contextlib.AbstractContextManager[object]:
    """Leave the caller's `jax.set_mesh`, for work that is not sharded over it."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(None)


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
