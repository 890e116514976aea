"""The peak memory of large autoregressions of rank 3, each in a new process.

One process simulates and fits 40 x 40 x 40 with T = 200. Another loads 36 x 32 x 28 with 640 rows
and fits three lags. `added` is what the fit, with its compilation, adds to the process's peak
before it, in multiples of the data.
"""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import cpjax
from experiments.timing import benchmarking

RANK = 3


def simulate(shape: tuple[int, ...], T: int, lags: int) -> tuple[cpjax.CP, np.ndarray]:
    """The truth and the series."""
    with jax.enable_x64(True):
        truth = cpjax.simulate.tar_coefficient(jax.random.key(0), shape, RANK, lags=lags)
        return jax.device_get(truth), np.asarray(cpjax.simulate.tar(jax.random.key(1), truth, T))


def fit(truth: cpjax.CP, Y: np.ndarray, lags: int, yardstick: bool) -> dict[str, object]:
    """The default fit, or the yardstick that starts from the truth."""
    found, seconds = benchmarking.timed(
        cpjax.fit_tar, Y, RANK, lags=lags, init=truth if yardstick else None
    )
    return {
        "series": " x ".join(map(str, Y.shape[1:])),
        "T": len(Y),
        "lags": lags,
        "start": "truth (yardstick)" if yardstick else "automatic",
        "error": cpjax.distance(found.coef, truth),
        "seconds_with_compilation": seconds,
        "data_mb": Y.nbytes / 1e6,
    }


def simulate_and_fit(shape: tuple[int, ...], T: int, yardstick: bool) -> dict[str, object]:
    """With one lag."""
    return fit(*simulate(shape, T, 1), 1, yardstick)


def load_and_fit(truth: cpjax.CP, file: Path, lags: int, yardstick: bool) -> dict[str, object]:
    """With no simulation before it, whose own peak would hide part of the fit's."""
    Y = np.load(file)
    before = benchmarking.peak_bytes()
    row = fit(truth, Y, lags, yardstick)
    return row | {"added": (benchmarking.peak_bytes() - before) / Y.nbytes}


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_large_tar.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    cube, box = (((3, 4), 49),) * 2 if args.quick else (((40, 40, 40), 200), ((36, 32, 28), 640))
    runs = [benchmarking.with_peak_memory(simulate_and_fit, *cube, y) for y in (False, True)]
    with tempfile.TemporaryDirectory() as folder:
        (truth, Y), file = simulate(box[0], box[1], lags=3), Path(folder, "series.npy")
        np.save(file, Y)
        runs += [
            benchmarking.with_peak_memory(load_and_fit, truth, file, 3, y) for y in (False, True)
        ]
    table = pd.DataFrame([row | {"peak_mb": peak} for row, peak in runs])
    benchmarking.publish(table, "benchmark_large_tar", args)


if __name__ == "__main__":
    main()
