"""Where a computation would run."""

import jax


def local_devices() -> list[jax.Device]:
    """The device or platform of `jax.default_device`, or else every local device."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """The first such device's kind: `"cpu"`, `"gpu"` or `"tpu"`."""
    return local_devices()[0].platform
