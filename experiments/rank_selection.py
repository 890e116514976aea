"""How often `select` and `select_tar` find the true rank on the paper's simulation.

Each replication draws a new coefficient, with the true rank going round 2, 3 and 4, and selects
with the default grid. Run as `python -m experiments.rank_selection`.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import cpjax
from cpjax import simulate

RESULTS = Path(__file__).parent / "results"


def replicate(
    key: jax.Array, dgp: int, shape: tuple[int, ...], rank: int, T: int, **options: Any
) -> dict[str, Any]:
    """Draw one sample from DGP 1 or 2, and report what is selected on it."""
    coef_key, ar_key, data_key = jax.random.split(key, 3)
    with jax.enable_x64(True):
        truth = simulate.tar_coefficient(coef_key, shape, rank)
        data: tuple[jax.Array, ...]
        if dgp == 1:
            data = simulate.regression(data_key, truth, simulate.ar_coefficients(ar_key, shape), T)
        else:
            data = (simulate.tar(data_key, truth, T + 1),)
    selector: Any = cpjax.select if dgp == 1 else cpjax.select_tar
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cpjax.FitWarning)
        chosen = selector(*data, progress=False, **options)
    fit = chosen.fit
    return {
        "rank": fit.rank,
        "lags": getattr(fit, "lags", 0),
        "ridge": fit.ridge,
        "dense": fit.sparsity is None,
        "candidates": len(chosen.scores),
        "error": cpjax.distance(fit.coef, truth) if fit.coef.shape == truth.shape else np.nan,
    }


def summarize(runs: pd.DataFrame) -> pd.DataFrame:
    """The share of replications in which the chosen rank is right, too low and too high."""
    gap = runs["rank"] - runs["true_rank"]
    marked = runs.assign(right=gap == 0, too_low=gap < 0, too_high=gap > 0)
    groups = marked.groupby(["criterion", "dgp"])
    table = groups[["right", "too_low", "too_high"]].mean()
    return table.assign(median_error=groups["error"].median(), replications=groups.size())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study, print its table, and write every replication to a CSV file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=60, help="for each DGP")
    parser.add_argument("--criteria", nargs="+", choices=["cv", "aic", "bic"], default=["cv"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--quick", action="store_true", help="a toy size, to check the script")
    args = parser.parse_args(arguments)

    shape, T, ranks = ((3, 4), 48, (2,)) if args.quick else ((10, 10, 10), 120, (2, 3, 4))
    cases = [
        (criterion, dgp, i, ranks[i % len(ranks)])
        for criterion in args.criteria
        for dgp in (1, 2)
        for i in range(1 if args.quick else args.replications)
    ]
    rows = []
    for criterion, dgp, i, rank in tqdm(cases, unit="selection"):
        options: dict[str, Any] = {"criterion": criterion}
        if args.quick:
            options |= {"sparsities": [None]} | ({"lags": 1} if dgp == 2 else {})
        key = jax.random.fold_in(jax.random.key(args.seed), i)
        case = {"criterion": criterion, "dgp": dgp, "replication": i, "true_rank": rank}
        rows.append(case | replicate(key, dgp, shape, rank, T, **options))
    runs = pd.DataFrame(rows)
    args.out.mkdir(parents=True, exist_ok=True)
    runs.to_csv(args.out / "rank_selection.csv", index=False, float_format="%.4g")
    print(summarize(runs).to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
