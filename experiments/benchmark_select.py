"""The cost of the default `select` on FRED, in cold fits at rank 40.

A cold fit begins from the automatic start, and has a ridge of 300. Both use the 220 quarters to
2021. Each is timed twice: its first call also compiles. Use a quiet machine.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import cpjax
from experiments.applications import fred_data
from experiments.timing import benchmarking


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_select.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    args = parser.parse_args(arguments)
    if args.quick:
        X, Y = np.random.default_rng(0).normal(size=(2, 48, 3, 3))
    else:
        X, Y = (data.values[:220] for data in fred_data.load(args.data))
    calls: dict[str, Callable[[], object]] = {
        "fit": functools.partial(cpjax.fit, X, Y, 2 if args.quick else 40, ridge=300),
        "select": functools.partial(cpjax.select, X, Y, standardize=True, progress=False),
    }
    seconds = {name: [benchmarking.timed(f)[1] for _ in range(2)] for name, f in calls.items()}
    table = pd.DataFrame({"call": ["first", "later"], **seconds})
    table["cold_fits"] = table["select"] / table["fit"]
    benchmarking.publish(table, "benchmark_select", args)


if __name__ == "__main__":
    main()
