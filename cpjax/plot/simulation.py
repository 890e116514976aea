"""A study's measurements against one setting, with the theory over them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cpjax.montecarlo.scoring import performance
from cpjax.montecarlo.sources import Sources
from cpjax.montecarlo.tables import KINDS, Results, estimates, label_text, plain_text
from cpjax.plot import text
from cpjax.plot.canvas import canvas

Prediction: TypeAlias = Callable[..., object] | ArrayLike | pd.Series | xr.DataArray

_MARKERS = "os^DvP<X>"
_DASHES = ("-", "--", ":", "-.")
_NEUTRAL = "0.25"


def study(
    runs: Results,
    output: Sources | None = None,
    *,
    x: str | None = None,
    measure: str | None = None,
    column: str | None = None,
    theory: Prediction | Mapping[str, Prediction] | None = None,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Measured values against a setting, with bars of two Monte Carlo errors each way.

    The first of the other settings, or the methods, sets the colour, and the rest set the marker.

    Args:
        runs: The result of `cpjax.study`, or a table from `performance` or `summarize`.
        output: Of runs, the output to draw, or several as in `performance`. Of a summary, the
            quantity.
        x: The setting along the horizontal axis: by default `T`, or else the first that varies.
        measure: Of runs, `"mean"`, the default, or for an error `"rmse"`, which is what the theory
            predicts of the estimation error. Of a table from `performance`, any of its measures.
        column: The table's column to draw, such as `"difference"`: by default the first.
        theory: A prediction, or a dict from labels to predictions. Each is an array along `x`, a
            Series or a DataArray along any settings, or a function that is called with the
            settings that it names, such as `lambda T: theory.expected_tar_error(coef, T)`. Of a
            record from `theory`, the field named like the output is drawn, or else `estimation`.
        legend: Whether to draw one. Either way, `ax.get_legend_handles_labels()` has its entries.
        ax: Where to draw.
    """
    table, title = _measurements(runs, output, measure, column)
    keys = table.index.to_frame(index=False)
    varying = [level for level in keys if keys[level].nunique() > 1]
    if x is None:
        x = next((level for level in ["T", *varying, *keys] if level in keys), None)
    if x is None or x not in keys or x in KINDS:
        settings = [level for level in keys if level not in KINDS]
        raise ValueError(
            f"x is {x!r}: pass a setting to draw against, of which there are {settings}."
        )
    lines = [level for level in varying if level != x]
    numeric = keys[x].dtype.kind in "iuf"
    places = keys[x].to_numpy() if numeric else pd.factorize(keys[x])[0]
    colors, markers = _labels(keys, lines[:1]), _labels(keys, lines[1:] or lines)
    color_of = {name: f"C{i}" for i, name in enumerate(dict.fromkeys(colors))}
    marker_of = {name: _marker(i, len(lines) > 1) for i, name in enumerate(dict.fromkeys(markers))}
    predictions = theory if isinstance(theory, Mapping) else {"Theory": theory}
    field = str(output if output is not None else getattr(runs, "name", ""))
    curves = {k: _curve(p, keys, x, field) for k, p in predictions.items() if p is not None}

    ax = canvas(ax)
    for rows in _groups(keys, lines, places):
        line, color, marker = table.iloc[rows], colors[rows[0]], markers[rows[0]]
        ax.errorbar(
            places[rows],
            line["value"],
            2 * line["mcse"],
            color=color_of[color],
            linestyle="-" if numeric and not curves else "none",
            linewidth=1,
            zorder=3,
            **marker_of[marker],
        )
    entries: list[tuple[str, dict[str, Any]]] = [
        (name or "Measured", {"color": color, **marker_of.get(name, _marker(0))})
        for name, color in color_of.items()
        if name or curves
    ]
    entries += [(name, marker) for name, marker in marker_of.items() if len(lines) > 1]
    for i, (name, (values, levels)) in enumerate(curves.items()):
        style: dict[str, Any] = {"linestyle": _DASHES[i % len(_DASHES)], "linewidth": 1.2}
        apart = [level for level in lines if level in levels]
        for rows in _groups(keys, apart, places):
            color = color_of[colors[rows[0]]] if lines and lines[0] in apart else _NEUTRAL
            once = rows[np.unique(places[rows], return_index=True)[1]]
            ax.plot(places[once], values[once], color=color, **style)
        entries.append((name, style))

    ticks = dict(zip(places, map(plain_text, keys[x]), strict=True))
    if len(ticks) <= 8 or not numeric:
        ax.set_xticks(list(ticks), list(ticks.values()))
        text.literal(*ax.get_xticklabels())
    # An axis keeps its title's settings, which would spoil mathematics that the user sets later.
    titles = ax.set_xlabel(str(x)), ax.set_ylabel(title)
    text.literal(*(one for one in titles if "$" in one.get_text() or one.get_usetex()))
    for name, style in entries:
        ax.plot([], [], label=name, **{"color": _NEUTRAL, "linestyle": "none", **style})
    if legend and entries:
        text.legend(ax)
    return ax


