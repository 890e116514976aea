"""The cost of a sweep beside its floor, and how time and memory grow with the problem.

The floor is four NumPy products of the T x p^3 data with a p^3 x R matrix. A sweep's time is the
mean over the solver's first 20 from a random start, with their Gauss-Newton steps and losses. A
lone sweep is one call of `cpjax.core.sweep`, which has to lay out the data for itself.

Memory is XLA's account of the default fit: its arguments, results and working space. For
`fit_many` it is the peak of a new process, and the time is per sweep of every replication. Use a
quiet machine.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import cpjax
from cpjax import core, simulate
from experiments.timing import benchmarking
from experiments.timing.benchmarking import median_seconds

RANK, SWEEPS = 3, 20


def problem(response: tuple[int, ...], predictor: tuple[int, ...], T: int) -> tuple[Any, ...]:
    """A coefficient with a clear signal, and DGP 1's data."""
    keys = jax.random.split(jax.random.key(0), 3)
    coef = simulate.coefficient(keys[0], response + predictor, RANK)
    coef = coef._replace(weights=30 * coef.weights)
    return coef, *simulate.regression(
        keys[1], coef, simulate.ar_coefficients(keys[2], predictor), T
    )


def sweep_seconds(coef: cpjax.CP, X: Any, Y: Any, repeats: int) -> float:
    """The solver's time per sweep."""
    start = simulate.coefficient(jax.random.key(1), coef.shape, RANK)
    solve = functools.partial(core.solve, start, X, Y, tol=0.0, max_sweeps=SWEEPS)
    sweeps = int(solve().sweeps)
    return median_seconds(solve, repeats) / sweeps


def against_floor(shape: tuple[int, ...], T: int, repeats: int) -> dict[str, Any]:
    """The clocks, read in turns."""
    coef, X, Y = problem(shape, shape, T)
    x, y = (np.array(data).reshape(T, -1) for data in (X, Y))
    loadings = np.array(core.khatri_rao(coef.factors[: len(shape)]))

    def floor_seconds() -> float:
        seconds = median_seconds(lambda: [data @ loadings for data in (x, y, x, y)], 10 * repeats)
        time.sleep(0.3)  # BLAS's threads spin for a while, and would slow the next clock.
        return seconds

    rounds = [
        (
            floor_seconds(),
            sweep_seconds(coef, X, Y, repeats),
            median_seconds(lambda: core.sweep(coef, X, Y), 10 * repeats),
        )
        for _ in range(5)
    ]
    floor, sweep, lone = 1e3 * np.median(rounds, axis=0)
    times = {"floor_ms": floor, "sweep_ms": sweep, "lone_sweep_ms": lone}
    return {"p": shape[0], "T": T, **times, "ratio": sweep / floor, "lone_ratio": lone / floor}


def one_fit(response: tuple[int, ...], shape: tuple[int, ...], T: int, repeats: int) -> Any:
    """Milliseconds per sweep, and the megabytes of a whole default fit."""
    coef, X, Y = problem(response, shape, T)
    fit = jax.jit(core.fit, static_argnums=3).lower(jax.random.key(0), X, Y, RANK).compile()
    usage: Any = fit.memory_analysis()
    size = usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes
    return 1e3 * sweep_seconds(coef, X, Y, repeats), size / 1e6


def many_fits(shape: tuple[int, ...], T: int, count: int) -> float:
    """Milliseconds per sweep of `count` replications, the start's share included."""
    with jax.enable_x64(True):
        _, X, Y = jax.device_get(problem(shape, shape, T))
    Xs, Ys = np.repeat(X[None], count, axis=0), np.repeat(Y[None], count, axis=0)
    sweeps = cpjax.fit(X, Y, RANK).sweeps
    return 1e3 * median_seconds(lambda: cpjax.fit_many(Xs, Ys, RANK), 3) / sweeps


def growth(shape: tuple[int, ...], T: int, repeats: int) -> pd.DataFrame:
    """What ten times the rows, the responses and the replications cost."""
    base = one_fit(shape, shape, T, repeats)
    pairs = {
        "T": (base, one_fit(shape, shape, 10 * T, repeats)),
        "p_y": (base, one_fit((10 * shape[0], *shape[1:]), shape, T, repeats)),
        "replications": [benchmarking.with_peak_memory(many_fits, shape, T, n) for n in (20, 200)],
    }
    columns = ["ten_times", "ms", "mb", "ms_after", "mb_after"]
    table = pd.DataFrame([[name, *a, *b] for name, (a, b) in pairs.items()], columns=columns)
    return table.assign(
        time_ratio=table["ms_after"] / table["ms"], memory_ratio=table["mb_after"] / table["mb"]
    )


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_sweep.csv` and, unless quick, `benchmark_growth.csv`."""
    args = benchmarking.parser(__doc__).parse_args(arguments)
    cells = [((3, 3), 48)] if args.quick else [((p,) * 3, T) for p in (10, 15) for T in (80, 120)]
    with jax.enable_x64(True):
        table = pd.DataFrame(against_floor(shape, T, 1 if args.quick else 5) for shape, T in cells)
        benchmarking.publish(table, "benchmark_sweep", args)
        if not args.quick:
            benchmarking.publish(growth((10, 10, 10), 120, 25), "benchmark_growth", args)


if __name__ == "__main__":
    main()
