"""Peak memory of a Monte Carlo at 500 and at 5,000 replications, each in a new process.

The replication is study 1's, on DGP 2. The peak is the process's largest resident set, and
includes JAX itself and compilation. Needs Linux or macOS.
"""

import pandas as pd

from experiments.simulation.designs import QUICK, Design, fit_errors
from experiments.simulation.runner import Runner
from experiments.timing import benchmarking


def run_study(design: Design, T: int, replications: int) -> None:
    """One cell of study 1."""
    Runner(replications).run(fit_errors, design, [2], [T])


def main(arguments: list[str] | None = None) -> None:
    """Write `peak_memory.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--replications", type=int, nargs="+", default=[500, 5000])
    args = parser.parse_args(arguments)
    design, T = (QUICK, 48) if args.quick else (Design(10, 3), 80)
    peaks = [benchmarking.with_peak_memory(run_study, design, T, n)[1] for n in args.replications]
    table = pd.DataFrame(
        {"p": design.p, "R": design.rank, "T": T, "replications": args.replications}
    )
    table = table.assign(peak_mb=peaks, ratio=[peak / peaks[0] for peak in peaks])
    benchmarking.publish(table, "peak_memory", args)


if __name__ == "__main__":
    main()
