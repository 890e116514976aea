"""One series over time: forecasts, fan charts and impulse responses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from cpjax import inference
from cpjax.checks import integer
from cpjax.data.messages import listed
from cpjax.fitting.tar import TARFit
from cpjax.labelled.inputs import read, read_like
from cpjax.labelled.labels import Axis, Labels
from cpjax.plot.canvas import canvas


def forecast(
    predicted: Any,
    series: Any = None,
    *,
    past: Any = None,
    actual: Any = None,
    label: str = "forecast",
    ax: Axes | None = None,
) -> Axes:
    """One series of some forecasts or predictions, from any model.

    Args:
        predicted: What `forecast` or `predict` returned, or an evaluation's `predictions`.
        series: A dict of labels by mode name, a tuple of positions or of text labels, or the
            label of a single mode. Leave it out if there is only one series.
        past: Rows that came before, in the same form.
        actual: What happened in the predicted periods, in the same form.
        label: The forecast's name in the legend, to compare several on the same axes.
        ax: Where to draw.
    """
    ax, _ = _draw(predicted, series, past, actual, label, ax)
    _legend(ax)
    return ax


def fan_chart(
    fit: TARFit,
    steps: int,
    series: Any = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    past_rows: int = 24,
    actual: Any = None,
    bootstrap: inference.Bootstrap | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An autoregression's forecast of one series, inside nested intervals.

    Args:
        fit: A fitted autoregression.
        steps: The horizon.
        series: As in `forecast`.
        levels: The probability of each interval.
        past_rows: How many of the last training rows to show.
        actual: As in `forecast`.
        bootstrap: A bootstrap of `fit`, whose intervals count the estimate's error too.
        ax: Where to draw.
    """
    if not isinstance(fit, TARFit):
        raise ValueError("fit is not from fit_tar: plot other models' predictions with forecast.")
    levels = sorted(np.atleast_1d(levels).tolist(), reverse=True)
    bands = [
        inference.forecast_interval(fit, steps, level)
        if bootstrap is None
        else bootstrap.forecast_interval(steps, level)
        for level in levels
    ]
    y, rows = fit.sample.y, slice(-integer(past_rows, "past_rows"), None)
    past, cell = y.labels.wrap(y.values[rows], y.labels.time[rows]), _cell(y.labels, series)
    ax, times = _draw(fit.forecast(steps), series, past, actual, "forecast", ax)
    colour = ax.lines[-1].get_color()
    for level, band, alpha in zip(levels, bands, np.linspace(0.15, 0.4, len(bands)), strict=True):
        # The fan opens at the last observation, which also gives one step a visible band.
        ends = [np.append(y.values[-1][cell], read(end, "band")[0][:, *cell]) for end in band]
        name = f"{100 * level:.3g}%"
        ax.fill_between(times, ends[0], ends[1], color=colour, alpha=alpha, lw=0, label=name)
    _legend(ax, columns=2)
    return ax


def impulse_response(
    response: xr.DataArray | xr.Dataset, series: Any = None, *, ax: Axes | None = None
) -> Axes:
    """One series' response to a shock.

    Args:
        response: The `impulse_response` of a fit, or that of its bootstrap, which has bands.
        series: As in `forecast`.
        ax: Where to draw.
    """
    banded = isinstance(response, xr.Dataset)
    values, labels = read(response["estimate"] if banded else response, "response")
    cell, horizons = _cell(labels, series), _times(labels.time, 0)
    ax = canvas(ax)
    (line,) = ax.plot(horizons, values[:, *cell], marker="o", markersize=3)
    if banded:
        lower, upper = (response[end].to_numpy()[:, *cell] for end in ("lower", "upper"))
        name = f"{100 * response.attrs['level']:.3g}% band"
        ax.fill_between(
            horizons, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=name
        )
        ax.legend(fontsize="small")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="horizon", ylabel="response")
    ax.set_title(_title(labels, cell), fontsize="medium")
    return ax


