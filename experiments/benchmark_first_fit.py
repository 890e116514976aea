"""A first fit in a new process, import and compilation included, beside gtotr's.

Each process loads one sample of DGP 2 (p = 10, R = 3, T = 120) and fits it once. The last method
reads the program from a persistent compilation cache that an earlier process filled.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.simulation.designs import QUICK, Design
from experiments.timing import benchmarking

CPJAX = "import cpjax; cpjax.fit(X, Y, rank)"
GTOTR = "from experiments.timing.peers import gtotr; gtotr(X, Y, rank)"


def process_seconds(fit: str, sample: Path, cache: Path | None = None) -> float:
    """The wall-clock time of a Python process that runs `fit`."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    if cache is not None:
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    load = "import sys, numpy; X, Y, rank = numpy.load(sys.argv[1]).values(); rank = int(rank)"
    command = [sys.executable, "-c", f"{load}; {fit}", str(sample)]
    root = Path(__file__).parents[1]
    return benchmarking.timed(subprocess.run, command, check=True, env=environment, cwd=root)[1]


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_first_fit.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    design, T, count = (QUICK, 48, 1) if args.quick else (Design(10, 3), 120, 5)
    _, Xs, Ys = benchmarking.samples(design, T, [2] * count)
    times = []
    with tempfile.TemporaryDirectory() as folder:
        sample, cache = Path(folder, "sample.npz"), Path(folder, "cache")
        for X, Y in zip(Xs, Ys, strict=True):
            np.savez(sample, X, Y, design.rank)
            if not cache.exists():
                process_seconds(CPJAX, sample, cache)
            runs = {"gtotr": (GTOTR, None), "cpjax": (CPJAX, None), "cpjax, cached": (CPJAX, cache)}
            times.append({name: process_seconds(f, sample, c) for name, (f, c) in runs.items()})
    seconds = pd.DataFrame(times).mean()
    table = pd.DataFrame({"processes": count, "seconds": seconds})
    table = table.assign(times_gtotr=seconds / seconds["gtotr"]).rename_axis("method")
    benchmarking.publish(table.reset_index(), "benchmark_first_fit", args)


if __name__ == "__main__":
    main()