def _measurements(
    runs: Results, output: Sources | None, measure: str | None, column: str | None
) -> tuple[pd.DataFrame, str]:
    """The values and errors to draw, and the title of their axis."""
    names = [column] if column else []
    if not isinstance(runs, pd.DataFrame):
        if measure not in (None, "mean", "rmse", "mse", "empirical_se"):
            raise ValueError(f"measure '{measure}' needs a truth: pass the table of performance.")
        named = output if output is not None else getattr(runs, "name", None)
        names += [named] if isinstance(named, str) else []
        runs, output = performance(runs, output, truth=0, measures=measure or "mean"), None
    table = estimates(runs, column)
    for level, argument, label in [("quantity", "output", output), ("measure", "measure", measure)]:
        labels = table.index.get_level_values(level) if level in table.index.names else pd.Index([])
        if label is not None:
            # A quantity stands for all its entries, such as error[CP] and error[ridge].
            wanted = [label] if isinstance(label, str) else list(label)  # type: ignore[arg-type]
            kept = [x in wanted or x.partition("[")[0] in wanted for x in labels]
            if not any(kept):
                raise ValueError(f"{argument} is {label!r}: pass one of {list(labels.unique())}.")
            table, labels = table[kept], labels[kept]
        if labels.nunique() == 1:
            names.insert(0, label_text(level, labels[0]))
    return table, ", ".join(names)


def _marker(place: int, hollow: bool = False) -> dict[str, Any]:
    """Markers that share a colour are `hollow` after the first, so that none hides another."""
    style = {"markersize": 7.5, "fillstyle": "none"} if hollow and place else {"markersize": 4.5}
    return {"marker": _MARKERS[place % len(_MARKERS)], **style}


def _labels(keys: pd.DataFrame, levels: list[str]) -> list[str]:
    return [", ".join(map(label_text, levels, row)) for row in keys[levels].astype(object).values]


def _groups(keys: pd.DataFrame, levels: list[str], places: np.ndarray) -> list[np.ndarray]:
    """The rows of each combination of these levels, from left to right."""
    groups = keys.groupby(levels, sort=False).indices.values() if levels else [np.arange(len(keys))]
    return [rows[np.argsort(places[rows])] for rows in groups]


def _curve(
    prediction: Prediction, keys: pd.DataFrame, x: str, field: str
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """A prediction for each row of the table, and the levels that it depends on."""
    if isinstance(prediction, xr.DataArray):
        prediction = prediction.to_series()
    if isinstance(prediction, pd.Series) and None not in prediction.index.names:
        levels = list(prediction.index.names)
        if not set(levels) <= set(keys):
            raise ValueError(f"theory runs along {levels}: pass it along some of {list(keys)}.")
        joined = keys[levels].merge(prediction.rename(0).reset_index(), how="left")
        return joined[0].to_numpy(float), levels
    if callable(prediction):
        parameters = inspect.signature(prediction).parameters
        named = [level for level in keys if level in parameters]
        rows = keys[named or [x]].itertuples(index=False, name=None)
        cells, distinct = pd.factorize(pd.Series(list(rows)))
        found = [
            prediction(**dict(zip(named, cell, strict=True))) if named else prediction(*cell)
            for cell in distinct
        ]
        return _numbers([_field(one, field) for one in found], len(found))[cells], named
    cells, distinct = pd.factorize(keys[x])
    return _numbers(_field(prediction, field), len(distinct))[cells], []


def _field(found: object, name: str) -> object:
    fields = getattr(found, "_fields", ())
    return getattr(found, name if name in fields else "estimation", found)


def _numbers(found: object, count: int) -> np.ndarray:
    values = np.asarray(found, float)
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"theory gives shape {values.shape} for {count} points: pass one number for each, or "
            "a DataArray with named dimensions."
        )
    return np.broadcast_to(values, count)
