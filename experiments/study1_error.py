"""Study 1: estimation and prediction error against T, with the theory overlaid.

Both DGPs and R in {2, 3, 4}: dense with p in {5, 10, 15}, and sparse with p = 10 and s in
{2, 3, 4}. A fit is recovered if its error is within 1.2 times that of the yardstick, the same
solver started from the truth. The sharp predictions, first-order and finite-sample, have no free
constant: `over_sharp` and `over_finite` are the recovered fits' root mean square error over them.
The paper's rate gets one, fitted to the medians of each DGP's dense or sparse cells that are mostly
recovered. `--dtype float32` also runs float64, or resumes it, and reports both shares recovered.
"""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import theory
from cpjax import plot
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, QUICK_T, Design, fit_errors
from experiments.simulation.runner import Runner, widest_dtype

ERRORS = {
    "estimation": r"$\|\hat B - B\|_F$",
    "prediction": r"$T^{-1}\sum_t \|\langle\hat B - B, X_t\rangle\|_F^2$",
}
STATISTICS = {
    "recovered": ["mean", "mcse"],
    "estimation": ["mean", "mcse", "rms", "rms_mcse", "median"],
    "yardstick": ["rms", "median"],
    "estimation_sharp": ["rms", "median", "n"],
    "estimation_finite": ["rms"],
    "estimation_rate": ["median"],
    "prediction": ["mean", "mcse", "rms", "median"],
    "prediction_sharp": ["mean"],
    "prediction_finite": ["mean"],
    "prediction_rate": ["median"],
}
OFF_SCALE: dict[str, Any] = {"marker": "^", "linestyle": "none"}
FILTERS = {"p": [5, 10, 15], "s": [2, 3, 4], "R": [2, 3, 4], "dgp": [1, 2]}
FILTERS["T"] = [40, 60, 80, 100, 120]


def measure_design(
    runner: Runner, design: Design, dgps: Sequence[int], T: Sequence[int], compare: bool = False
) -> pd.DataFrame:
    """The table of one design, without the fitted constants. One program serves every `T`.

    With `compare`, the yardstick and the theory come from a second run in float64.
    """
    runs, statistics = runner.run(fit_errors, design, dgps, T, pad=True), STATISTICS
    if compare:
        # Both precisions draw the same data, so both answer to the float64 yardstick.
        runner = dataclasses.replace(runner, dtype="float64")
        wide = runner.run(fit_errors, design, dgps, T, pad=True).drop_vars("failed")
        runs = runs.assign(yardstick=wide["yardstick"], recovered_float64=studies.recovered(wide))
        statistics = {"recovered_float64": ["mean"], **STATISTICS}
    expected = runner.predict(design, dgps, T, finite_sample=True).drop_vars("failed")
    runs = runs.assign(expected).assign(recovered=studies.recovered(runs))
    table = studies.tabulate(design, runs, statistics)
    measured = runs["estimation"].where(runs["recovered"])
    for name in ("sharp", "finite"):
        ratios = studies.over_theory(measured, runs[f"estimation_{name}"], name)
        table = table.merge(ratios.to_dataframe().reset_index())
    return table


def calibrate(table: pd.DataFrame) -> pd.DataFrame:
    """Add the fitted constant of each rate, and how far the ratios that it averages are spread."""
    for _, cells in table.groupby(["design", "dgp"]):
        usable = cells.dropna(subset=[f"{e}{r}_median" for e in ERRORS for r in ("", "_rate")])
        if (usable["recovered_mean"] > 0.5).any():
            usable = usable[usable["recovered_mean"] > 0.5]
        for error in ERRORS:
            fitted = theory.fit_constant(usable[f"{error}_median"], usable[f"{error}_rate_median"])
            table.loc[cells.index, f"{error}_fitted_constant"] = fitted.constant
            table.loc[cells.index, f"{error}_fitted_spread"] = fitted.spread
    return table


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """Run the cells that the command line selects."""
    dense = [Design(p, rank) for p in args.p for rank in args.R]
    sparse = [Design(10, rank, tuple(args.s)) for rank in args.R]
    designs = {"dense": dense, "sparse": sparse, None: dense + sparse}[args.only]
    designs, T = ([QUICK], QUICK_T) if args.quick else (designs, args.T)
    designs = [dataclasses.replace(design, fixed=args.fixed_coefficient) for design in designs]
    runner = studies.runner(args)
    compare = runner.dtype != widest_dtype()
    tables = [measure_design(runner, design, args.dgp, T, compare) for design in designs]
    return calibrate(pd.concat(tables, ignore_index=True))


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """One figure for each error and kind of design."""
    return {
        f"_{kind}_{error}": draw_panels(cells, error, "p" if kind == "dense" else "s")
        for kind, cells in table.groupby("design")
        for error in ERRORS
    }


