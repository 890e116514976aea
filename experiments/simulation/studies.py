"""What the simulation studies share: their command line, tables and figures."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from cpjax.montecarlo import performance, summarize
from experiments.simulation.designs import RECOVERY_MARGIN, Design
from experiments.simulation.runner import Runner, widest_dtype

RESULTS = Path(__file__).parents[1] / "results"
OUTPUT = Path(__file__).parents[2] / "output"
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
STYLE: Any = {
    "axes.prop_cycle": plt.cycler(color=COLORS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 130,
}


def parser(
    description: str | None, replications: int, *, batched: bool = True
) -> argparse.ArgumentParser:
    """The options of every study. One that times single fits is not `batched`."""
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("--replications", type=int, help=f"per cell (default: {replications})")
    found.add_argument("--seed", type=int, default=0)
    found.add_argument("--quick", action="store_true", help="a tiny design, into output/quick")
    found.add_argument("--redraw", action="store_true", help="only draw, from the saved table")
    found.add_argument("--out", type=Path, help="the folder for the table and the figures")
    found.add_argument(
        "--checkpoints", type=Path, default=OUTPUT / "checkpoints", help="the folder to resume from"
    )
    found.set_defaults(full_replications=replications, vectorize=None, dtype=None)
    if batched:
        found.add_argument(
            "--vectorize",
            action=argparse.BooleanOptionalAction,
            help="run replications side by side under vmap (default: on a GPU or a TPU)",
        )
        found.add_argument(
            "--dtype", choices=["float64", "float32"], help="default: float64, or float32 on a TPU"
        )
    return found


def runner(args: argparse.Namespace) -> Runner:
    """A runner with the command line's options. Quick runs keep no checkpoints."""
    default = 8 if args.quick else args.full_replications
    count = default if args.replications is None else args.replications
    checkpoints = None if args.quick else args.checkpoints
    return Runner(count, args.seed, checkpoints, args.dtype or widest_dtype(), args.vectorize)


def publish(
    name: str,
    args: argparse.Namespace,
    measure: Callable[[argparse.Namespace], pd.DataFrame],
    draw: Callable[[pd.DataFrame], dict[str, Figure]],
    columns: list[str],
    folder: Path = RESULTS,
) -> None:
    """Measure and save the table unless redrawing; then print `columns` and save the figures."""
    folder = args.out or (OUTPUT / "quick" if args.quick else folder)
    name += "_float32" * (args.dtype == "float32" and "_float32" not in name)
    path = folder / f"{name}.csv"
    if not args.redraw:
        folder.mkdir(parents=True, exist_ok=True)
        measure(args).to_csv(path, index=False, float_format="%.5g")
    elif not path.exists():
        raise SystemExit(f"There is no {path} to draw from: run without --redraw first.")
    table = pd.read_csv(path)
    print(
        table[[c for c in columns if c in table]].to_string(
            index=False, float_format="{:.3g}".format
        )
    )
    print(f"Table: {path}")
    with plt.rc_context(STYLE):
        for suffix, figure in draw(table).items():
            figure.savefig(folder / f"{name}{suffix}.png")
            print(f"Figure: {folder / name}{suffix}.png")


def recovered(runs: xr.Dataset) -> xr.DataArray:
    """Whether each error is within the margin of the yardstick's. A failed fit's is not."""
    return runs["estimation"] <= RECOVERY_MARGIN * runs["yardstick"]


def over_theory(measured: xr.DataArray, expected: xr.DataArray, name: str) -> xr.Dataset:
    """The ratio of root mean squares, `over_<name>`, and its Monte Carlo error by the delta method.

    Only the replications that have both errors count.
    """
    both = xr.Dataset({"measured": measured.reset_coords(drop=True), "theory": expected})
    found = performance(both, ["measured", "theory"], truth=0, measures="rmse", versus="theory")
    ratios = found.xs(("measured", "rmse"), level=("method", "measure")).to_xarray()
    return xr.Dataset({f"over_{name}": ratios["ratio"], f"over_{name}_mcse": ratios["ratio_mcse"]})


def tabulate(design: Design, runs: xr.Dataset, statistics: dict[str, list[str]]) -> pd.DataFrame:
    """One row per cell, with a column `<quantity>_<statistic>` for each that is asked for.

    A statistic is a column of `summarize`, `rms` or `rms_mcse`. In a dense design, `s` is `p`.
    """
    summary = summarize(runs)
    roots = performance(runs, list(statistics), truth=0, measures="rmse").droplevel("measure")
    roots = roots.rename_axis(index={"method": "quantity"}).reorder_levels(summary.index.names)
    summary = summary.assign(rms=roots["value"], rms_mcse=roots["mcse"])
    wide = summary.unstack("quantity")
    columns = {f"{q}_{stat}": wide[stat, q] for q, stats in statistics.items() for stat in stats}
    counts = {
        "unconverged": wide["unconverged"].max(axis=1),
        "failed": runs["failed"].sum("replication").to_series().reorder_levels(wide.index.names),
    }
    table = pd.DataFrame({"replications": runs.sizes["replication"], **columns, **counts})
    kind = "sparse" if design.levels else "dense"
    table = table.reset_index().assign(design=kind, p=design.p, R=design.rank)
    return table.set_index(["design", "dgp", "p", "s", "R", "T"]).reset_index()


def log_axis(axis: Any, ticks: Any = None) -> None:
    """Make an axis logarithmic, with plain numbers: at `ticks`, or wherever they fit."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    steps = (1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 2, 5) if high < 300 * low else (1,)
    locator = ticker.LogLocator(subs=steps) if ticks is None else ticker.FixedLocator(sorted(ticks))
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def curves(cells: pd.DataFrame, by: list[str], points: dict[str, str]) -> pd.DataFrame:
    """Columns of a saved table, by their labels in the legend, as a table for `plot.study`."""
    cells = cells.set_index(by)
    parts = {
        label: cells.reindex(columns=[column, f"{column.removesuffix('_mean')}_mcse"])
        for label, column in points.items()
    }
    named = {label: part.set_axis(["value", "mcse"], axis=1) for label, part in parts.items()}
    return pd.concat(named, names=["points"]).reorder_levels([*by, "points"])


def legend(figure: Figure, more: dict[str, dict[str, Any]] | None = None, columns: int = 4) -> None:
    """One legend below all panels: their entries, and `more` from labels and line styles."""
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in figure.axes)
    entries: dict[str, Any] = {label: handle for pair in pairs for handle, label in pair}
    entries = dict(sorted(entries.items(), key=lambda entry: entry[1].get_color()[0] != "C"))
    for label, style in (more or {}).items():
        entries[label] = plt.Line2D([], [], **{"color": "0.25", **style})
    figure.legend(entries.values(), list(entries), loc="outside lower center", ncols=columns)
