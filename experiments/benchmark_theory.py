"""Time the kappas against dense SVDs, and the diagnosis of a TAR of a million series.

With `--finite-sample`, time that prediction instead, against the study that it stands for.

`tar_kappas` scans 65 angles and then refines the extremes. The dense side gets the same 65 angles
and no refinement.
"""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import cpjax
import theory
from experiments.timing import benchmarking
from experiments.timing.benchmarking import median_seconds, timed

GRID_POINTS = 65
FINITE_SAMPLE_ROWS = 80


def draw(p: int) -> cpjax.CP:
    """The paper's coefficient of rank 3, for a `p x p x p` series."""
    with jax.enable_x64(True):
        return jax.device_get(cpjax.simulate.tar_coefficient(jax.random.key(0), (p, p, p), 3))


def dense_spectrum(B: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The least and the greatest eigenvalue of the spectrum at each angle."""
    values = [np.linalg.svdvals(np.eye(len(B)) - np.exp(1j * angle) * B) for angle in angles]
    return np.array(values)[:, [0, -1]].T ** -2.0


def compare_kappas(p: int) -> dict[str, float]:
    """Both timings, and how far apart the two spectra are."""
    coef = draw(p)
    ours = functools.partial(theory.tar_kappas, coef)
    first, later = timed(ours)[1], median_seconds(ours, 50)
    spectrum = theory.tar_spectrum(coef, points=GRID_POINTS)
    extremes, dense = timed(dense_spectrum, cpjax.core.matricize(coef, 3), spectrum.angles)
    return {
        "kappas_p": p,
        "kappas_first_call_seconds": first,
        "kappas_seconds": later,
        "dense_seconds": dense,
        "speedup": dense / later,
        "largest_relative_difference": np.abs(extremes / spectrum[1:] - 1).max(),
    }


def time_diagnosis(p: int) -> dict[str, float]:
    """Print the report, and time it with and without compiling."""
    diagnose = functools.partial(theory.diagnose, draw(p), 1000, target=0.5)
    report, first = timed(diagnose)
    print(report)
    later = median_seconds(diagnose, 3)
    return {"diagnose_p": p, "diagnose_first_call_seconds": first, "diagnose_seconds": later}


def time_finite_sample(p: int, replications: int) -> dict[str, float]:
    """Processor seconds of the prediction, and of a study of the default fit at the same `T`."""
    coef, T = draw(p), FINITE_SAMPLE_ROWS

    def replicate(key: jax.Array) -> dict[str, jax.Array]:
        data_key, fit_key = jax.random.split(key)
        fit = cpjax.core.fit_tar(fit_key, cpjax.simulate.tar(data_key, coef, T + 1), coef.rank)
        return {"error": cpjax.core.distance(fit.coef, coef)}

    def seconds(function: Callable[[], object]) -> float:
        start = time.process_time()
        function()
        return time.process_time() - start

    predict = functools.partial(theory.expected_tar_error, coef, T, finite_sample=True)
    first, later = seconds(predict), seconds(predict)
    study = functools.partial(cpjax.monte_carlo, replicate, progress=False)
    # A study compiles at every call, so one of a single replication measures that alone.
    whole, compiling = seconds(lambda: study(replications)), seconds(lambda: study(1))
    return {
        "prediction_first_call_seconds": first,
        "prediction_seconds": later,
        "study_seconds": whole,
        "study_compile_seconds": compiling,
        "share_with_compilation": first / whole,
        "share_without_compilation": later / (whole - compiling),
    }


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_theory.csv`, or `benchmark_finite_sample.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--finite-sample", action="store_true")
    args = parser.parse_args(arguments)
    small, large = (3, 3) if args.quick else (10, 100)
    if args.finite_sample:
        name, figures = "finite_sample", time_finite_sample(small, 50 if args.quick else 500)
    else:
        name, figures = "theory", compare_kappas(small) | time_diagnosis(large)
    table = pd.DataFrame(figures.items(), columns=["quantity", "value"])
    benchmarking.publish(table, f"benchmark_{name}", args)


if __name__ == "__main__":
    main()
