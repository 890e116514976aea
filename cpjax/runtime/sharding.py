"""Spreading one fit's data over the devices of the mesh that the caller has set.

They are split along their first mode. Every pass over them is then local, and only series and
loadings travel.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax._src import distributed
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cpjax.runtime.threads import Workers

_AXIS = "series"
# A host may be late by any amount. One that has died is noticed by its missing heartbeat.
_PATIENCE_MS = 7 * 24 * 3600 * 1000
_meetings = itertools.count()


def wait_for_hosts() -> None:
    """Meet at the coordinator: a collective gives up on a host that is 30 s late."""
    if (client := distributed.global_state.client) is not None:
        with Workers(1) as waiter:  # This thread stays free to hear Ctrl-C.
            waiter.submit(client.wait_at_barrier, f"cpjax_{next(_meetings)}", _PATIENCE_MS).result()


@contextlib.contextmanager
def callers_mesh(data: Sequence[np.ndarray]) -> Iterator[Mesh | None]:
    """The devices of `jax.set_mesh`, if there are several, in one row that XLA partitions for."""
    given = jax.sharding.get_mesh()
    if given.size <= 1:
        yield None
        return
    mesh = Mesh(given.devices.ravel(), (_AXIS,))
    largest = max(data, key=np.size, default=None)
    if largest is not None and not _divides(largest, mesh):
        raise ValueError(
            f"The mesh has {mesh.size} devices, but data of shape {largest.shape} are sharded "
            "along the mode after time, whose length must be a multiple of that. Put such a mode "
            "first, or set a mesh of fewer devices."
        )
    if mesh.is_multi_process:
        wait_for_hosts()
    on_cpu = mesh.devices[0].platform == "cpu"
    with jax.set_mesh(mesh), _not_cached() if on_cpu else contextlib.nullcontext():
        yield mesh


@contextlib.contextmanager
def _not_cached() -> Iterator[None]:
    """Keep programs out of JAX's persistent cache: read back, their CPU collectives can hang."""
    option = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[option]
    jax.config.update(option, math.inf)
    try:
        yield
    finally:
        jax.config.update(option, before)


def place(data: np.ndarray, mesh: Mesh | None) -> jax.Array | np.ndarray:
    """`(T, dims...)` on the mesh. The smaller side of a regression stays whole if it is uneven."""
    if mesh is None:
        return data
    layout = PartitionSpec(None, _AXIS) if _divides(data, mesh) else PartitionSpec()
    return jax.make_array_from_callback(data.shape, NamedSharding(mesh, layout), data.__getitem__)


def _divides(data: np.ndarray, mesh: Mesh) -> bool:
    return data.ndim > 1 and data.shape[1] % mesh.size == 0
