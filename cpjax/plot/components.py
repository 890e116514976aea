"""A fit's weights and loadings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpjax import inference
from cpjax.checks import integer
from cpjax.fitting.results import Fit
from cpjax.models.components import mode_index
from cpjax.models.copies import reported
from cpjax.plot.canvas import MOST_LABELS, Groups, canvas, check_groups, draw_ticks, ticks
from cpjax.plot.fits import component_title, cp_fit, cp_remark
from cpjax.plot.text import legend, literal, set_title

_NAMED_BARS = 8
_LONGEST_NAME = 16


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

    A mode too long to label throughout has its largest loadings named.

    Args:
        fit: A fitted model.
        mode: By name, or by position in `fit.modes`.
        component: Which component, counted from 0 in order of falling weight.
        groups: As in `interaction`.
        level: The level of confidence intervals to add, such as 0.95.
        ax: Where to draw.
    """
    fit = cp_fit(fit)
    position, modes = mode_index(fit.modes, mode, "mode"), fit.sample.axes
    if integer(component, "component", 0) >= fit.rank:
        raise ValueError(f"component is {component}: pass 0 to {fit.rank - 1}.")
    check_groups(groups, modes)
    side = ticks([modes[position]], groups)
    limits = () if level is None else inference.confidence_intervals(fit, level=level)
    parts = reported(fit.model), *limits
    values, *ends = (part.factors[position][side.order, component] for part in parts)
    ax, x = canvas(ax), np.arange(len(values))
    ax.bar(x, values)
    if ends:
        ax.vlines(x, ends[0], ends[1], color="black", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.6)
    draw_ticks(ax, "x", side)
    ax.set(ylabel="loading", xlim=(-0.5, len(x) - 0.5))
    set_title(ax, component_title(fit, component, side.name))
    if len(values) > MOST_LABELS:
        tips = np.where(values > 0, ends[1], ends[0]) if ends else values
        _name_largest(ax, values, tips, side.labels)
    return ax


def scree(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The weights of the distinct components. Those that are not detected are hollow."""
    fit, ax = cp_fit(fit), canvas(ax)
    set_title(ax, cp_remark(fit).strip())
    weights, clear = fit.components["weight"], fit.components["detected"]
    (line,) = ax.plot(weights, marker="o", markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="component", ylabel="weight", ylim=(0, 1.05 * weights.max() or 1))
    if not clear.all():
        hollow, color = weights[~clear], line.get_color()
        ax.plot(hollow, "o", label="not detected", color=color, mfc="white", markersize=5)
        legend(ax)
    return ax


def _name_largest(ax: Axes, values: np.ndarray, tips: np.ndarray, labels: list[str]) -> None:
    """Upright names beyond the bars, moved apart where their bars are close."""
    largest = np.argsort(-np.abs(values), kind="stable")[:_NAMED_BARS]
    low, high = min(tips.min(), 0), max(tips.max(), 0)
    span, gap, limits = high - low, len(values) / MOST_LABELS, list(ax.get_ylim())
    for sign, edge in ((-1, low), (1, high)):
        bars = np.sort(largest[sign * values[largest] > 0])
        if not len(bars):
            continue
        shift = gap * np.arange(len(bars))
        places = np.maximum.accumulate(np.maximum(bars - shift, gap / 2))
        places = np.minimum(places, len(values) - 1 - shift[-1] - gap / 2) + shift
        names = [labels[bar] for bar in bars]
        names = [n if len(n) <= _LONGEST_NAME else n[: _LONGEST_NAME - 1] + "\u2026" for n in names]
        for bar, place, name in zip(bars, places, names, strict=True):
            note = ax.annotate(
                name,
                (bar, tips[bar]),
                (place, edge + 0.06 * sign * span),
                rotation=90,
                ha="center",
                va="bottom" if sign > 0 else "top",
                fontsize="x-small",
                arrowprops={
                    "arrowstyle": "-",
                    "color": "0.6",
                    "lw": 0.5,
                    "relpos": (0.5, sign < 0),
                },
            )
            literal(note)
        # A letter takes about a twentieth of the height that is left to the bars.
        limits[sign > 0] = edge + sign * span * (0.12 + 0.055 * max(map(len, names)))
    ax.set_ylim(*limits)
