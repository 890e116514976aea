"""A Monte Carlo of the paper's tensor autoregression, with the theory over the measured error."""

import argparse

import pandas as pd
from matplotlib.figure import Figure

from cpjax import plot
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, QUICK_T, Design
from experiments.study1_error import calibrate, measure_design

DESIGN = Design(p=10, rank=3)
LENGTHS = (60, 80, 120, 160, 240)
COLUMNS = {
    "T": "T",
    "estimation_mean": "mean_error",
    "estimation_mcse": "mcse",
    "estimation_median": "median_error",
    "estimation_rms": "rms_error",
    "estimation_rms_mcse": "rms_error_mcse",
    "estimation_finite_rms": "finite_sample",
    "estimation_sharp_rms": "sharp_prediction",
    "fitted_rate": "rate_with_fitted_constant",
    "recovered_mean": "share_recovered",
    "unconverged": "unconverged",
    "failed": "failed",
}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One design of study 1, with one compiled program for every `T`."""
    design, lengths = (QUICK, QUICK_T) if args.quick else (DESIGN, LENGTHS)
    table = calibrate(measure_design(studies.runner(args), design, [2], lengths))
    table["fitted_rate"] = table["estimation_rate_median"] * table["estimation_fitted_constant"]
    shown = table[list(COLUMNS)].rename(columns=COLUMNS)
    return shown.assign(
        fitted_constant=table["estimation_fitted_constant"],
        series=" x ".join([str(design.p)] * design.order),
        rank=design.rank,
        replications=table["replications"],
    )


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """The measured error, the sharp predictions and the paper's rate against `T`."""
    figure = Figure(figsize=(7, 4.2))
    ax, first = figure.subplots(), table.iloc[0]
    rate = f"Paper's rate, times a fitted constant of {first['fitted_constant']:.2g}"
    predictions = {
        "Finite-sample theory, no free constant": table["finite_sample"],
        "First-order theory": table["sharp_prediction"],
        rate: table["rate_with_fitted_constant"],
    }
    plot.study(table.set_index("T"), column="rms_error", theory=predictions, legend=False, ax=ax)
    ax.set_title(f"Autoregression of a {first['series']} series, CP rank {first['rank']}")
    ax.set(xlabel="Sample size T", ylabel=r"Estimation error $\|\hat B - B\|_F$")
    ax.set_ylim(0, 1.3 * table["rms_error"].max())
    ax.legend(title=f"Root mean squares of {first['replications']} replications", alignment="left")
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Print the error against `T`, and write `demo.csv` and `demo.png` under `output/`."""
    parser = studies.parser(__doc__, replications=60)
    parser.set_defaults(checkpoints=None)
    args = parser.parse_args(arguments)
    studies.publish("demo", args, measure, draw, list(COLUMNS.values()), studies.OUTPUT)


if __name__ == "__main__":
    main()
