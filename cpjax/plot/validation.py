"""The scores of a selection."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cpjax.plot.canvas import canvas


def scores(selection: Any, by: str = "rank", *, ax: Axes | None = None) -> Axes:
    """Each candidate's score against one setting, with a line through the best at each value.

    Scores that are far above that line are left off the scale.

    Args:
        selection: The result of `select` or `select_tar`.
        by: `"rank"`, `"ridge"`, `"sparsity"` or `"lags"`. Its values are evenly spaced.
        ax: Where to draw.
    """
    table = selection.scores[np.isfinite(selection.scores["score"])]
    settings = [name for name in ("lags", "rank", "ridge", "sparsity") if name in table]
    if by not in settings:
        raise ValueError(f"by is {by!r}: pass one of {settings}.")
    names = [_name(value) for value in table[by]]
    values = list(dict.fromkeys(map(_name, sorted(table[by], key=_size))))
    x, score = np.array([values.index(name) for name in names]), table["score"].to_numpy()
    best, chosen = table["score"].groupby(x).min(), table["chosen"].to_numpy()

    ax = canvas(ax)
    ax.plot(x, score, ".", color="0.6", label="candidates")
    ax.plot(best.index, best, marker="o", markersize=4, label="best")
    ax.plot(x[chosen], score[chosen], "*", color="C3", markersize=13, label="chosen")
    if spread := best.max() - best.min():
        ax.set_ylim(best.min() - 0.1 * spread, min(best.max() + spread, ax.get_ylim()[1]))
    upright = max(map(len, values)) * len(values) <= 50
    ax.set_xticks(range(len(values)), values, rotation=0 if upright else 90)
    criterion = selection.criterion
    ax.set(xlabel=by, ylabel="validation error" if criterion == "cv" else criterion.upper())
    ax.legend(fontsize="small")
    return ax


def _name(value: Any) -> str:
    return "dense" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _size(value: Any) -> tuple[int, Any]:
    """A sort key: numbers, then levels by mode, then dense."""
    return (2, 0) if value is None else (0, value) if np.isscalar(value) else (1, 0)
