"""Axes, and the labels and group dividers along them."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cpjax.labelled.labels import Axis
from cpjax.plot.text import literal

Groups = Mapping[str, Mapping[Hashable, str] | pd.Series | Sequence[str] | str | None] | None

MOST_LABELS = 30


class Ticks(NamedTuple):
    """One side of a plot.

    Attributes:
        name: The side's title.
        order: Which entry each position shows.
        labels: The label at each position.
        groups: The group at each position, or nothing.
    """

    name: str
    order: np.ndarray
    labels: list[str]
    groups: list[str]


def canvas(ax: Axes | None, size: tuple[float, float] = (6.0, 3.6)) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # It picks a backend, which drawing on given axes must not.

    return plt.subplots(figsize=size, layout="constrained")[1]


def check_groups(groups: Groups, modes: Sequence[Axis]) -> None:
    """Refuse groups that are not keyed by the names of `modes`."""
    names = list(dict.fromkeys(name for mode in modes for name in _aliases(mode)))
    if groups is not None and not (isinstance(groups, Mapping) and set(groups) <= set(names)):
        raise ValueError(f"groups must be a dict whose keys are among the mode names {names}.")


def ticks(modes: Sequence[Axis], groups: Groups) -> Ticks:
    """The side that runs over `modes` in row-major order, divided by the first of them."""
    first, inner = modes[0], int(np.prod([mode.size for mode in modes[1:]]))
    members, order = _members(first, groups), np.arange(first.size)
    # Numbers and dates keep their order, so that a season may come twice.
    if members and _index(first).inferred_type == "string":
        order = np.argsort(pd.factorize(np.array(members))[0], kind="stable")
    if not members and inner > 1:
        members = _labels(first)
    order = (order[:, None] * inner + np.arange(inner)).ravel()
    labels = [" ".join(cell) for cell in itertools.product(*map(_labels, modes))]
    return Ticks(
        " \N{MULTIPLICATION SIGN} ".join(str(mode.name) for mode in modes),
        order,
        [labels[i] for i in order],
        [members[i // inner] for i in order] if members else [],
    )


def draw_ticks(ax: Axes, side: str, marks: Ticks) -> None:
    """Label the `"x"` or `"y"` side. Groups stand opposite the labels, or replace too many."""
    axis, size = ax.xaxis if side == "x" else ax.yaxis, len(marks.labels)
    literal(axis.set_label_text(marks.name))
    runs = [(name, len(list(run))) for name, run in itertools.groupby(marks.groups)]
    edges = np.cumsum([0, *(length for _, length in runs)]) - 0.5
    centres, names = (edges[:-1] + edges[1:]) / 2, [name for name, _ in runs]
    if len(runs) > MOST_LABELS:
        runs = []
    for edge in edges[1 : len(runs)]:
        (ax.axvline if side == "x" else ax.axhline)(edge, color="0.25", linewidth=0.6)

    if runs and size > MOST_LABELS:
        positions, labels = centres, names
    else:
        positions = np.arange(0, size, 1 if size <= MOST_LABELS else -(-size // 15))
        labels = [marks.labels[i] for i in positions]
    upright = side == "y" or max(map(len, labels)) * len(labels) <= 30
    axis.set_ticks(positions, labels, rotation=0 if upright else 90, fontsize="small")
    axis.set_tick_params(length=0)
    literal(*axis.get_ticklabels())
    if runs and size <= MOST_LABELS:
        opposite = ax.secondary_xaxis("top") if side == "x" else ax.secondary_yaxis("right")
        style: dict[str, Any] = {} if side == "x" else {"rotation": 270, "va": "center"}
        opposite.set_ticks(centres, names, fontsize="small", **style)
        opposite.tick_params(length=0)
        literal(*(opposite.xaxis if side == "x" else opposite.yaxis).get_ticklabels())


def _index(mode: Axis) -> pd.Index:
    return pd.RangeIndex(mode.size) if mode.index is None else mode.index


def _labels(mode: Axis) -> list[str]:
    return [str(label) for label in _index(mode).to_flat_index().astype(str)]


def _aliases(mode: Axis) -> list[str]:
    """The mode's name, and the name that it had in the data."""
    name = str(mode.name)
    return [name, *(name.removeprefix(side) for side in ("lagged_", "response_", "predictor_"))]


def _members(mode: Axis, groups: Groups) -> list[str]:
    """Each label's group, from `groups` or from a coordinate whose name ends in "group"."""
    own = next((name for name in mode.extras if name.endswith("group")), None)
    given = next((groups[name] for name in _aliases(mode) if groups and name in groups), own)
    if given is None:
        return []
    where = f"groups[{mode.name!r}]"
    if isinstance(given, str):
        if given not in mode.extras:
            raise ValueError(f"{where} is {given!r}: pass a coordinate of {list(mode.extras)}.")
        given = mode.extras[given]
    elif isinstance(given, Mapping | pd.Series):
        if missing := [label for label in _index(mode) if label not in given]:
            raise ValueError(f"{where} lacks the labels {missing[:5]}: give every label a group.")
        given = [given[label] for label in _index(mode)]
    if np.shape(given) != (mode.size,):
        raise ValueError(f"{where} has shape {np.shape(given)}: pass {mode.size}, one per label.")
    return [str(group) for group in np.asarray(given)]
