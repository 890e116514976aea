"""Keep the cores busy: compile ahead, and hand chunks to worker threads."""

import contextlib
import math
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import numpy as np

from cpjax.montecarlo.grid import SettingsGrid
from cpjax.montecarlo.program import Outputs, Program, Traced
from cpjax.runtime.threads import Workers, serial_blas

# Long enough to hide the dispatch, short enough for the progress bar and for Ctrl-C.
_CHUNK_SECONDS = 0.3


class Chunk(NamedTuple):
    """Finished replications of one cell."""

    cell: int
    indices: np.ndarray
    outputs: Outputs


def run_chunks(
    programs: Sequence[Program], grid: SettingsGrid, wanted: np.ndarray
) -> Generator[Chunk, None, None]:
    """Run the replications marked in `wanted`, `(cells, replications)`, in any order."""
    queue = [(p, grid.cells(i)) for i, p in enumerate(programs) if wanted[grid.cells(i)].any()]
    workers = programs[0].plan.workers
    compiling: list[Future[None]] = []
    with Workers(workers) as compilers, Workers(workers) as runners:
        for turn, (program, cells) in enumerate(queue):
            ahead = queue[len(compiling) : turn + workers + 1]
            compiling += [compilers.submit(later.compile) for later, _ in ahead]
            compiling[turn].result()
            work = [
                (cell, np.flatnonzero(wanted[cell]), traced)
                for cell, traced in zip(cells, grid.traced, strict=True)
            ]
            with serial_blas() if workers > 1 else contextlib.nullcontext():
                yield from _run_program(program, work, runners)
            program.release()


def _run_program(
    program: Program, work: list[tuple[int, np.ndarray, Traced]], runners: Workers
) -> Iterator[Chunk]:
    def run(cell: int, indices: np.ndarray, traced: Traced) -> tuple[Chunk, float]:
        began = time.perf_counter()
        outputs = program.run(indices, traced)
        return Chunk(cell, indices, outputs), time.perf_counter() - began

    devices = len(program.plan.devices)
    running: set[Future[tuple[Chunk, float]]] = set()
    for cell, indices, traced in work:
        # A loop can stop anywhere, so its chunks start short and follow the measured pace.
        length = program.size if program.plan.vectorize else 1
        while len(indices):
            if len(running) >= program.concurrency:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for chunk, seconds in (future.result() for future in finished):
                    if chunk.cell == cell and not program.plan.vectorize:
                        fits = _CHUNK_SECONDS * len(chunk.indices) / devices / max(seconds, 1e-6)
                        length = min(math.ceil(fits), 4 * length, program.size)
                    yield chunk
            running.add(runners.submit(run, cell, indices[: length * devices], traced))
            indices = indices[length * devices :]
    for future in running:
        yield future.result()[0]
