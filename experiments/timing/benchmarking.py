"""What the benchmarks share: their command line, data, clocks and tables."""

import argparse
import functools
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from cpjax import CP
from experiments.simulation.designs import Design

RESULTS = Path(__file__).parents[1] / "results"


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of every benchmark."""
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("--quick", action="store_true", help="a tiny design, only to see it run")
    found.add_argument("--out", type=Path, help="the folder for the table")
    return found


def publish(table: pd.DataFrame, name: str, args: argparse.Namespace) -> None:
    """Print and save a table. A quick run never replaces the committed one."""
    folder = args.out or (RESULTS.parents[2] / "output" / "quick" if args.quick else RESULTS)
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.5g")
    print(table.to_string(index=False, float_format="{:.5g}".format))


def samples(design: Design, T: int, dgps: list[int]) -> tuple[CP, np.ndarray, np.ndarray]:
    """The truth, `X` and `Y` in float64, with one replication for each entry of `dgps`."""
    with jax.enable_x64(True):
        draws = [_draw(design, i, dgp, T) for i, dgp in enumerate(dgps)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *draws)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's finished result, and its wall-clock seconds."""
    began = time.perf_counter()
    found = jax.block_until_ready(function(*arguments, **options))
    return found, time.perf_counter() - began


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    """The median time of a call."""
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A call's result in a new process, and its largest resident set in MB, JAX included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_memory, function, *arguments).result()


def _measure_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    # A program read from the cache would spare some runs the compiler's memory.
    jax.config.update("jax_enable_compilation_cache", False)
    return function(*arguments), peak_bytes() / 1e6


def peak_bytes() -> int:
    """The largest resident set of this process so far."""
    if sys.platform == "darwin":
        import resource  # Windows has no such module.

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    # On Linux, `ru_maxrss` begins at the size of the parent process.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


@functools.partial(jax.jit, static_argnums=(0, 3))
def _draw(design: Design, index: Any, dgp: Any, T: int) -> Any:
    level = next(iter(design.levels), None)
    return design.draw(jax.random.fold_in(jax.random.key(0), index), dgp, level, T)[:3]