def _draw(
    predicted: Any, series: Any, past: Any, actual: Any, label: str, ax: Axes | None
) -> tuple[Axes, pd.Index]:
    """The axes, and the times from the last of `past` to the last predicted."""
    values, labels = read(predicted, "predicted")
    cell = _cell(labels, series)
    # Forecasts that follow uneven times are numbered by step, so all rows are then counted.
    dated = labels.time.index is not None and labels.time.name != "step"
    shown, before = {}, pd.Index([], int)
    for name, data in {"past": past, "actual": actual}.items():
        if data is not None:
            rows, own = read_like(data, labels, name, allow_missing=True)
            if dated and own.time.index is None and (name == "past" or len(rows) != len(values)):
                raise ValueError(f"{name} has no times: pass it in the form of predicted.")
            if not dated and name == "actual" and len(rows) > len(values):
                raise ValueError(
                    f"actual has {len(rows)} rows and predicted has {len(values)}, with no dates "
                    "to match them by: pass only the predicted periods."
                )
            time = labels.time if own.time.index is None else own.time
            shown[name] = _times(time if dated else Axis(len(rows)), len(before)), rows[:, *cell]
            before = shown[name][0] if name == "past" else before
    times = _times(labels.time if dated else Axis(len(values)), len(before))

    ax = canvas(ax)
    if "past" in shown:
        ax.plot(*shown["past"], color="black", linewidth=1, label="data")
    if "actual" in shown:
        ax.plot(*shown["actual"], ":o", color="black", linewidth=1, markersize=3, label="actual")
    ax.plot(times, values[:, *cell], marker="o", markersize=3, label=label)
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif times.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif times.inferred_type == "string":
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set_ylabel(labels.name or "")
    ax.set_title(_title(labels, cell), fontsize="medium")
    return ax, before[-1:].append(times) if len(before) else times


def _legend(ax: Axes, columns: int = 1) -> None:
    """A legend that lists the data once, though each forecast on the axes may draw them."""
    handles, names = ax.get_legend_handles_labels()
    entries = [
        (handle, name)
        for i, (handle, name) in enumerate(zip(handles, names, strict=True))
        if name not in ("data", "actual") or name not in names[:i]
    ]
    ax.legend(*zip(*entries, strict=True), fontsize="small", ncols=columns)


def _times(time: Axis, first: int) -> pd.Index:
    if time.index is None:
        return pd.RangeIndex(first, first + time.size)
    return time.index.to_timestamp() if isinstance(time.index, pd.PeriodIndex) else time.index


def _cell(labels: Labels, series: Any) -> tuple[Any, ...]:
    """The position of the one series that `series` names."""
    modes = labels.modes
    choices = [list(range(mode.size) if mode.index is None else mode.index) for mode in modes]
    if isinstance(series, Mapping):
        named = set(series) == {mode.name for mode in modes}
        wanted = [series[mode.name] for mode in modes] if named else None
    elif isinstance(series, tuple) and any(isinstance(label, str) for label in series):
        wanted = list(series)
    elif isinstance(series, tuple):
        choices, wanted = [list(range(mode.size)) for mode in modes], list(series)
    else:
        wanted = [series] if series is not None else [c[0] for c in choices if len(c) == 1]
    if (
        wanted is None
        or len(wanted) != len(modes)
        or not all(map(list.__contains__, choices, wanted))
    ):
        labelled = all(mode.name and mode.index is not None for mode in modes)
        example = {mode.name: mode.index.tolist()[0] for mode in modes} if labelled else None
        unknown = [
            f" {label!r} is not among {listed(known, 12)}."
            for label, known in zip(wanted or (), choices, strict=False)
            if len(wanted or ()) == len(modes) and label not in known
        ]
        raise ValueError(
            f"series is {series!r}: name one series of the shape {labels.shape}, such as "
            f"{example or (0,) * len(modes)}.{''.join(unknown)}"
        )
    return tuple(map(list.index, choices, wanted))


def _title(labels: Labels, cell: tuple[int, ...]) -> str:
    pairs = zip(labels.modes, cell, strict=True)
    title = ", ".join(str(i if mode.index is None else mode.index[i]) for mode, i in pairs)
    return title.replace("$", r"\$")
