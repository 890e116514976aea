"""The recovered fits' error over the first-order and the finite-sample prediction.

Study 1's designs at p = 10 and R = 3, down to twice a component's predictor parameters and below.
"""

import argparse

import pandas as pd

from experiments.simulation import studies
from experiments.simulation.designs import QUICK, QUICK_T, Design
from experiments.study1_error import measure_design

LENGTHS = {Design(10, 3): (48, 56, 80, 120), Design(10, 3, (2, 3, 4)): (20, 40, 60, 120)}
COLUMNS = ["design", "dgp", "s", "T", "replications", "recovered_mean"]
COLUMNS += ["over_sharp", "over_finite", "over_finite_mcse", "unconverged", "failed"]


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """Both DGPs, dense and sparse."""
    designs, runner = {QUICK: QUICK_T} if args.quick else LENGTHS, studies.runner(args)
    tables = [measure_design(runner, design, [1, 2], T) for design, T in designs.items()]
    return pd.concat(tables, ignore_index=True)[COLUMNS]


def main(arguments: list[str] | None = None) -> None:
    """Write `finite_sample.csv`."""
    args = studies.parser(__doc__, replications=200).parse_args(arguments)
    studies.publish("finite_sample", args, measure, lambda _: {}, COLUMNS)


if __name__ == "__main__":
    main()
