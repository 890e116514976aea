"""Time per fit, error and share recovered: `fit_many` beside gtotr and TensorLy.

Replications alternate between the paper's two DGPs, and the peers fit the first few. Everyone
gets all the cores: a peer runs one process on each, and is charged its summed time over their
number, so idle time is not held against it. A fit is recovered if its error is within 1.2 times
that of the yardstick, cpjax's solver started from the truth. Use a quiet machine.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import cpjax
from experiments.simulation.designs import QUICK, RECOVERY_MARGIN, Design
from experiments.timing import benchmarking, peers

CELLS = [(Design(5, 3), 80), (Design(10, 3), 120), (Design(15, 4), 120)]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_peer(peer: Any, Xs: np.ndarray, Ys: np.ndarray, rank: int) -> list[peers.PeerFit]:
    """One single-threaded process per core."""
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, one_thread), ProcessPoolExecutor(CORES, context) as pool:
        return list(pool.map(peer, Xs, Ys, [rank] * len(Xs)))


def measure(design: Design, T: int, count: int, peer_count: int) -> pd.DataFrame:
    """A row for each method."""
    truths, Xs, Ys = benchmarking.samples(design, T, [1 + i % 2 for i in range(count)])
    _, first = benchmarking.timed(cpjax.fit, Xs[0], Ys[0], design.rank)
    _, second = benchmarking.timed(cpjax.fit, Xs[0], Ys[0], design.rank)
    fits, seconds = benchmarking.timed(cpjax.fit_many, Xs, Ys, design.rank)

    def errors(coefs: list[cpjax.CP]) -> np.ndarray:
        truth = (jax.tree.map(lambda x, i=i: x[i], truths) for i in range(count))
        return np.array([cpjax.distance(a, b) for a, b in zip(coefs, truth, strict=False)])

    yardstick = errors([fit.coef for fit in cpjax.fit_many(Xs, Ys, design.rank, init=truths)])

    def row(method: str, coefs: list[cpjax.CP], per_fit: float, compiling: float) -> dict[str, Any]:
        found = errors(coefs)
        return {"p": design.p, "R": design.rank, "T": T, "method": method, "fits": len(found)} | {
            "seconds_per_fit": per_fit,
            "times_cpjax": per_fit / (seconds / count),
            "compile_seconds": compiling,
            "error_median": np.median(found),
            "yardstick_median": np.median(yardstick[: len(found)]),
            "recovered": np.mean(found <= RECOVERY_MARGIN * yardstick[: len(found)]),
        }

    rows = [row("cpjax", [fit.coef for fit in fits], seconds / count, first - second)]
    # TensorLy forms the whole design matrix, and takes about a minute for one fit at p = 10.
    for peer in [peers.gtotr, peers.tensorly] if design.p <= 5 else [peers.gtotr]:
        found = run_peer(peer, Xs[:peer_count], Ys[:peer_count], design.rank)
        coefs = [cpjax.CP(fit.weights, fit.factors) for fit in found]
        rows.append(
            row(peer.__name__, coefs, float(np.mean([f.seconds for f in found])) / CORES, 0)
        )
    return pd.DataFrame(rows)


def main(arguments: list[str] | None = None) -> None:
    """Write `benchmark_peers.csv`."""
    parser = benchmarking.parser(__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--peer-replications", type=int, default=20)
    args = parser.parse_args(arguments)
    if args.quick:
        table = measure(QUICK, 48, 4, 2)
    else:
        jax.config.update("jax_enable_compilation_cache", False)
        table = pd.concat(
            measure(*cell, args.replications, args.peer_replications) for cell in CELLS
        )
    benchmarking.publish(table, "benchmark_peers", args)


if __name__ == "__main__":
    main()
