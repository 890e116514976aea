"""Study 4: the share of fits recovered against T and p, for each kind of start.

Dense designs with R = 3. A fit is recovered if its error is within 1.2 times that of the
yardstick, the same solver started from the truth. A component has 3p - 2 free predictor
parameters; with no more rows than that, every start interpolates, and the figure is shaded.
The Lasso start costs of the order of T p^6 a step, so it has limits of its own.
"""

import argparse
import dataclasses

import pandas as pd
from matplotlib.figure import Figure

from cpjax import plot
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, QUICK_T, Design, fit_errors

STARTS = {"automatic": None, "lasso": "lasso", "random": "random"}
LABELS = {"automatic": "Automatic", "lasso": "Lasso, then CP (the paper's)", "random": "Random"}
STATISTICS = {"recovered": ["mean", "mcse"], "estimation": ["median"], "yardstick": ["median"]}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """Run every start on the same samples."""
    designs, T = ([QUICK], QUICK_T) if args.quick else ([Design(p, 3) for p in args.p], args.T)
    full, tables = studies.runner(args), []
    few = dataclasses.replace(full, replications=min(full.replications, args.lasso_replications))
    for design in designs:
        for start, init in STARTS.items():
            if init == "lasso" and design.p > args.lasso_max_p:
                continue
            runner = few if init == "lasso" else full
            runs = runner.run(fit_errors, design, [1, 2], T, pad=True, init=init)
            runs["recovered"] = studies.recovered(runs)
            parameters = design.order * (design.p - 1) + 1
            table = studies.tabulate(design, runs, STATISTICS).drop(columns=["design", "s"])
            tables.append(table.assign(start=start, predictor_parameters=parameters))
    return pd.concat(tables, ignore_index=True)


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A row for each DGP and a column for each `p`. Bars span two Monte Carlo errors each way."""
    sizes = sorted(set(table["p"]))
    figure = Figure(figsize=(max(8, 2.9 * len(sizes)), 6))
    axes = figure.subplots(2, len(sizes), sharex=True, sharey=True, squeeze=False)
    # Every panel has every start, so that each keeps its colour.
    every = pd.MultiIndex.from_product([STARTS, sorted(set(table["T"]))], names=["start", "T"])
    for (dgp, p), cells in table.groupby(["dgp", "p"]):
        ax = axes[dgp - 1, sizes.index(p)]
        shares = studies.curves(cells, ["start", "T"], {"": "recovered_mean"}).droplevel("points")
        plot.study(shares.reindex(every).rename(LABELS), legend=False, ax=ax)
        ax.axvspan(1, cells["predictor_parameters"].iloc[0], color="0.9", zorder=0)
        ax.set(title=f"DGP {dgp}, p = {p}", xlabel="", ylim=(-0.04, 1.04))
        ax.set_xlim(0.9 * table["T"].min(), 1.1 * table["T"].max())
        studies.log_axis(ax.xaxis, set(table["T"]))
    for ax in axes[-1]:
        ax.set_xlabel("T")
    for ax in axes[:, 0]:
        ax.set_ylabel("Share recovered")
    studies.legend(figure, {"Too few rows": {"color": "0.9", "linewidth": 9}})
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `study4_starts.csv` and its figure."""
    parser = studies.parser(__doc__, replications=100)
    parser.add_argument("--p", type=int, nargs="+", default=[5, 7, 10, 15])
    parser.add_argument("--T", type=int, nargs="+", default=[20, 30, 40, 60, 80, 120])
    parser.add_argument("--lasso-replications", type=int, default=20)
    parser.add_argument("--lasso-max-p", type=int, default=10)
    columns = ["start", "dgp", "p", "T", "replications", "recovered_mean", "estimation_median"]
    columns += ["yardstick_median", "unconverged", "failed"]
    studies.publish("study4_starts", parser.parse_args(arguments), measure, draw, columns)


if __name__ == "__main__":
    main()
