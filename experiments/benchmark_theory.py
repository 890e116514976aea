"""Time the kappas against dense SVDs, and the diagnosis of a TAR of a million series.

`tar_kappas` scans 65 angles and then refines the extremes. The dense side gets the same 65 angles
and no refinement. It is timed on an even subset of them, and its time is scaled up.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import cpjax
import theory

GRID_POINTS = 65


def draw(p: int) -> cpjax.CP:
    """The paper's coefficient of rank 3, for a `p x p x p` series."""
    with jax.enable_x64(True):
        return jax.device_get(cpjax.simulate.tar_coefficient(jax.random.key(0), (p, p, p), 3))


def seconds(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def compare_kappas(p: int, dense_points: int) -> dict[str, float]:
    """Both timings, and how far apart the two spectra are at the dense side's angles."""
    coef = draw(p)
    ours = functools.partial(theory.tar_kappas, coef)
    first, later = seconds(ours), seconds(ours, 50)
    spectrum, B = theory.tar_spectrum(coef, points=dense_points), cpjax.core.matricize(coef, 3)
    start = time.perf_counter()
    values = [np.linalg.svdvals(np.eye(len(B)) - np.exp(1j * x) * B) for x in spectrum.angles]
    dense = (time.perf_counter() - start) * GRID_POINTS / dense_points
    extremes = np.array(values)[:, [0, -1]].T ** -2.0
    return {
        "kappas_p": p,
        "kappas_first_call_seconds": first,
        "kappas_seconds": later,
        "dense_points_timed": dense_points,
        "dense_seconds": dense,
        "speedup": dense / later,
        "largest_relative_difference": np.abs(extremes / spectrum[1:] - 1).max(),
    }


def time_diagnosis(p: int) -> dict[str, float]:
    """Print the report, and time it with and without compiling."""
    diagnose = functools.partial(theory.diagnose, draw(p), 1000, target=0.5)
    first, later = seconds(lambda: print(diagnose())), seconds(diagnose, 3)
    return {"diagnose_p": p, "diagnose_first_call_seconds": first, "diagnose_seconds": later}


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_theory.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dense-points", type=int, default=9, help="angles to time, up to 65")
    parser.add_argument("--quick", action="store_true", help="a 3 x 3 x 3 series for both")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    small, large = (3, 3) if args.quick else (10, 100)
    table = pd.Series(
        compare_kappas(small, args.dense_points) | time_diagnosis(large), name="value"
    )
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "benchmark_theory.csv", index_label="quantity", float_format="%.4g")
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
