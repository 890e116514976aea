"""Peak memory of a Monte Carlo at 500 and at 5,000 replications, each in a new process.

The replication is study 1's, on DGP 2. The peak is the process's largest resident set, and
includes JAX itself and compilation. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import pandas as pd

from experiments.designs import QUICK, Design, Runner, fit_errors
from experiments.studies import RESULTS


def peak_megabytes(design: Design, T: int, replications: int) -> float:
    """Run the study in this process, and return the process's peak."""
    # A program read from the cache would spare only the second run the compiler's memory.
    jax.config.update("jax_enable_compilation_cache", False)
    Runner(replications).run(fit_errors, design, [2], [T])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main(arguments: list[str] | None = None) -> None:
    """Write `peak_memory.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--quick", action="store_true", help="a tiny design")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args(arguments)
    design, T = (QUICK, 48) if args.quick else (Design(10, 3), 80)
    table = pd.DataFrame(
        {"p": design.p, "R": design.rank, "T": T, "replications": args.replications}
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        peaks = [pool.submit(peak_megabytes, design, T, n).result() for n in args.replications]
    table = table.assign(peak_mb=peaks, ratio=[peak / peaks[0] for peak in peaks])
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "peak_memory.csv", index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
