"""The cost of choosing a model, beside an earlier release and beside a single fit.

Each call runs in a new process with no compilation cache, and is timed from before its imports.
The panels are cut to their training rows. Use a quiet machine.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from experiments.applications import fred_data, panel_protocol
from experiments.timing import benchmarking

SELECT = "cpjax.select(X.values, Y.values, standardize=True, progress=False)"
AUTO = "cpjax.auto_tar(Y, progress=False)"
# Our call, the call that it is set beside, and whether the release makes that one.
CASES = {
    "us_states": (AUTO, "cpjax.select_tar(Y, standardize=True, progress=False)", True),
    "beijing_air": (AUTO, "cpjax.fit_tar(Y.fillna(Y.mean('time')), 16, standardize=True)", False),
    "fred": (SELECT, SELECT, True),
}
PROGRAM = """
import json, pickle, sys, time, warnings
began = time.perf_counter()
import cpjax
warnings.simplefilter("ignore")
X, Y = pickle.load(open(sys.argv[1], "rb"))
{call}
seconds = time.perf_counter() - began
status = open("/proc/self/status").read() if sys.platform == "linux" else "VmHWM: nan"
print(json.dumps([seconds, float(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9]))
"""


def measure(call: str, data: Path, source: Path) -> tuple[float, float]:
    """The seconds and the peak GB of a process that imports cpjax from `source`."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", PROGRAM.format(call=call), str(data)]
    environment["PYTHONPATH"] = str(source)
    printed = subprocess.check_output(command, env=environment, cwd=source)
    seconds, peak = json.loads(printed.splitlines()[-1])
    return seconds, peak


def load(case: str, folder: Path, quick: bool) -> tuple[xr.DataArray, xr.DataArray]:
    """The case's `X` and `Y`."""
    if quick:
        Y = xr.DataArray(np.random.default_rng(0).normal(size=(24, 2)), dims=["time", "series"])
        return Y, Y
    if case == "fred":
        X, Y = fred_data.load(folder)
        return X[:220], Y[:220]
    Y = panel_protocol.training(panel_protocol.load(folder, [case])[case])
    return Y, Y


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_auto_<case>.csv` for each case."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--release", type=Path, required=True, help="the source of a release")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    args = parser.parse_args(arguments)
    here, release = Path(__file__).parents[1], args.release.resolve()
    if not (release / "cpjax" / "__init__.py").exists():
        parser.error(f"{release} has no cpjax/__init__.py: pass the folder of a release's source.")
    for case in args.cases:
        ours, other, released = CASES[case]
        with tempfile.TemporaryDirectory() as folder:
            data = Path(folder, "data.pickle")
            pd.to_pickle(load(case, args.data, args.quick), data)
            seconds, peak = measure(ours, data, here)
            beside, _ = measure(other, data, release if released else here)
        row = {"case": case, "seconds": seconds, "peak_gb": peak, "beside_seconds": beside}
        table = pd.DataFrame([row | {"ratio": seconds / beside}])
        benchmarking.publish(table, f"benchmark_auto_{case}", args)


if __name__ == "__main__":
    main()
