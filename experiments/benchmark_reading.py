"""`read_table` beside `pandas.read_csv`, on long and wide files of two sizes.

The long file has a date, two labels and a value in each row. The hourly one has a time stamp for
every ten rows, so far more dates to parse. The wide one has 24 months.
Times are processor seconds, the least of three runs. `growth` is over the file a tenth the size.
"""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from cpjax.data import read_table
from experiments.timing import benchmarking


def write_long(path: Path, rows: int) -> None:
    """Days by 50 stations by 20 gases."""
    days = pd.date_range("2000", periods=rows // 1000).strftime("%Y-%m-%d")
    labels = [days, [f"station {i}" for i in range(50)], [f"gas {i}" for i in range(20)]]
    index = pd.MultiIndex.from_product(labels, names=["date", "station", "gas"])
    pd.Series(_values(rows), index, name="value").to_csv(path)


def write_hourly(path: Path, rows: int) -> None:
    """Hours by 10 stations."""
    hours = pd.date_range("2000", periods=rows // 10, freq="h").astype(str)
    labels = [hours, [f"station {i}" for i in range(10)]]
    index = pd.MultiIndex.from_product(labels, names=["date", "station"])
    pd.Series(_values(rows), index, name="value").to_csv(path)


def write_wide(path: Path, columns: int) -> None:
    """Months by series."""
    months = pd.period_range("2000", periods=24, freq="M")
    rows = zip(months, _values(len(months), columns).tolist(), strict=True)
    lines = [",".join(map(str, [month, *values])) for month, values in rows]
    path.write_text("\n".join([",".join(["date", *(f"s{i}" for i in range(columns))]), *lines]))


def least_seconds(function: Callable[[], object]) -> float:
    """The processor time of the fastest of three calls."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        function()
        seconds.append(time.process_time() - began)
    return min(seconds)


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_reading.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    layouts = {
        "long": (write_long, 20_000 if args.quick else 1_000_000, ["station", "gas"]),
        "hourly": (write_hourly, 2_000 if args.quick else 1_000_000, ["station"]),
        "wide": (write_wide, 640 if args.quick else 64_000, []),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for layout, (write, largest, modes) in layouts.items():
            for size in (largest // 10, largest):
                write(path, size)
                ours = least_seconds(functools.partial(read_table, path, modes=modes))
                theirs = least_seconds(functools.partial(pd.read_csv, path))
                rows.append({"layout": layout, "size": size, "read_table": ours, "pandas": theirs})
    table = pd.DataFrame(rows)
    table["ratio"] = table["read_table"] / table["pandas"]
    table["growth"] = table["read_table"] / table.groupby("layout")["read_table"].shift()
    benchmarking.publish(table, "benchmark_reading", args)


def _values(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(50, 10, shape).round(4)


if __name__ == "__main__":
    main()
