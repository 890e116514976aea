"""The scores of a selection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from cpjax.plot.canvas import canvas
from cpjax.plot.text import legend

if TYPE_CHECKING:
    from cpjax.selection import Selection


def scores(selection: Selection, by: str = "rank", *, ax: Axes | None = None) -> Axes:
    """Each candidate's score against one setting, with a line through the best at each value.

    Scores that are far above that line are left off the scale.

    Args:
        selection: The result of `select`, `select_tar`, `auto_fit` or `auto_tar`.
        by: A setting among its `scores`, such as `"rank"`. The values are evenly spaced.
        ax: Where to draw.
    """
    table = selection.scores[np.isfinite(selection.scores["score"])]
    settings = [name for name in table if name not in ("score", "std_error", "chosen", "weight")]
    if by not in settings:
        raise ValueError(f"by is {by!r}: pass one of {settings}.")
    names = [_name(value, by) for value in table[by]]
    values = list(dict.fromkeys(_name(value, by) for value in sorted(table[by], key=_size)))
    x, score = np.array([values.index(name) for name in names]), table["score"].to_numpy()
    best, chosen = table["score"].groupby(x).min(), table["chosen"].to_numpy()

    ax = canvas(ax)
    spread = best.max() - best.min()
    near = (score <= best.max() + spread) | (spread == 0)
    ax.plot(x[near], score[near], ".", color="0.6", label="candidates")
    ax.plot(best.index, best, marker="o", markersize=4, label="best")
    ax.plot(x[chosen], score[chosen], "*", color="C3", markersize=13, label="chosen")
    upright = max(map(len, values)) * len(values) <= 50
    ax.set_xticks(range(len(values)), values, rotation=0 if upright else 90)
    criterion, meanings = selection.criterion, {"cv": "validation error", "test": "p-value"}
    ax.set(xlabel=by, ylabel=meanings.get(criterion, criterion.upper()))
    legend(ax)
    return ax


def _name(value: object, setting: str) -> str:
    if value is None or value != value:
        return "dense" if setting == "sparsity" else "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _size(value: object) -> tuple[int, object]:
    """A sort key: numbers, then levels by mode, then dense."""
    if value is None or value != value:
        return 2, 0
    return (0, value) if np.isscalar(value) else (1, len(str(value)))
