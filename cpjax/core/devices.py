"""Where a computation would run, and the forms of loop that suit the device."""

from collections.abc import Callable

import jax

from cpjax.core.arrays import Index, Tree

_LONGEST_UNROLLED = 8


def local_devices() -> list[jax.Device]:
    """The device or platform of `jax.default_device`, or else every local device."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """The first such device's kind: `"cpu"`, `"gpu"` or `"tpu"`."""
    return local_devices()[0].platform


def launches_kernels() -> bool:
    """Whether the host starts each kernel and waits for each branch, as it does for a GPU.

    A CPU or a TPU runs a whole program by itself, and there each operation costs time to compile.
    """
    return platform() == "gpu"


def in_turn(
    count: int, update: Callable[[Index, Tree], Tree], state: Tree, *, unroll: bool = False
) -> Tree:
    """`update` for each of `count` modes or components. If unrolled, its index is an `int`."""
    if not (unroll or count <= (_LONGEST_UNROLLED if launches_kernels() else 1)):
        return jax.lax.fori_loop(0, count, update, state)
    for index in range(count):
        state = update(index, state)
    return state
