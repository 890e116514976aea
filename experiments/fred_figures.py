"""The figures of the macroeconomic study."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import cpjax
from cpjax import plot

DPI = 90


def components(fit: cpjax.Fit, out: Path) -> None:
    """The two largest components: responses by predictors, above the months' loadings."""
    figure = Figure((11, 6.2), layout="constrained")
    for component, (top, bottom) in enumerate(figure.subplots(2, 2, height_ratios=[4, 1]).T):
        plot.interaction(fit, "quarterly", "monthly", component, ax=top)
        plot.loadings(fit, "month", component, ax=bottom).set(title="", ylim=(-1, 1))
    figure.savefig(out / "fred_components.png", dpi=DPI)


def coefficients(lasso: Any, fit: cpjax.Fit, out: Path) -> None:
    """The Lasso's matrix beside the CP fit's."""
    figure = Figure((11, 4.6), layout="constrained")
    models = {"Lasso": lasso, f"CP, rank {fit.rank}": fit}
    for ax, (title, model) in zip(figure.subplots(1, 2), models.items(), strict=True):
        plot.coefficient(model, ax=ax).set_title(title)
    figure.savefig(out / "fred_coefficients.png", dpi=DPI)


def tuning(selection: Any, fit: cpjax.Fit, out: Path) -> None:
    """A fit's weights, and a selection's scores."""
    figure = Figure((11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plot.scree(fit, ax=left).set_title(f"Rank {fit.rank}, ridge {fit.ridge:g}")
    plot.scores(selection, "rank", ax=middle).set_title("select")
    plot.scores(selection, "ridge", ax=right).set_title("select")
    figure.savefig(out / "fred_weights.png", dpi=DPI)
