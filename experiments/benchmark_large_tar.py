"""The peak memory of simulating and fitting a TAR on 40 x 40 x 40, with T = 200 and R = 3."""

from typing import Any

import jax
import numpy as np
import pandas as pd

import cpjax
from experiments.timing import benchmarking


def simulate_and_fit(shape: tuple[int, ...], T: int, rank: int, yardstick: bool) -> dict[str, Any]:
    """The default fit, or the yardstick that starts from the truth."""
    with jax.enable_x64(True):
        truth = jax.device_get(cpjax.simulate.tar_coefficient(jax.random.key(0), shape, rank))
        Y = np.asarray(cpjax.simulate.tar(jax.random.key(1), truth, T))
    fit, seconds = benchmarking.timed(cpjax.fit_tar, Y, rank, init=truth if yardstick else None)
    return {
        "start": "truth (yardstick)" if yardstick else "automatic",
        "error": cpjax.distance(fit.coef, truth),
        "seconds_with_compilation": seconds,
        "dense_coefficient_mb": 8e-6 * Y[0].size ** 2,
    }


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_large_tar.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    size = ((3, 4), 49, 2) if args.quick else ((40, 40, 40), 200, 3)
    runs = [benchmarking.with_peak_memory(simulate_and_fit, *size, y) for y in (False, True)]
    table = pd.DataFrame([row | {"peak_mb": peak} for row, peak in runs])
    benchmarking.publish(table, "benchmark_large_tar", args)


if __name__ == "__main__":
    main()
