"""The figures of the macroeconomic study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import cpjax
from cpjax import plot
from experiments.applications import survival

DPI = 90


def components(fit: cpjax.Fit, table: pd.DataFrame, out: Path) -> None:
    """The two best components, beside which of all survive and the whole model's map of months."""
    figure = Figure((15, 6.6), layout="constrained")
    first, *columns = figure.subplots(2, 3, height_ratios=[4, 1], width_ratios=[2, 3, 3]).T
    survival.scatter(table, first[0])
    months = fit.effect_map("quarterly", "month", how="norm")
    first[1].bar(months["month"].astype(str), (months**2).sum("quarterly") ** 0.5)
    first[1].set(xlabel="month", ylabel="norm of all\ncoefficients")
    for component, (top, bottom) in zip(survival.ranked(table), columns, strict=False):
        limit = float(abs(fit.interaction("quarterly", "monthly", component)).quantile(0.99))
        plot.interaction(fit, "quarterly", "monthly", component, limit=limit, ax=top)
        top.set_title(f"{top.get_title()}\n{survival.verdict(table, component)}", fontsize="medium")
        plot.loadings(fit, "month", component, ax=bottom).set(title="", ylim=(-1, 1))
    figure.savefig(out / "fred_components.png", dpi=DPI)


def coefficients(lasso: Any, fit: cpjax.Fit, out: Path) -> None:
    """The Lasso's matrix beside the CP fit's."""
    figure = Figure((11, 4.6), layout="constrained")
    models = {"Lasso": lasso, f"CP, rank {fit.rank}": fit}
    for ax, (title, model) in zip(figure.subplots(1, 2), models.items(), strict=True):
        plot.coefficient(model, ax=ax).set_title(title)
    figure.savefig(out / "fred_coefficients.png", dpi=DPI)


def tuning(selection: Any, fits: Sequence[cpjax.Fit], out: Path) -> None:
    """Two fits' weights, above a selection's scores."""
    figure = Figure((10, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    for ax, fit in zip(top, fits, strict=True):
        plot.scree(fit, ax=ax).set_title(f"Rank {fit.rank}, ridge {fit.ridge:g}")
    for ax, setting in zip(bottom, ["rank", "ridge"], strict=True):
        plot.scores(selection, setting, ax=ax).set_title(f"select, by {setting}")
    figure.savefig(out / "fred_weights.png", dpi=DPI)
