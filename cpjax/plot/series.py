"""Choosing one series of a panel, and putting its times on an axis."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from cpjax.data.messages import listed, suggestion
from cpjax.labelled.calendar import is_cftime
from cpjax.labelled.labels import Axis, Labels, warn_if_labels
from cpjax.labelled.stamps import as_times

SeriesLike = Mapping[str, Hashable] | tuple[Hashable, ...] | Hashable | None


def cell_of(labels: Labels, series: SeriesLike) -> tuple[int, ...]:
    """The position of the one series that `series` names."""
    modes = labels.modes
    choices = [list(range(mode.size) if mode.index is None else mode.index) for mode in modes]
    if isinstance(series, Mapping):
        named = set(series) == {mode.name for mode in modes}
        wanted = [series[str(mode.name)] for mode in modes] if named else None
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
        names = [mode.name for mode in modes]
        strange = (
            [name for name in series if name not in names] if isinstance(series, Mapping) else []
        )
        unknown = [f" No mode is called {name!r}.{suggestion(name, names)}" for name in strange]
        unknown += [
            f" {label!r} is not among {listed(known, 12)}.{suggestion(label, known)}"
            for label, known in zip(wanted or (), choices, strict=False)
            if len(wanted or ()) == len(modes) and label not in known
        ]
        raise ValueError(
            f"series is {series!r}: name one series of the shape {labels.shape}, such as "
            f"{example or (0,) * len(modes)}.{''.join(unknown)}"
        )
    cell = tuple(map(list.index, choices, wanted))
    if isinstance(series, tuple) and not any(isinstance(label, str) for label in series):
        warn_if_labels(cell, modes, "series")
    return cell


def title_of(labels: Labels, cell: tuple[int, ...]) -> str:
    """A series' labels, each after the name of its mode."""
    parts = []
    for mode, at in zip(labels.modes, cell, strict=True):
        label = at if mode.index is None else mode.index[at]
        parts.append(f"{mode.name}: {label}" if mode.name else str(label))
    return ", ".join(parts)


def times_of(time: Axis, first: int = 0, like: Axis | None = None) -> pd.Index:
    """Times that matplotlib can draw. Rows that have none are counted from `first`."""
    if time.index is None:
        return pd.RangeIndex(first, first + time.size)
    times = as_times(time.index, like and like.index)
    if times is None:
        return time.index.astype(str).str.replace("$", r"\$", regex=False)
    if is_cftime(times):  # Its days may not exist in the real calendar, so draw years.
        starts = [t.replace(month=1, day=1, hour=0, minute=0, second=0) for t in times]
        pairs = zip(times, starts, strict=True)
        return pd.Index([t.year + (t - s) / (s.replace(year=s.year + 1) - s) for t, s in pairs])
    return times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times


def mark_times(ax: Axes, times: pd.Index) -> None:
    """Ticks that suit the kind of time."""
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(locator := AutoDateLocator(times.tz, minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, times.tz))
    elif times.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif times.inferred_type == "string":
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
