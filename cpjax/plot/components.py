"""A fit's weights and loadings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpjax import inference
from cpjax.checks import integer
from cpjax.fitting.results import Fit
from cpjax.models.components import mode_index
from cpjax.plot.canvas import Groups, canvas, check_groups, draw_ticks, ticks
from cpjax.plot.matrices import component_title


def loadings(
    fit: Fit,
    mode: str | int,
    component: int = 0,
    *,
    groups: Groups = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One component's loadings on one mode, as bars. `heatmap(fit.loadings[mode])` shows all.

    Args:
        fit: A fitted model.
        mode: By name, or by position in `fit.modes`.
        component: Which component, counted from 0 in order of falling weight.
        groups: As in `interaction`.
        level: The level of confidence intervals to add, such as 0.95.
        ax: Where to draw.
    """
    position, modes = mode_index(fit.modes, mode, "mode"), fit.sample.axes
    if integer(component, "component", 0) >= fit.rank:
        raise ValueError(f"component is {component}: pass 0 to {fit.rank - 1}.")
    check_groups(groups, modes)
    side = ticks([modes[position]], groups)
    limits = () if level is None else inference.confidence_intervals(fit, level=level)
    values, *ends = (part.factors[position][side.order, component] for part in (fit.coef, *limits))
    ax, x = canvas(ax), np.arange(len(values))
    ax.bar(x, values)
    if ends:
        ax.vlines(x, ends[0], ends[1], color="black", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.6)
    draw_ticks(ax, "x", side)
    ax.set(ylabel="loading", xlim=(-0.5, len(x) - 0.5))
    ax.set_title(component_title(fit, component), fontsize="medium")
    return ax


def scree(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The weights in falling order."""
    ax = canvas(ax)
    ax.plot(fit.coef.weights, marker="o", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="component", ylabel="weight", ylim=(0, 1.05 * fit.coef.weights.max() or 1))
    return ax
