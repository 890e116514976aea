"""Coverage of 95% intervals, size and power of the whiteness test, and peak memory.

Every replication draws a coefficient of rank 2 as the paper does, and uses the default fit. The
noise has correlation `0.5^|i - j|` along every mode. A replication's coverage is the share of its
intervals that hold the truth. A fit that inference refuses is counted, and has no intervals.
"""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import trange

import cpjax
from cpjax import CP, core, inference, simulate
from experiments.timing.benchmarking import peak_bytes

Shape = tuple[int, ...]
RANK, HORIZON = 2, 5


@functools.partial(jax.jit, static_argnames=("shape", "T", "lags"))
def _draw(seed: int, shape: Shape, T: int, lags: int) -> tuple[CP, jax.Array | None, jax.Array]:
    coef_key, ar_key, data_key = jax.random.split(jax.random.key(seed), 3)
    coef = simulate.tar_coefficient(coef_key, shape, RANK, lags=max(lags, 1))
    noise_cov = tuple(0.5 ** np.abs(np.subtract.outer(range(d), range(d))) for d in shape)
    if lags:
        return coef, None, simulate.tar(data_key, coef, T, noise_cov=noise_cov)
    ar = simulate.ar_coefficients(ar_key, shape)
    return coef, *simulate.regression(data_key, coef, ar, T, noise_cov=noise_cov)


_match = jax.jit(core.match_components)


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's results as NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(function(*arguments))


