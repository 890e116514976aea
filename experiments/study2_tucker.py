"""Study 2: CP against Tucker, on the autoregression with R = 4 and T from 90 to 170.

Dense with p in {5, 7}, and sparse with p = 10 and s in {3, 4}. Tucker has rank 4 in every mode
and, as in the paper, no penalty. It starts from the CP fit's loadings, the best start that we
know. `--yardstick` also starts it from the truth, to show what a better start could gain.
"""

import argparse
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

from cpjax import Status, core, plot
from cpjax.baselines import pure
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, QUICK_T, Design

DESIGNS = (Design(5, 4), Design(7, 4), Design(10, 4, (3, 4)))
LENGTHS = (90, 110, 130, 150, 170)
POINTS = {
    f"{method}, {statistic}": f"{method.lower()}_{statistic}"
    for method in ("CP", "Tucker")
    for statistic in ("median", "mean")
}


def compare(
    key: Array, design: Design, dgp: Any, s: Any, T: Any, length: int, yardstick: bool
) -> dict[str, Any]:
    """Both estimators' errors on one sample."""
    truth, X, Y, fit_key = design.draw(key, dgp, s, length)
    options: dict[str, Any] = {"intercept": False, "rows": jnp.arange(length) < T}
    ranks = (design.rank,) * 2 * design.order
    cp = core.fit(fit_key, X, Y, design.rank, sparsity=design.sparsity(s), **options)
    tucker = pure.tucker(X, Y, ranks, init=cp.coef, **options)
    errors = {"cp": core.distance(cp.coef, truth), "tucker": tucker.coef.distance(truth)}
    if yardstick:
        best = pure.tucker(X, Y, ranks, init=truth, **options)
        errors["tucker_yardstick"] = best.coef.distance(truth)
    return errors | {
        "cp_wins": errors["cp"] < errors["tucker"],
        "tucker_steps": tucker.steps,
        "tucker_converged": tucker.converged,
        "converged": tucker.converged & (cp.status == Status.CONVERGED),
    }


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """Run every design."""
    designs, T = ([QUICK], QUICK_T) if args.quick else (DESIGNS, args.T)
    errors = ["cp", "tucker", *(["tucker_yardstick"] if args.yardstick else [])]
    statistics = {name: ["mean", "mcse", "rms", "median"] for name in errors}
    statistics |= {name: ["mean"] for name in ("cp_wins", "tucker_steps", "tucker_converged")}
    runner, tables = studies.runner(args), []
    for design in designs:
        runs = runner.run(compare, design, [2], T, pad=args.quick, yardstick=args.yardstick)
        runs["cp_sharp"] = runner.predict(design, [2], T)["estimation_sharp"].drop_vars("failed")
        tables.append(studies.tabulate(design, runs, statistics | {"cp_sharp": ["rms"]}))
    return pd.concat(tables, ignore_index=True)


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A panel for the dense designs and one for the sparse."""
    figure, kinds = Figure(figsize=(9, 4.6)), table.groupby("design")
    axes = figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0]
    for ax, (kind, cells) in zip(axes, kinds, strict=True):
        curve = "p" if kind == "dense" else "s"
        sharp = {"Sharp prediction for CP": cells.set_index([curve, "T"])["cp_sharp_rms"]}
        plot.study(studies.curves(cells, [curve, "T"], POINTS), theory=sharp, legend=False, ax=ax)
        ax.set_title(str(kind).capitalize())
    axes[0].set_ylabel(r"$\|\hat B - B\|_F$")
    studies.log_axis(axes[0].yaxis)
    studies.legend(figure, columns=5)
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `study2_tucker.csv` and its figure. Variants get names of their own."""
    parser = studies.parser(__doc__, replications=500)
    parser.add_argument("--T", type=int, nargs="+", default=LENGTHS)
    parser.add_argument("--yardstick", action="store_true", help="also start Tucker from the truth")
    args = parser.parse_args(arguments)
    name = "study2_tucker" + "_yardstick" * args.yardstick + "_subset" * (tuple(args.T) != LENGTHS)
    columns = ["p", "s", "T", "cp_mean", "tucker_mean", "cp_median", "tucker_median"]
    columns += ["tucker_yardstick_median", "cp_wins_mean", "unconverged", "failed"]
    studies.publish(name, args, measure, draw, columns)


if __name__ == "__main__":
    main()
