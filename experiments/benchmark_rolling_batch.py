"""FRED's 40 rolling refits for 2010 to 2019, as one batch and as a loop: rank 10, ridge 300.

The loop runs in float64, and the batch in both precisions.

Each refit masks the quarter that it forecasts and all later ones, and finds its own start. The
error is the mean norm of the forecast errors. The two paths are compared, not the model: its
settings are fixed, and the series are standardised over the whole sample.
"""

import time
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from cpjax import core
from experiments.applications import fred_data
from experiments.timing import benchmarking

RIDGE = 300.0
CASES = (("loop", "float64"), ("batch", "float64"), ("batch", "float32"))


def measure(
    X: np.ndarray, Y: np.ndarray, rank: int, origins: int, cases: Sequence[tuple[str, str]]
) -> pd.DataFrame:
    """A row for each path and precision."""

    def refit(origin: Array, X: Array, Y: Array) -> tuple[Array, Array]:
        rows = jnp.arange(len(Y)) < origin
        fit = core.fit(jax.random.key(0), X, Y, rank, ridge=RIDGE, rows=rows)
        forecast = fit.intercept + core.predict(fit.coef, X[origin][None])[0]
        return jnp.linalg.norm(Y[origin] - forecast), fit.status

    paths = {
        "loop": lambda each, X, Y: jax.lax.map(lambda origin: refit(origin, X, Y), each),
        "batch": jax.vmap(refit, (0, None, None)),
    }
    each, rows = np.arange(len(Y) - origins, len(Y), dtype=np.int32), []
    for name, dtype in cases:
        arguments = each, X.astype(dtype), Y.astype(dtype)
        with jax.enable_x64(dtype == "float64"):
            compiled = jax.jit(paths[name]).lower(*arguments).compile()
            began = time.process_time()
            errors, status = jax.device_get(compiled(*arguments))
        rows.append((name, dtype, errors.mean(), np.mean(status == 0), time.process_time() - began))
    table = pd.DataFrame(rows, columns=["path", "dtype", "error", "converged", "processor_seconds"])
    return table.assign(error_over_loop=table["error"] / table["error"][0])


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_rolling_batch.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    args = parser.parse_args(arguments)
    if args.quick:
        X, Y = np.random.default_rng(0).normal(size=(2, 48, 3, 3))
    else:
        X, Y = (data.sel(time=slice(None, "2019")).values for data in fred_data.load(args.data))
    table = measure(X, Y, *((2, 4, CASES[::2]) if args.quick else (10, 40, CASES)))
    benchmarking.publish(table, "benchmark_rolling_batch", args)


if __name__ == "__main__":
    main()
