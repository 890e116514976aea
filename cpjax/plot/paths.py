"""One series over time: forecasts, fan charts and impulse responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpjax import inference
from cpjax.checks import integer
from cpjax.fitting.average import Average
from cpjax.fitting.tar import TARFit
from cpjax.labelled.inputs import read, read_like
from cpjax.labelled.labels import Axis, Labels
from cpjax.models.forms import Data
from cpjax.plot.canvas import canvas
from cpjax.plot.fits import chosen
from cpjax.plot.series import SeriesLike, cell_of, mark_times, times_of, title_of
from cpjax.plot.text import legend, literal, set_title


def forecast(
    predicted: Data,
    series: SeriesLike = None,
    *,
    past: Data | None = None,
    actual: Data | None = None,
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
    values, labels = read(predicted, "predicted", allow_missing=True)
    ax, _ = _draw(values, labels, cell_of(labels, series), past, actual, label, ax)
    legend(ax)
    return ax


def fan_chart(
    fit: TARFit | Average,
    steps: int,
    series: SeriesLike = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    past_rows: int = 24,
    actual: Data | None = None,
    bootstrap: inference.Bootstrap | None = None,
    history: Data | None = None,
    exog: Data | None = None,
    given: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An autoregression's forecast of one series, inside nested intervals.

    Args:
        fit: A fitted autoregression, an average of them, or a selection.
        steps: The horizon.
        series: As in `forecast`.
        levels: The probability of each interval.
        past_rows: How many of the last rows to show.
        actual: As in `forecast`.
        bootstrap: A bootstrap of `fit`, whose intervals count the estimate's error too.
        history: As in the fit's `forecast`.
        exog: As in the fit's `forecast`.
        given: As in the fit's `forecast`.
        ax: Where to draw.
    """
    fit = chosen(fit)
    member = fit.fits[0] if isinstance(fit, Average) else fit
    if not isinstance(member, TARFit):
        raise ValueError("fit is not from fit_tar: plot other models' predictions with forecast.")
    passed = {"history": history, "exog": exog, "given": given}
    options: dict[str, Any] = {name: data for name, data in passed.items() if data is not None}
    y, rows = member.sample.read_history(history), slice(-integer(past_rows, "past_rows"), None)
    past, cell = y.labels.wrap(y.values[rows], y.labels.time[rows]), cell_of(y.labels, series)
    levels = sorted(np.atleast_1d(levels).tolist(), reverse=True)
    bands = [
        (fit if bootstrap is None else bootstrap).forecast_interval(steps, level, **options)
        for level in levels
    ]
    values, labels = read_like(
        fit.forecast(steps, **options), y.labels, "forecast", allow_missing=True
    )
    ax, times = _draw(values, y.labels.at(labels.time), cell, past, actual, "forecast", ax)
    colour, last = ax.lines[-1].get_color(), y.values[-1][cell]
    for level, band, alpha in zip(levels, bands, np.linspace(0.15, 0.4, len(bands)), strict=True):
        limits = (
            _along(read_like(end, y.labels, "band", allow_missing=True)[0], cell) for end in band
        )
        # The fan opens at the last observation, which also gives one step a visible band.
        ends = [np.append(limit[0] if np.isnan(last) else last, limit) for limit in limits]
        name = f"{100 * level:.3g}%"
        ax.fill_between(times, ends[0], ends[1], color=colour, alpha=alpha, lw=0, label=name)
    legend(ax)
    return ax


def impulse_response(
    response: xr.DataArray | xr.Dataset, series: SeriesLike = None, *, ax: Axes | None = None
) -> Axes:
    """One series' response to a shock.

    Args:
        response: The `impulse_response` of a fit, or that of its bootstrap, which has bands.
        series: As in `forecast`.
        ax: Where to draw.
    """
    banded = isinstance(response, xr.Dataset)
    estimate = response["estimate"] if banded else response
    values, labels = read(estimate, "response", allow_missing=True)
    cell, horizons = cell_of(labels, series), times_of(labels.time)
    _require_values(values, labels, cell)
    ax = canvas(ax)
    (line,) = ax.plot(horizons, _along(values, cell), marker="o", markersize=3)
    if banded:
        lower, upper = (_along(response[end].to_numpy(), cell) for end in ("lower", "upper"))
        name = f"{100 * response.attrs['level']:.3g}% band"
        ax.fill_between(
            horizons, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=name
        )
    ax.axhline(0, color="black", linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    notes, title = getattr(estimate, "attrs", {}), title_of(labels, cell)
    ax.set(
        xlabel="horizon", ylabel="cumulative response" if notes.get("cumulative") else "response"
    )
    if "shock" in notes:
        title = f"Response of {title or 'the series'}\nto a shock in {notes['shock']}"
    set_title(ax, title)
    if banded:
        legend(ax)
    return ax


def _draw(
    values: np.ndarray,
    labels: Labels,
    cell: tuple[int, ...],
    past: Data | None,
    actual: Data | None,
    label: str,
    ax: Axes | None,
) -> tuple[Axes, pd.Index]:
    """The axes, and the times from the last of `past` to the last predicted."""
    _require_values(values, labels, cell)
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
            shown[name] = (
                times_of(time if dated else Axis(len(rows)), len(before), labels.time),
                _along(rows, cell),
            )
            before = shown[name][0] if name == "past" else before
    times = times_of(labels.time if dated else Axis(len(values)), len(before))

    ax = canvas(ax)
    if "past" in shown:
        # A line does not show a value that has a gap on both sides.
        seen = np.pad(~np.isnan(shown["past"][1]), 1)
        alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
        dots = {"marker": ".", "markevery": alone.tolist()} if alone.any() else {}
        ax.plot(*shown["past"], color="black", linewidth=1, label="data", **dots)
    if "actual" in shown:
        ax.plot(*shown["actual"], ":o", color="black", linewidth=1, markersize=3, label="actual")
    ax.plot(times, _along(values, cell), marker="o", markersize=3, label=label)
    mark_times(ax, times)
    literal(ax.set_ylabel(labels.name or ""))
    set_title(ax, title_of(labels, cell))
    return ax, before[-1:].append(times) if len(before) else times


def _require_values(values: np.ndarray, labels: Labels, cell: tuple[int, ...]) -> None:
    if np.isnan(_along(values, cell)).all():
        raise ValueError(
            f"The series ({title_of(labels, cell)}) has no values, as when it never exists in the "
            "data: choose another."
        )


def _along(values: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    return np.moveaxis(values, 0, -1)[cell]
