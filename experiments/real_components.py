"""Which components of the two applications are detected, and which come back in refits.

Run as `python -m experiments.real_components --data data`.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import cpjax
from experiments.applications import fred_data, fred_figures, taiwan_data, taiwan_figures
from experiments.applications.download import MissingData
from experiments.applications.survival import BACK
from experiments.taiwan import SPARSITY


def judge(fit: cpjax.Fit, blocks: int, seeds: int) -> pd.DataFrame:
    """`fit.components`, with each one's median and least congruence, and whether it survives."""
    found, table = fit.stability(blocks, seeds), fit.components
    for kind, refits in found.groupby("kind"):
        table[f"median_over_{kind}s"] = refits.median("refit")
    table["least"] = found.min("refit")
    table["survives"] = table["detected"] & (table["least"] > BACK)
    return table


def fred(folder: Path, url: str | None, out: Path, quick: bool) -> dict[str, pd.DataFrame]:
    """The paper's rank with a ridge, on 1967 to 2021."""
    X, Y = fred_data.load(folder, url=url or fred_data.URL)
    until = {"time": slice(None, "2021")}
    fit = cpjax.fit(X.sel(until), Y.sel(until), 2 if quick else 40, ridge=300.0)
    table = judge(fit, *((0, 1) if quick else (2, 1)))
    fred_figures.components(fit, table, out)
    return {"FRED": table}


def taiwan(folder: Path, url: str | None, out: Path, quick: bool) -> dict[str, pd.DataFrame]:
    """The paper's sparse fit to yearly rows, and a fit to the same data with months as rows."""
    Y = taiwan_data.load(folder, layout="described", url=url or taiwan_data.URL)
    tables = {}
    if not quick:
        sparse = cpjax.fit_tar(Y[:-1], 4, sparsity=SPARSITY, intercept=False)
        tables["Taiwan, yearly"] = judge(sparse, 5, 2)
        taiwan_figures.interactions(sparse, out)
    # Each calendar month is standardised apart, so no season is left.
    months = (
        Y.stack(row=("time", "month")).transpose("row", ...).drop_vars(["row", "time", "month"])
    )
    fit = cpjax.fit_tar(months, 2 if quick else 6, ridge=100.0)
    tables["Taiwan, monthly"] = judge(fit, *((0, 1) if quick else (12, 2)))
    taiwan_figures.monthly(fit, tables["Taiwan, monthly"], out)
    return tables


def main(arguments: Sequence[str] | None = None) -> None:
    """Write a table of the components, and their figures, for each application."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--url", help="where missing files come from")
    parser.add_argument("--only", choices=["fred", "taiwan"])
    parser.add_argument("--quick", action="store_true", help="rank 2, and one refit")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    for study in (fred, taiwan):
        if options.only not in (None, study.__name__):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("always", cpjax.FitWarning)
            try:
                tables = study(options.data, options.url, options.out, options.quick)
            except MissingData as error:
                sys.exit(str(error))
        table = pd.concat(tables, names=["fit"])
        table.to_csv(options.out / f"{study.__name__}_components.csv", float_format="%.3f")
        print(table.to_string(float_format="%.2f"))


if __name__ == "__main__":
    main()