def draw_panels(table: pd.DataFrame, error: str, curve: str) -> Figure:
    """A row for each DGP, a column for each rank, and a colour for each value of `curve`."""
    dgps, ranks = sorted(set(table["dgp"])), sorted(set(table["R"]))
    figure = Figure(figsize=(max(8, 3.6 * len(ranks)), 1 + 3.3 * len(dgps)))
    axes = figure.subplots(len(dgps), len(ranks), sharex=True, sharey="row", squeeze=False)
    average = "rms" if error == "estimation" else "mean"
    sharp, finite = (f"{error}_{name}_{average}" for name in ("sharp", "finite"))
    # One unrecoverable cell would otherwise flatten every curve.
    ceiling = 5 * table[sharp].max()
    table = table.assign(rate=table[f"{error}_rate_median"] * table[f"{error}_fitted_constant"])
    points = {"Median": f"{error}_median", "Mean, with two Monte Carlo errors": f"{error}_mean"}
    for (dgp, rank), cells in table.groupby(["dgp", "R"]):
        ax, wide = axes[dgps.index(dgp), ranks.index(rank)], cells.set_index([curve, "T"])
        predictions = {
            "Finite-sample prediction": wide[finite],
            "First-order prediction": wide[sharp],
            "Paper's rate, fitted constant": wide["rate"],
        }
        lines = {name: values.where(values <= ceiling) for name, values in predictions.items()}
        measured = studies.curves(cells, [curve, "T"], points)
        above = measured["value"] > ceiling
        plot.study(measured.mask(above), theory=lines, legend=False, ax=ax)
        for i, (_, flags) in enumerate(above.groupby(curve, sort=False)):
            T = flags[flags].index.get_level_values("T")
            ax.plot(T, [ceiling] * len(T), color=f"C{i}", **OFF_SCALE)
        ax.set(title=f"DGP {dgp}, R = {rank}", xlabel="")
    for ax in axes[:, 0]:
        ax.set_ylim(table[sharp].min() / 5, 1.2 * ceiling)
        ax.set_ylabel(ERRORS[error])
        studies.log_axis(ax.yaxis)
    for ax in axes[-1]:
        ax.set_xlabel("T")
        studies.log_axis(ax.xaxis, set(table["T"]))
    studies.legend(figure, {"Off the scale: see the table": OFF_SCALE})
    return figure


def main(arguments: list[str] | None = None) -> None:
    """Write `study1_error.csv` and its figures. Variants and subsets get names of their own."""
    parser = studies.parser(__doc__, replications=500)
    for name, values in FILTERS.items():
        parser.add_argument(f"--{name}", type=int, nargs="+", default=values)
    parser.add_argument("--only", choices=["dense", "sparse"])
    parser.add_argument("--fixed-coefficient", action="store_true", help="do not redraw B")
    args = parser.parse_args(arguments)
    if not set(args.dgp) <= {1, 2}:
        parser.error("--dgp takes 1, 2 or both")
    variants = {
        "_float32": args.dtype == "float32",
        "_fixed": args.fixed_coefficient,
        "_subset": args.only or any(vars(args)[name] != FILTERS[name] for name in FILTERS),
    }
    name = "study1_error" + "".join(suffix for suffix, applies in variants.items() if applies)
    columns = ["dgp", "p", "s", "R", "T", "recovered_mean", "recovered_float64_mean"]
    columns += ["estimation_median", "estimation_rms", "estimation_sharp_rms", "over_finite"]
    studies.publish(name, args, measure, draw, [*columns, "unconverged", "failed"])


if __name__ == "__main__":
    main()
