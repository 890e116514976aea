"""Study 3: time to convergence of sparse CP, Tucker and the Lasso, with compile time apart.

The autoregression with T = 100, s = 4, R in {2, 3, 4} and p from 5 to 8. Every method fits the
same samples, one at a time, and its time includes its start. Tucker is timed from its own start
and from the CP fit. The Lasso has the universal penalty sqrt(2 log(q_x) / T), with no time spent
on tuning; where it reaches `--lasso-steps`, its time is a lower bound. Use a quiet machine.
"""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure
from tqdm import tqdm

from cpjax import CP, Status, core, plot
from cpjax.baselines import pure
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, Design
from experiments.timing.benchmarking import timed

T = 100
Method = Callable[[Array, Array, Array, Any], Any]


def methods(design: Design, lasso_steps: int) -> dict[str, Method]:
    """Each method as a function of a key, the data and the CP fit's coefficient."""
    ranks = (design.rank,) * 2 * design.order
    penalty = math.sqrt(2 * math.log(design.p**design.order) / T)

    def cp(key: Array, X: Array, Y: Array, _: Any) -> Any:
        return core.fit(key, X, Y, design.rank, sparsity=design.levels[0], intercept=False)

    def lasso(method: Any) -> Method:
        options = {"method": method, "intercept": False, "tol": 0.01, "max_steps": lasso_steps}
        return lambda key, X, Y, _: pure.lasso(X, Y, penalty, **options)

    return {
        "Sparse CP": cp,
        "Tucker": lambda key, X, Y, _: pure.tucker(X, Y, ranks, intercept=False),
        "Tucker from CP": lambda key, X, Y, cp: pure.tucker(X, Y, ranks, init=cp, intercept=False),
        "Lasso, ISTA": lasso("ista"),
        "Lasso, FISTA": lasso("fista"),
    }


def compiled(function: Method, *arguments: Any) -> Any:
    """Trace and compile ahead of the first call."""
    return jax.jit(function).lower(*arguments).compile()


def outcome(fit: Any, truth: CP) -> dict[str, Any]:
    """The error of a fit of any kind, its iterations, and whether it converged."""
    error = np.linalg.norm(fit.coef.to_dense() - truth.to_dense())
    if isinstance(fit.coef, CP):
        return {"error": error, "steps": int(fit.sweeps), "stopped": fit.status != Status.CONVERGED}
    return {"error": error, "steps": int(fit.steps), "stopped": not fit.converged}


def measure_design(design: Design, args: argparse.Namespace) -> list[dict[str, Any]]:
    """One record for each method and replication."""
    draw_sample = jax.jit(functools.partial(design.draw, dgp=2, s=design.levels[0], length=T))
    programs: dict[str, tuple[Any, float]] = {}
    records, functions = [], methods(design, args.lasso_steps)
    for i in tqdm(range(studies.runner(args).replications), desc=str(design)):
        truth, X, Y, key = jax.block_until_ready(
            draw_sample(jax.random.fold_in(jax.random.key(args.seed), i))
        )
        start, start_seconds = None, 0.0
        for name, function in functions.items():
            if name not in programs:
                programs[name] = timed(compiled, function, key, X, Y, start)
                timed(programs[name][0], key, 0 * X, 0 * Y, start)  # A first call has extra costs.
            fit, seconds = timed(programs[name][0], key, X, Y, start)
            if name == "Sparse CP":
                start, start_seconds = fit.coef, seconds
            records.append(
                {"p": design.p, "R": design.rank, "method": name, "compile": programs[name][1]}
                | {"seconds": seconds + start_seconds * (name == "Tucker from CP")}
                | outcome(*jax.device_get((fit, truth)))
            )
    return records


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """Time every design."""
    designs = [Design(p, rank, (4,)) for rank in args.R for p in args.p]
    if args.quick:
        designs = [Design(QUICK.p, QUICK.rank, (2,), order=QUICK.order)]
    else:
        jax.config.update("jax_enable_compilation_cache", False)
    with jax.enable_x64(True):
        records = pd.DataFrame([one for design in designs for one in measure_design(design, args)])
    return records.groupby(["R", "p", "method"], sort=False, as_index=False).agg(
        replications=("seconds", "size"),
        seconds_mean=("seconds", "mean"),
        seconds_mcse=("seconds", "sem"),
        seconds_median=("seconds", "median"),
        compile_seconds=("compile", "first"),
        steps_median=("steps", "median"),
        error_median=("error", "median"),
        unconverged=("stopped", "sum"),
        failed=("error", lambda errors: (~np.isfinite(errors)).sum()),
    )


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A panel for each rank."""
    figure, ranks = Figure(figsize=(10, 4.2)), table.groupby("R")
    axes = figure.subplots(1, len(ranks), sharey=True, squeeze=False)[0]
    ring: dict[str, Any] = {
        "marker": "o",
        "markersize": 10,
        "fillstyle": "none",
        "linestyle": "none",
    }
    for ax, (rank, cells) in zip(axes, ranks, strict=True):
        measured = studies.curves(cells, ["method", "p"], {"Mean": "seconds_mean"})
        plot.study(measured, x="p", legend=False, ax=ax).set_title(f"R = {rank}")
        stopped = cells[cells["unconverged"] > 0]
        ax.plot(stopped["p"], stopped["seconds_mean"], color="0.25", **ring)
    axes[0].set_ylabel("Mean seconds per fit, compilation apart")
    studies.log_axis(axes[0].yaxis)
    studies.legend(figure, {"Some fits hit the step limit": ring}, columns=3)
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `study3_timing.csv` and its figure. Times are never taken from a checkpoint."""
    parser = studies.parser(__doc__, replications=20, batched=False)
    parser.add_argument("--p", type=int, nargs="+", default=[5, 6, 7, 8])
    parser.add_argument("--R", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument("--lasso-steps", type=int, default=1000, help="the Lasso's step limit")
    columns = ["R", "p", "method", "seconds_mean", "seconds_median", "compile_seconds"]
    columns += ["steps_median", "error_median", "unconverged", "failed"]
    studies.publish("study3_timing", parser.parse_args(arguments), measure, draw, columns)


if __name__ == "__main__":
    main()
