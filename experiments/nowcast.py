"""Nowcasts of FRED-QD for 2010 to 2019, with one, two and three months of the quarter known.

Each model is tuned and fitted once, on the quarters up to 2009. The data are revised ones.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cpjax
from experiments.applications import fred_data
from experiments.applications.download import MissingData

END, QUARTERS = "2019", 40
LEVELS = (0.05, 0.25, 0.75, 0.95)
METHODS: dict[str, Callable[..., object]] = {
    "select": lambda X, Y: cpjax.select(X, Y, standardize=True, progress=False),
    "auto_fit": lambda X, Y: cpjax.auto_fit(X, Y, progress=False),
}


def study(
    fitter: Callable[..., object], X: xr.DataArray, Y: xr.DataArray, quarters: int
) -> pd.DataFrame:
    """The scores on the last `quarters`, and the error if unreleased months take their means."""
    model, means, rows = fitter(X[:-quarters], Y[:-quarters]), X[:-quarters].mean("time"), []

    def backtest(known: xr.DataArray, **options: Any) -> cpjax.Evaluation:
        options |= {"test_rows": quarters, "known": known, "progress": False}
        return cpjax.evaluate(lambda X, Y: model, X, Y, **options)

    for months in X["month"].values:
        known = X.where(X["month"] <= months)
        found, by_means = backtest(known, levels=LEVELS, refit=False), backtest(known.fillna(means))
        # A fitter that is asked anew, and gives the same model, gets no history.
        frozen = backtest(known, levels=LEVELS).scores(None)["coverage_90"].item()
        shares = found.scores(str(Y.dims[1]))["coverage_90"]
        rows.append(
            {"months": months, "error": found.error, "error_by_means": by_means.error}
            | found.scores(None).iloc[0][["pinball", "coverage_50", "coverage_90"]].to_dict()
            | {
                "lower_decile_of_series": np.quantile(shares, 0.1),
                "coverage_90_without_history": frozen,
            }
        )
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study, and write its table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--method", choices=list(METHODS), default="select")
    options = parser.parse_args(arguments)
    try:
        X, Y = (part.sel(time=slice(None, END)) for part in fred_data.load(options.data))
    except MissingData as error:
        sys.exit(str(error))
    table = study(METHODS[options.method], X, Y, QUARTERS)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(
        options.out / f"fred_nowcast_{options.method}.csv", index=False, float_format="%.3f"
    )
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
