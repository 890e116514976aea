"""The time to reach gtotr's final loss on FRED: 220 x 179 on 220 x 112 x 3, rank 40, no ridge.

gtotr solves a system of side 4,480 by SVD in every sweep, so its 200 sweeps take hours. Unless
`--whole` is given, it is timed on its first sweeps, and its final loss comes from a run in which a
Cholesky solve stands in for that SVD. The two runs' losses are shown together where they overlap.
"""

import argparse
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
import scipy.linalg

import cpjax
from experiments.applications import fred_data
from experiments.timing import benchmarking, peers

_LSTSQ = np.linalg.lstsq


def cholesky_lstsq(a: np.ndarray, b: np.ndarray, rcond: None) -> tuple[Any, ...]:
    """`np.linalg.lstsq` for gtotr's normal equations."""
    try:
        return (scipy.linalg.cho_solve(scipy.linalg.cho_factor(a), b),)
    except np.linalg.LinAlgError:
        return _LSTSQ(a, b, rcond)


def run_gtotr(X: Any, Y: Any, rank: int, sweeps: int, svd: bool) -> dict[str, Any]:
    """A row of the table."""
    with mock.patch("numpy.linalg.lstsq", _LSTSQ if svd else cholesky_lstsq):
        fit = peers.gtotr(X, Y, rank, sweeps)
    loss = float(cpjax.core.objective(cpjax.CP(fit.weights, fit.factors), X, Y))
    method = "gtotr" if svd else "gtotr with Cholesky"
    return {"method": method, "sweeps": fit.sweeps, "loss": loss, "seconds": fit.seconds}


def reach(X: Any, Y: Any, rank: int, target: float, limit: int) -> dict[str, Any]:
    """The default fit, start included, cut off at the first sweep that reaches `target`."""

    def fit(max_sweeps: int) -> Any:
        key = jax.random.key(0)
        return cpjax.core.fit(key, X, Y, rank, intercept=False, max_sweeps=max_sweeps)

    sweeps = 250
    while (found := fit(sweeps)).loss > target and found.sweeps == sweeps < limit:
        sweeps = min(3 * sweeps, limit)
    if found.loss <= target:
        # The rival starts get 15 sweeps each, and a lower limit would change the winner.
        sweeps = max(int(np.argmax(found.history <= target)), 15)
    _, first = benchmarking.timed(fit, sweeps)
    found, seconds = benchmarking.timed(fit, sweeps)
    row = {"method": "cpjax", "sweeps": int(found.sweeps), "loss": float(found.loss)}
    return row | {"seconds": seconds, "compile_seconds": max(first - seconds, 0)}


def measure(X: np.ndarray, Y: np.ndarray, rank: int, args: argparse.Namespace) -> pd.DataFrame:
    """The runs, and each one's time over ours."""
    final = run_gtotr(X, Y, rank, peers.MAX_SWEEPS, svd=args.whole)
    rows = [final]
    if not args.whole:
        rows += [run_gtotr(X, Y, rank, args.timed_sweeps, svd) for svd in (False, True)]
        seconds = rows[-1]["seconds"] / rows[-1]["sweeps"] * final["sweeps"]
        rows.append(final | {"method": "gtotr, extrapolated", "seconds": seconds})
    ours = reach(X, Y, rank, final["loss"], args.max_sweeps)
    table = pd.DataFrame([*rows, ours])
    comparable = (table["loss"] == final["loss"]) & (ours["loss"] <= final["loss"])
    return table.assign(times_cpjax=(table["seconds"] / ours["seconds"]).where(comparable))


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_fred.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--whole", action="store_true", help="run gtotr unchanged to its end")
    parser.add_argument("--timed-sweeps", type=int, default=2)
    parser.add_argument("--max-sweeps", type=int, default=6000, help="cpjax's limit")
    args = parser.parse_args(arguments)
    if args.quick:
        X, Y = np.random.default_rng(0).normal(size=(2, 48, 3, 3))
    else:
        X, Y = (data.values[:220] for data in fred_data.load(args.data))
    with jax.enable_x64(True):
        benchmarking.publish(measure(X, Y, 2 if args.quick else 40, args), "benchmark_fred", args)


if __name__ == "__main__":
    main()
