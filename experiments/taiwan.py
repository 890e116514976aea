"""An autoregression of air pollution in Taiwan: the paper's sections 5.2 and S4.2.

The last of 12 periods is forecast from the 11 before it, in both layouts of `taiwan_data`. The
paper's methods follow the paper: they have no intercept, and see data standardised over all 12
periods. The further methods centre and scale by their training rows.
"""

import argparse
import dataclasses
import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import cpjax
from cpjax import baselines
from experiments.applications import taiwan_data, taiwan_figures
from experiments.applications.download import MissingData

SPARSITY = (4, 3, 3, 4, 4, 12)
TUCKER_RANKS = (3, 2, 5, 1, 2, 3)
STARTS = 6
COLUMNS = [*taiwan_data.STATIONS, "All"]
PAPER = {
    "Lasso (dense)": "8.97 10.25 9.00 11.27 11.68 10.88 10.79 10.35 10.75 11.41 9.94 10.10 36.31",
    "Lasso (sparse)": "8.98 10.29 9.02 11.27 11.72 10.88 10.81 10.37 10.74 11.42 9.93 10.09 36.35",
    "Low-rank": "9.26 10.59 9.29 11.02 11.14 10.62 10.35 9.76 10.85 11.08 9.56 9.65 35.64",
    "Tucker": "8.81 9.29 8.03 9.91 10.85 11.10 9.16 8.15 9.65 10.50 10.98 10.26 33.87",
    "CP": "8.33 7.99 8.27 9.05 9.42 9.93 11.36 10.05 7.93 9.30 8.63 9.17 31.76",
    "Sparse CP": "9.00 10.27 9.22 11.34 11.94 11.15 10.81 10.37 10.67 11.42 9.93 10.09 36.56",
}

Fitter = Callable[[xr.DataArray], Any]


def sparse_lasso(Y: xr.DataArray, entries: int, quick: bool) -> baselines.BaselineFit:
    """The Lasso with as many non-zero coefficients as it can have, up to `entries`."""
    rows = Y.to_numpy().reshape(len(Y), -1)
    low, high = 0.0, np.abs(rows[:-1].T @ rows[1:]).max() / (len(Y) - 1)
    lasso = functools.partial(baselines.Lasso, intercept=False, max_steps=5 if quick else 10_000)
    for _ in range(1 if quick else 10):
        middle = (low + high) / 2
        fit = lasso(penalty=middle).fit_tar(Y)
        too_many = np.count_nonzero(fit.coef.to_dense()) > entries
        low, high = (middle, high) if too_many else (low, middle)
    return lasso(penalty=high).fit_tar(Y)


def methods(quick: bool) -> dict[tuple[str, str], Fitter]:
    """The fitters, by name and by how their settings come about."""
    dense, sparse = (2, 2) if quick else (11, 4)

    def cp(Y: xr.DataArray, rank: int = dense, **options: Any) -> cpjax.TARFit:
        return cpjax.fit_tar(Y, rank, intercept=False, max_sweeps=20 if quick else 500, **options)

    tucker = baselines.Tucker(
        ranks=TUCKER_RANKS,
        ridge=0,
        intercept=False,
        cp_start=not quick,
        max_steps=5 if quick else 5000,
    )
    start = {"init": "random"} if quick else {}
    fitters: dict[tuple[str, str], Fitter] = {
        ("Zero", "fixed"): baselines.Mean(intercept=False).fit_tar,
        ("Lasso (sparse)", "fixed"): lambda Y: sparse_lasso(Y, sparse * (1 + sum(SPARSITY)), quick),
        ("Tucker", "fixed"): tucker.fit_tar,
        ("Sparse CP", "fixed"): lambda Y: cp(Y, sparse, sparsity=SPARSITY, **start),
    }
    if quick:
        return fitters
    return fitters | {
        ("CP", "fixed"): cp,
        (f"CP, mean of {STARTS} starts", "fixed"): lambda Y: cpjax.average(
            cp(Y, init="random", seed=seed) for seed in range(STARTS)
        ),
        ("CP with ridge", "tuned"): lambda Y: (
            cpjax.select_tar(Y, ranks=dense, sparsities=[None], intercept=False, progress=False).fit
        ),
        ("Tucker with ridge", "tuned"): dataclasses.replace(tucker, ridge=None).fit_tar,
        ("Lasso (dense)", "tuned"): baselines.Lasso(intercept=False).fit_tar,
        ("Low-rank", "tuned"): baselines.LowRank(intercept=False).fit_tar,
        ("Mean", "own scaling"): baselines.Mean().fit_tar,
        ("Ridge", "own scaling"): baselines.Ridge(standardize=True).fit_tar,
        ("CP", "own scaling"): lambda Y: cpjax.select_tar(Y, standardize=True, progress=False).fit,
    }


def compare(Y: xr.DataArray, quick: bool) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Each method's errors in the last period, and the models with fixed settings."""
    rows, fixed = [], {}
    for (name, kind), fitter in methods(quick).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cpjax.FitWarning)
            model = fitter(Y[:-1])
        if kind == "fixed":
            fixed[name] = model
        squares = (Y[-1] - model.forecast()[0]) ** 2
        errors = {
            **np.sqrt(squares.sum(Y.dims[2:]).to_series()),
            "All": float(squares.sum()) ** 0.5,
        }
        about = {"method": name, "kind": kind, "settings": settings_of(model)}
        kinds = " ".join(sorted({warning.category.__name__ for warning in caught}))
        rows.append({**about, **errors, "warnings": kinds})
        print(f"  {name}: {errors['All']:.2f} {about['settings']} {kinds}", file=sys.stderr)
    return rows, fixed


def settings_of(model: Any) -> str:
    """A fitted model's hyperparameters."""
    model = model.fits[0] if isinstance(model, cpjax.Average) else model
    if isinstance(model, cpjax.Fit):
        chosen = {"rank": model.rank, "ridge": model.ridge, "sparsity": model.sparsity}
    else:
        chosen = model.parameters
    shown = {name: f"{v:.3g}" if isinstance(v, float) else v for name, v in chosen.items()}
    return ", ".join(f"{name} {value}" for name, value in shown.items() if value is not None)


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    """Run the study, and write its table and figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the data folder")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--url", default=taiwan_data.URL, help="where missing files come from")
    parser.add_argument("--quick", action="store_true", help="four methods, stopped early")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    rows: list[dict[str, Any]] = []
    for layout in taiwan_data.LAYOUTS:
        try:
            Y = taiwan_data.load(options.data, layout=layout, url=options.url)
        except MissingData as error:
            sys.exit(str(error))
        print(f"The {layout} layout", file=sys.stderr)
        found, models = compare(Y, options.quick)
        rows += [{"layout": layout, **row} for row in found]
        if layout == "described":
            taiwan_figures.projections(models["Tucker"], options.out)
            taiwan_figures.coefficients(models["Lasso (sparse)"], models["Sparse CP"], options.out)
    for name, errors in PAPER.items():
        figures = dict(zip(COLUMNS, map(float, errors.split()), strict=True))
        rows.append({"layout": "paper", "method": name, "kind": "paper", **figures})
    table = pd.DataFrame(rows)
    table.to_csv(options.out / "taiwan_errors.csv", index=False, float_format="%.3f")
    print(table.drop(columns=["settings", "warnings"]).to_string(index=False, float_format="%.2f"))
    return table


if __name__ == "__main__":
    main()
