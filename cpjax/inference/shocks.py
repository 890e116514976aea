"""Reading the arguments that pick series: shocks, modes and labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis, warn_if_labels
from cpjax.labelled.lazy import pd, xr
from cpjax.models.components import mode_index
from cpjax.models.forms import Data
from cpjax.models.model import Model

Shock = int | tuple[int, ...] | Mapping[str, Hashable] | Data


def shock_pattern(model: Model, shock: Shock) -> np.ndarray:
    """The argument `shock`, shaped like one response and in the units of `Y`."""
    sample = model.sample
    pattern = np.zeros(sample.response_shape)
    if isinstance(shock, Mapping):
        cell: list[slice | int] = [slice(None)] * pattern.ndim
        for name, label in shock.items():
            mode = response_mode(model, name, "A key of shock")
            cell[mode] = position(sample.modes[mode], label, "shock")
        pattern[tuple(cell)] = 1
    elif isinstance(shock, tuple | int | np.integer):
        positions = shock if isinstance(shock, tuple) else (shock,)
        if len(positions) != pattern.ndim:
            raise ValueError(f"shock is {shock}: pass a position for each of {pattern.ndim} modes.")
        pairs = zip(sample.modes, positions, strict=False)
        pattern[tuple(position(Axis(m.size, m.name), at, "shock") for m, at in pairs)] = 1
        warn_if_labels(positions, sample.modes[: pattern.ndim], "shock")
    else:
        row, gappy = _as_row(shock, sample.y.labels.shape), not sample.exists.all()
        rows, _ = read_like(row, sample.y.labels, "shock", allow_missing=gappy)
        pattern[...] = np.where(sample.exists, rows[0], 0)
        if np.isnan(pattern).any():
            raise ValueError("shock is nan for a series that exists: pass 0 to leave it alone.")
    return pattern


def shock_name(model: Model, shock: Shock) -> str:
    """A valid `shock` in words, for a title."""
    modes = model.sample.modes
    if isinstance(shock, Mapping):
        pairs = [(modes[response_mode(model, key, "shock")], label) for key, label in shock.items()]
    elif isinstance(shock, tuple | int | np.integer):
        places = zip(modes, np.atleast_1d(shock).tolist(), strict=False)
        pairs = [(mode, at if mode.index is None else mode.index[at]) for mode, at in places]
    else:
        return "a pattern"
    return ", ".join(f"{mode.name}: {label}" for mode, label in pairs) or "every series"


def _as_row(shock: Data, shape: tuple[int, ...]) -> Data:
    """A pattern as data of one row, which is aligned by label like any other."""
    if isinstance(shock, pd.Series):
        return shock.to_frame(0).T
    if np.ndim(shock) != len(shape) or isinstance(shock, str | pd.DataFrame):
        raise ValueError(
            f"shock is a {type(shock).__name__} of shape {np.shape(shock)}: pass a tuple of "
            f"positions, a dict of labels by mode, or an array, DataArray or Series like {shape}."
        )
    if isinstance(shock, xr.DataArray):
        return shock.reset_coords(drop=True).expand_dims("time")
    return np.asarray(shock)[None]


def position(axis: Axis, label: object, name: str) -> int:
    """Where a label stands in its mode."""
    labels = list(range(axis.size) if axis.index is None else axis.index)
    if label not in labels:
        raise ValueError(f"{name} has {label!r} for {axis.name}: pass one such as {labels[:5]}.")
    return labels.index(label)


def response_mode(model: Model, mode: str | int, name: str) -> int:
    """The position of a mode of the response, given by name or by position."""
    return mode_index(model.sample.mode_names[: len(model.sample.response_shape)], mode, name)
