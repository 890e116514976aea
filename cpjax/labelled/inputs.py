"""The one path from a user's data to checked numbers and their labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpjax.checks import SpacingWarning, warn
from cpjax.labelled.calendar import calendar_of, stray_rows
from cpjax.labelled.containers import bare, numbers, split, unmasked
from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.lazy import pd
from cpjax.labelled.stamps import as_times, in_form_of, time_index

__all__ = ["bare", "check_finite", "numbers", "read", "read_like", "unmasked", "with_every_period"]


def read(data: object, name: str, *, allow_missing: bool = False) -> tuple[np.ndarray, Labels]:
    """A read-only float64 copy of `data`, time first, and its labels.

    `name` is for messages. With `allow_missing`, gaps come through as NaN.
    """
    values, labels = split(data, name, allow_missing=allow_missing)
    check_finite(values, labels, name, allow_missing=allow_missing)
    return values, labels


def read_like(
    data: object, known: Labels, name: str, *, allow_missing: bool = False
) -> tuple[np.ndarray, Labels]:
    """`read` for new rows, whose modes and labels are put in the order of `known`.

    Whatever has no name or no labels, on either side, is matched by position. Labels that `known`
    lacks are dropped.
    """
    values, labels = split(data, name, [m.name for m in known.modes], allow_missing=allow_missing)
    if len(labels.modes) != len(known.modes):
        raise _wrong_shape(name, values.shape, known)
    order = _mode_order(labels, known, name)
    values = values.transpose(0, *(1 + position for position in order))
    for axis, (position, mode) in enumerate(zip(order, known.modes, strict=True), start=1):
        given = labels.modes[position].index
        if given is not None and mode.index is not None and not given.equals(mode.index):
            values = values.take(_positions(given, mode, name), axis)
    if values.shape[1:] != known.shape:
        raise _wrong_shape(name, values.shape, known)
    check_finite(values, known.at(labels.time), name, allow_missing=allow_missing)
    return values, labels


def with_every_period(
    values: np.ndarray, labels: Labels, name: str = "Y", like: pd.Index | None = None
) -> tuple[np.ndarray, Labels]:
    """The data with a row of NaN for each period that its times skip, read `like` others."""
    time = labels.time
    times = as_times(time.index, like)
    calendar = None if times is None else calendar_of(times)
    rows = None if calendar is None else calendar.positions(times)
    if times is None or calendar is None or rows is None or rows[-1] < len(rows):
        return values, labels
    size = int(rows[-1]) + 1
    if stray := stray_rows(rows):
        before, after = time.index[(stray.start or stray.stop) - 1 :][:2]
        warn(
            SpacingWarning,
            f"{name} skips from {before} to {after}, so its {len(rows):,} rows become {size:,} "
            "periods. If one of those times is mistyped, correct it.",
        )
    filled = np.full((size, *values.shape[1:]), np.nan)
    filled[rows] = values
    filled.flags.writeable = False
    # Rows that were given keep their own stamps.
    source = np.arange(size) + len(rows)
    source[rows] = np.arange(len(rows))
    index = time_index(times.append(calendar.run(times, 0, size))[source])
    return filled, labels.at(Axis(size, time.name, in_form_of(time.index, index, like)))


def check_finite(
    values: np.ndarray, labels: Labels | None, name: str, *, allow_missing: bool = False
) -> None:
    """Refuse infinity, and NaN unless `allow_missing`, naming the first."""
    bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if not bad.any():
        return
    first = [int(i) for i in np.unravel_index(bad.argmax(), values.shape)]
    others, value = np.count_nonzero(bad) - 1, values[tuple(first)]
    kinds = "infinite" if allow_missing else "NaN or infinite"
    can_model = labels is not None and np.isnan(value)
    raise ValueError(
        f"{name}{first if labels is None else labels.place(first)} is {value}"
        + (f", and {others} more entries are {kinds}" if others else "")
        + ": fill such entries, or drop their rows or series."
        + (" A fit with missing='model' takes gaps as they are." if can_model else "")
    )


def _mode_order(given: Labels, known: Labels, name: str) -> Sequence[int]:
    """Where each known mode stands among the given ones."""
    found, wanted = ([mode.name for mode in labels.modes] for labels in (given, known))
    if None in found + wanted or len(found) == 1:
        return range(len(found))
    if set(found) != set(wanted):
        raise ValueError(f"{name} has the modes {found}, but {wanted} are needed: rename them.")
    return [found.index(mode) for mode in wanted]


def _positions(given: pd.Index, mode: Axis, name: str) -> np.ndarray:
    positions = given.get_indexer(mode.index)
    missing = mode.index[positions < 0].tolist()
    if missing:
        raise ValueError(
            f"{name} lacks {len(missing)} of the {mode.size} labels of {mode.name or 'its columns'}"
            f", such as {missing[:5]}: add them, or use the labels of the training data."
        )
    return positions


def _wrong_shape(name: str, shape: tuple[int, ...], known: Labels) -> ValueError:
    wanted = ", ".join(["rows", *map(str, known.shape)])
    cure = f"keep the time axis, as in {name}[-1:]" if shape == known.shape else "put time first"
    return ValueError(
        f"{name} has shape {shape}, but ({wanted}) is needed: pass the series of the training "
        f"data, and {cure}."
    )
