"""The figures of the air pollution study."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import cpjax
from cpjax import plot
from experiments.applications import survival
from experiments.applications.taiwan_data import POLLUTANTS, SEASONS, STATIONS

DPI = 80
GROUPS = {"station": STATIONS, "pollutant": POLLUTANTS, "month": SEASONS}
PANELS = {
    "a": ("station", "pollutant"),
    "b": ("lagged_station", "lagged_pollutant"),
    "c": ("station", "month"),
    "d": ("lagged_station", "lagged_month"),
    "e": ("station", "lagged_station"),
    "f": ("pollutant", "lagged_pollutant"),
}


def interactions(fit: cpjax.Fit, out: Path) -> None:
    """The paper's six pairs of modes, for the two largest components."""
    figure = Figure((15, 11.5), layout="constrained")
    for pair, (letter, modes) in zip(
        figure.subplots(3, 4).reshape(6, 2), PANELS.items(), strict=True
    ):
        for component, ax in enumerate(pair):
            plot.interaction(fit, *modes, component, groups=GROUPS, ax=ax)
            title = ax.get_title().replace(", component", "\nComponent")
            ax.set_title(f"({letter}) {title}", fontsize="medium")
    figure.savefig(out / "taiwan_interactions.png", dpi=DPI)


def monthly(fit: cpjax.Fit, table: pd.DataFrame, out: Path) -> None:
    """Which components of the monthly fit survive, the whole model's map, and the best three."""
    figure = Figure((16, 7.6), layout="constrained")
    first, *columns = figure.subplots(2, 4).T
    survival.scatter(table, first[0])
    plot.heatmap(
        fit.effect_map("pollutant", "pollutant"), groups={"pollutant": POLLUTANTS}, ax=first[1]
    )
    for component, pair in zip(survival.ranked(table), columns, strict=False):
        for letter, ax in zip("ab", pair, strict=True):
            groups = {"station": STATIONS, "pollutant": POLLUTANTS}
            plot.interaction(fit, *PANELS[letter], component, groups=groups, mask=True, ax=ax)
            ax.set_title(
                f"{ax.get_title()}\n{survival.verdict(table, component)}", fontsize="small"
            )
    figure.savefig(out / "taiwan_components.png", dpi=DPI)


def projections(tucker: Any, out: Path) -> None:
    """The Tucker fit's six projection matrices."""
    figure = Figure((12.5, 7.2), layout="constrained")
    for mode, ax in enumerate(figure.subplots(2, 3).flat):
        plot.projection(tucker, mode, groups=GROUPS, ax=ax)
        ax.set_title(f"$U_{mode + 1} U_{mode + 1}^T$")
    figure.savefig(out / "taiwan_projections.png", dpi=DPI)


def coefficients(lasso: Any, fit: cpjax.Fit, out: Path) -> None:
    """The sparse Lasso's matrix beside the sparse CP fit's."""
    figure = Figure((12.5, 5.6), layout="constrained")
    models = {"Lasso (sparse)": lasso, "Sparse CP": fit}
    for ax, (title, model) in zip(figure.subplots(1, 2), models.items(), strict=True):
        plot.coefficient(model, ax=ax).set_title(title)
    figure.savefig(out / "taiwan_coefficients.png", dpi=DPI)
