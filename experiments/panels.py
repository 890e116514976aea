"""Forecasts of real panels: `auto_tar` beside nine baselines, or over a horizon beside two peers.

Each method is tuned and fitted once, on all but the last fifth of the rows, and forecasts
later rows with its coefficients fixed. Scores are saved as they come, and replace earlier ones.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import cpjax
from experiments.applications import horizon_protocol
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


def over_horizon(Y: xr.DataArray, steps: int, method: str) -> dict[str, float]:
    """The scores of one method's quantiles."""
    if method != AUTO:
        return horizon_protocol.score(horizon_protocol.PEERS[method], Y, steps)
    chosen = cpjax.auto_tar(protocol.training(Y), horizon=steps, progress=False)
    print(chosen, file=sys.stderr)
    scores = horizon_protocol.score(horizon_protocol.quantiles_of(chosen.fit), Y, steps)
    return scores | {"total_coverage": horizon_protocol.total_coverage(chosen.fit, Y, steps)}


def horizons(panels: dict[str, xr.DataArray], args: argparse.Namespace) -> None:
    """Score quantiles, write `panels_horizon.csv`, and print our loss over each peer's."""
    path = args.out / "panels_horizon.csv"
    saved = pd.read_csv(path).to_dict("records") if path.exists() else []
    rows = {(row["panel"], row["horizon"], row["method"]): row for row in saved}
    wanted = {name: args.horizon or horizon_protocol.HORIZONS.get(name) for name in panels}
    if not any(wanted.values()):
        sys.exit("No horizon is known for these panels: pass one, as in --horizon 12.")
    for name, steps in wanted.items():
        for method in [AUTO] * (args.only != "baselines") + args.peers if steps else []:
            row = {"panel": name, "horizon": steps, "method": method}
            try:
                rows[name, steps, method] = row | over_horizon(
                    panels[name], int(steps or 0), method
                )
            except ImportError as error:
                sys.exit(f"{method} needs {horizon_protocol.PACKAGES[method]}: {error}")
            pd.DataFrame(rows.values()).to_csv(path, index=False, float_format="%.5g")
    scores = pd.DataFrame([row for key, row in rows.items() if key[:2] in wanted.items()])
    table = scores.pivot_table("pinball", "panel", "method", sort=False)
    if AUTO in table:
        ours = scores[scores["method"] == AUTO].set_index("panel")[["coverage", "total_coverage"]]
        ratios = table.drop(columns=AUTO).rdiv(table[AUTO], axis=0).add_prefix("over ")
        table = pd.concat([table, ratios, ours], axis=1)
        table.loc["mean"] = pd.concat([np.exp(np.log(ratios).mean()), ours.mean()])
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))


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
    parser.add_argument(
        "--horizon",
        type=int,
        nargs="?",
        const=0,
        help="score quantiles: over this many steps, or each panel's own",
    )
    parser.add_argument(
        "--peers", nargs="+", default=[], choices=horizon_protocol.PEERS, help="with --horizon"
    )
    args = parser.parse_args(arguments)
    try:
        panels = protocol.load(args.folder or args.data, args.panels)
    except MissingData as error:
        sys.exit(str(error))

    args.out.mkdir(parents=True, exist_ok=True)
    if args.horizon is not None:
        horizons(panels, args)
        return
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
