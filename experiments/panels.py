"""One-step forecasts of real panels: `auto_tar` beside nine baselines.

Each method is tuned and fitted once, on all but the last fifth of the rows, and forecasts each
later row with its coefficients fixed. Scores are saved as they come, and replace earlier ones.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import cpjax
from experiments.applications import panel_protocol as protocol
from experiments.applications.download import MissingData

AUTO = "auto_tar"


def automatic(Y: xr.DataArray) -> Iterator[dict[str, object]]:
    """The row of `auto_tar`."""
    chosen = cpjax.auto_tar(protocol.training(Y), progress=False)
    print(chosen, file=sys.stderr)
    ranks = " ".join(str(fit.rank) for fit in chosen.fit.fits)
    score = protocol.score(chosen.fit, Y)
    yield {"method": AUTO, "settings": f"ranks {ranks}", "score": score, "cp_gain": chosen.cp_gain}


def rivals(Y: xr.DataArray) -> Iterator[dict[str, object]]:
    """The rows of the baselines."""
    for name, fit in protocol.tuned_baselines(protocol.training(Y)):
        seasons = [("season", season.period) for season in fit.sample.calendar.seasons]
        values = [*seasons, ("lags", fit.sample.lags), *fit.parameters.items()]
        settings = ", ".join(f"{key} {value:.4g}" for key, value in values)
        yield {"method": name, "settings": settings, "score": protocol.score(fit, Y)}


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """Each method's score by panel, at its best lags, and `auto_tar`'s over the best baseline's."""
    table = scores.pivot_table("score", "method", "panel", "min", sort=False)
    if AUTO in table.index and len(table) > 1:
        others = table.drop(AUTO)
        table = pd.concat([others, table.loc[[AUTO]]])
        table.loc["Ratio"] = table.loc[AUTO] / others.min()
    return table.assign(geometric_mean=np.exp(np.log(table).mean(axis=1, skipna=False)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Score the methods, write `panels.csv`, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the same as --data")
    parser.add_argument("--data", type=Path, default=Path("data"), help="a folder of .nc files")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--panels", nargs="+", help="by default, all in the folder")
    parser.add_argument("--only", choices=["auto", "baselines"], help="keep the others' scores")
    args = parser.parse_args(arguments)
    try:
        panels = protocol.load(args.folder or args.data, args.panels)
    except MissingData as error:
        sys.exit(str(error))

    args.out.mkdir(parents=True, exist_ok=True)
    path, columns = args.out / "panels.csv", ["panel", "method", "settings", "score", "cp_gain"]
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    for name, Y in panels.items():
        for group, methods in {"baselines": rivals, "auto": automatic}.items():
            if args.only not in (None, group):
                continue
            stale = (name, group == "auto")
            rows = [row for row in rows if (row["panel"], row["method"] == AUTO) != stale]
            for row in methods(Y):
                rows.append({"panel": name, **row})
                pd.DataFrame(rows, columns=columns).to_csv(path, index=False, float_format="%.5g")
    scores = pd.DataFrame([row for row in rows if row["panel"] in panels], columns=columns)
    print(summarize(scores).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
