"""Quarterly macroeconomic series from monthly ones: the paper's sections 5.1 and S4.1.

Every tuned model chooses its settings once, on the rows before the test period, and is refitted
before each test quarter with a centring and scaling of its own.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import cpjax
from cpjax import baselines
from experiments.applications import fred_data, fred_figures
from experiments.applications.download import MissingData
from experiments.applications.fred_methods import Method, automatic, baseline, cp

# Each test period's last year, and its number of quarters.
PERIODS = {"2022": ("2022", 4), "2010-2019": ("2019", 40)}
CATEGORIES = [*fred_data.QUARTERLY_GROUPS.values(), "Other", "All"]
TUNED = ["Zero", "Ridge", "Low-rank", "Lasso", "CP", "auto_fit"]
PAPER = {
    "Lasso": [3.64, 2.12, 5.67, 2.72, 9.76, 4.79, 3.27, 4.27, 14.51],
    "Low-rank": [3.61, 2.27, 4.18, 2.34, 6.36, 4.60, 4.09, 3.42, 11.69],
    "CP": [3.27, 2.27, 3.72, 2.84, 5.83, 3.35, 3.16, 3.66, 10.57],
}


def compare(
    X: xr.DataArray,
    Y: xr.DataArray,
    quarters: int,
    only: list[str] | None,
    *,
    figures: Path | None,
    quick: bool,
) -> list[dict[str, Any]]:
    """Each method's errors on the last quarters. With `figures`, the fixed settings too."""
    grid: dict[str, Any] = {"ranks": [2], "ridges": [1, 30], "sparsities": [None]} if quick else {}
    selections = []

    def select(X: xr.DataArray, Y: xr.DataArray) -> cpjax.Fit:
        selections.append(cpjax.select(X, Y, standardize=True, progress=False, **grid))
        return selections[0].fit

    def fixed(ridge: float) -> Method:
        rank = 2 if quick else 40
        return cp(lambda X, Y: cpjax.fit(X, Y, rank, ridge=ridge), standardize=False)

    tuned = {
        "Zero": Method(baselines.Mean(intercept=False).fit, lambda X, Y, old: old),
        "Ridge": baseline(baselines.Ridge, baselines.pure.ridge, len(Y)),
        "Low-rank": baseline(baselines.LowRank, baselines.pure.low_rank, len(Y)),
        "Lasso": baseline(baselines.Lasso, baselines.pure.lasso, len(Y)),
        "CP": cp(select, standardize=True),
        "auto_fit": automatic(),
    }
    methods = {(name, "tuned"): method for name, method in tuned.items()}
    if only:
        methods, figures = {(name, "tuned"): tuned[name] for name in only}, None
    if figures:
        methods |= {("CP with ridge", "fixed"): fixed(300), ("CP without ridge", "fixed"): fixed(0)}
    rows = []
    for (name, kind), method in methods.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cpjax.FitWarning)
            found = cpjax.evaluate(method, X, Y, test_rows=quarters, progress=False)
        about = {"method": name, "kind": kind, "settings": method.settings()}
        errors = {**found.by_group("quarterly_group"), "All": found.error}
        kinds = " ".join(sorted({warning.category.__name__ for warning in caught}))
        rows.append({**about, **errors, "warnings": kinds})
        print(f"  {name}: {found.error:.2f} {about['settings']} {kinds}", file=sys.stderr)
    if figures:
        plain, shrunk = (methods[f"CP {how} ridge", "fixed"].first for how in ("without", "with"))
        fred_figures.coefficients(tuned["Lasso"].first, shrunk, figures)
        fred_figures.tuning(selections[0], [plain, shrunk], figures)
    return rows


def study(
    X: xr.DataArray, Y: xr.DataArray, out: Path, only: list[str] | None, quick: bool
) -> pd.DataFrame:
    """The table for one set of predictors, saved after each test period."""
    months = X.sizes["month"]
    columns = ["period", "method", "kind", "settings", *CATEGORIES, "warnings"]
    path = out / f"fred_errors_{months}_months.csv"
    rows = (
        pd.read_csv(path, dtype={"period": str}).to_dict("records")
        if only and path.exists()
        else []
    )
    for period, (end, quarters) in ({"2022": ("2022", 2)} if quick else PERIODS).items():
        print(f"{period}, from {months} months", file=sys.stderr)
        until, as_in_paper = {"time": slice(None, end)}, (months, period) == (3, "2022")
        figures = out if as_in_paper else None
        found = compare(X.sel(until), Y.sel(until), quarters, only, figures=figures, quick=quick)
        if as_in_paper and not only:
            found += [
                {"method": name, "kind": "paper", **dict(zip(CATEGORIES, errors, strict=True))}
                for name, errors in PAPER.items()
            ]
        stale = {(period, row["method"], row["kind"]) for row in found}
        rows = [row for row in rows if (row["period"], row["method"], row["kind"]) not in stale]
        rows += [{"period": period, **row} for row in found]
        table = pd.DataFrame(rows, columns=columns).sort_values(
            "period", ascending=False, kind="stable"
        )
        table.to_csv(path, index=False, float_format="%.3f")
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study, and write its tables and figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--url", default=fred_data.URL, help="where missing files come from")
    parser.add_argument("--months", type=int, choices=[3, 6], help="by default, both")
    parser.add_argument("--only", nargs="+", choices=TUNED, help="keep the others' saved rows")
    parser.add_argument("--quick", action="store_true", help="two quarters, at rank 2")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    for months in [options.months] if options.months else [3] if options.quick else [3, 6]:
        try:
            X, Y = fred_data.load(options.data, months=months, url=options.url)
        except MissingData as error:
            sys.exit(str(error))
        table = study(X, Y, options.out, options.only, options.quick).drop(columns="warnings")
        print(table.to_string(index=False, float_format="%.2f", na_rep=""))


if __name__ == "__main__":
    main()
