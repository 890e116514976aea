"""Sharing a study between the processes of `jax.distributed`."""

import io

import jax
import numpy as np
from jax.experimental import multihost_utils

from cpjax.montecarlo.scheduler import Chunk
from cpjax.runtime.sharding import wait_for_hosts


def own_share(wanted: np.ndarray) -> np.ndarray:
    """This process's part of a mask of replications, dealt in turn so that cells split evenly."""
    turn = np.cumsum(wanted).reshape(wanted.shape) - 1
    return wanted & (turn % jax.process_count() == jax.process_index())


def check_agreement(identity: str) -> None:
    """Refuse to pool the results of processes that were given different studies."""
    if jax.process_count() > 1 and len(set(_gather(identity.encode()))) > 1:
        raise ValueError(
            "The processes disagree on the seed, replications, dtype, settings or outputs: "
            "make the same call in every process."
        )


def exchange(chunks: list[Chunk]) -> list[Chunk]:
    """Every process's chunks. All processes must call it the same number of times."""
    if jax.process_count() == 1:
        return chunks
    outbox = io.BytesIO()
    for cell, indices, outputs in chunks:
        for array in (np.array(cell), indices, np.array(list(outputs)), *outputs.values()):
            np.save(outbox, array, allow_pickle=False)
    pooled = []
    for message in _gather(outbox.getvalue()):
        inbox = io.BytesIO(message)
        while inbox.tell() < len(message):
            cell, indices, names = (np.load(inbox) for _ in range(3))
            pooled.append(Chunk(int(cell), indices, {str(name): np.load(inbox) for name in names}))
    return pooled


def _gather(message: bytes) -> list[bytes]:
    wait_for_hosts()
    lengths = multihost_utils.process_allgather(np.uint32(len(message)))
    # Each new length compiles, so round up to a power of two.
    room = 1 << max(16, int(lengths.max()).bit_length())
    rows = multihost_utils.process_allgather(np.frombuffer(message.ljust(room), np.uint8))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]