def share_inside(truth: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The share of entries within their limits."""
    return float(np.mean((lower <= truth) & (truth <= upper)))


def parameter_coverage(fit: cpjax.Fit, coef: CP, robust: bool = False) -> dict[str, float]:
    """The coverage of the weights, the loadings and one interaction heatmap."""
    truth, last = in_float64(_match, coef, fit.coef), len(coef.shape) - 1
    lower, upper = inference.confidence_intervals(fit, robust=robust)
    table = inference.interaction_interval(fit, 0, last, robust=robust)
    heatmap = np.outer(truth.factors[0][:, 0], truth.factors[last][:, 0])
    found = {
        "weights": share_inside(truth.weights, lower.weights, upper.weights),
        "loadings": share_inside(*(np.vstack(x.factors) for x in (truth, lower, upper))),
        "interaction": share_inside(heatmap, table.lower.to_numpy(), table.upper.to_numpy()),
    }
    return {name + ", robust" * robust: share for name, share in found.items()}


def regression(seed: int, shape: Shape, T: int) -> dict[str, float]:
    """DGP 1."""
    coef, X, Y = in_float64(_draw, seed, shape, T, 0)
    return parameter_coverage(cpjax.fit(X, Y, RANK), coef)


def heteroskedastic(seed: int, shape: Shape, T: int) -> dict[str, float]:
    """DGP 1, with each row's noise scaled by the size of its signal."""
    coef, X, Y = in_float64(_draw, seed, shape, T, 0)
    signal = np.tensordot(X.reshape(T, -1), core.matricize(coef, len(shape)), (1, 1))
    size = np.linalg.norm(signal, axis=1, keepdims=True)
    rows = signal + (Y.reshape(T, -1) - signal) * size / np.sqrt(np.mean(size**2))
    fit = cpjax.fit(X, rows.reshape(Y.shape), RANK)
    return parameter_coverage(fit, coef) | parameter_coverage(fit, coef, robust=True)


def autoregression(seed: int, shape: Shape, T: int) -> dict[str, float]:
    """DGP 2, with forecasts of the rows that follow the sample."""
    coef, _, Y = in_float64(_draw, seed, shape, T + 1 + HORIZON, 1)
    fit = cpjax.fit_tar(Y[:-HORIZON], RANK)
    limits = list(zip(Y[-HORIZON:], *inference.forecast_interval(fit, HORIZON), strict=True))
    forecasts = {f"forecast, step {h}": share_inside(*limits[h - 1]) for h in (1, 2, HORIZON)}
    return parameter_coverage(fit, coef) | forecasts


def rejection(seed: int, shape: Shape, T: int, lags: int) -> dict[str, float]:
    """Whether a TAR(1) fitted to a TAR(`lags`) is rejected at 5%."""
    fit = cpjax.fit_tar(in_float64(_draw, seed, shape, T + 1, lags)[2], RANK)
    return {"rejected": inference.whiteness_test(fit, draws=99, seed=seed).pvalue <= 0.05}


def repeat(
    design: str, replicate: Callable[..., dict[str, float]], count: int, shape: Shape, T: int
) -> pd.DataFrame:
    """Each quantity's mean over the replications, with its Monte Carlo standard error."""
    rows = []
    for seed in trange(count, desc=f"{design}, T={T}", disable=None):
        try:
            rows.append(replicate(seed, shape, T))
        except ValueError as refusal:
            print(f"{design}, T={T}, replication {seed}: {refusal}", file=sys.stderr)
    runs = pd.DataFrame(rows, dtype=float)
    facts = {"design": design, "shape": "x".join(map(str, shape)), "T": T, "quantity": runs.columns}
    counts = {"replications": count, "refused": count - len(runs)}
    return pd.DataFrame(facts | {"share": runs.mean(), "mcse": runs.sem()} | counts)


def peak_memory(shape: Shape, T: int, draws: int) -> pd.DataFrame:
    """The peak resident memory of this process after each step, so it must run first."""
    fit = cpjax.fit_tar(in_float64(_draw, 0, shape, T, 1)[2], RANK)
    cell = (0,) * len(shape)
    steps: dict[str, Callable[[], object]] = {
        "fit and summary": fit.summary,
        "standard errors": lambda: inference.standard_errors(fit, robust=True),
        "interaction": lambda: inference.interaction_interval(fit, 0, 1),
        "noise covariance": lambda: inference.noise_covariance(fit, "modewise"),
        "forecast interval": lambda: inference.forecast_interval(fit, 10),
        "paths": lambda: inference.simulate_paths(fit, 10),
        "impulse response": lambda: inference.impulse_response(fit, cell, generalized=True),
        "variance decomposition": lambda: inference.variance_decomposition(fit, 0),
        "bootstrap bands": lambda: inference.bootstrap(fit, draws).impulse_response(cell),
        "whiteness test": lambda: inference.whiteness_test(fit, draws=19),
    }
    peaks = []
    for step in steps.values():
        step()
        peaks.append(peak_bytes() / 1e9)
    return pd.DataFrame({"after": list(steps), "peak_gb": peaks})


def main(arguments: list[str] | None = None) -> None:
    """Write `inference_memory.csv`, `coverage.csv` and `whiteness.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["inference_memory", "coverage", "whiteness"]
    parser.add_argument("--only", choices=parts, help="write just this table")
    parser.add_argument("--replications", type=int, default=500, help="doubled for the size")
    parser.add_argument("--quick", action="store_true", help="a few replications of a small TAR")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    count, designs = args.replications, [autoregression, regression, heteroskedastic]
    wide: tuple[Shape, int]
    large: tuple[Shape, int]
    small: list[tuple[Shape, int]]
    small, wide, large = [((4, 4, 4), 400), ((4, 4, 4), 100)], ((5, 5, 5), 100), ((20, 20, 20), 200)
    if args.quick:
        count, designs, wide = 3, designs[:1], ((3, 4), 48)
        small, large = [wide], wide
    tables: dict[str, Callable[[], pd.DataFrame]] = {
        "inference_memory": lambda: peak_memory(large[0], large[1], 20 if args.quick else 200),
        "coverage": lambda: pd.concat(
            repeat(design.__name__, design, count, *size) for design in designs for size in small
        ),
        "whiteness": lambda: pd.concat(
            repeat(name, functools.partial(rejection, lags=lags), total, *wide)
            for name, lags, total in [("correct", 1, 2 * count), ("omitted lag", 2, count)]
        ),
    }
    args.out.mkdir(parents=True, exist_ok=True)
    for name in [args.only] if args.only else parts:
        with warnings.catch_warnings(action="ignore", category=cpjax.FitWarning):
            table = tables[name]()
        table.to_csv(args.out / f"{name}.csv", index=False, float_format="%.4g")
        print(table.to_string(index=False, float_format="%.3f"), flush=True)


if __name__ == "__main__":
    main()
