"""Policies for missing values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.frequency import time_of
from cpjax.data.messages import check_choice, listed, report, shown

_POLICIES = ["raise", "keep", "trim", "drop", "ffill", "interpolate"]
_KEEP = "Or pass missing='keep', and fit with missing='model'."


def handle_missing(
    data: xr.DataArray, missing: str | Sequence[str] = "raise", *, mode: str | None = None
) -> xr.DataArray:
    """Apply one policy for missing values, or several in turn.

    Each says what it cut, dropped or filled in a `DataWarning`.

    | Policy | Effect |
    |---|---|
    | `"raise"` | Name the missing values and stop. |
    | `"keep"` | Leave them as NaN. |
    | `"trim"` | Cut the periods before the first complete one, and after the last. |
    | `"drop"` | Drop each label of `mode` that has a missing value. |
    | `"ffill"` | Carry the last value forward. |
    | `"interpolate"` | Draw a line across each inner gap. This uses later values. |

    Args:
        data: Time is the first dimension.
        missing: The policy, or a list such as `["trim", "ffill"]`.
        mode: The mode from which `"drop"` drops. By default, the first after time.

    Returns:
        A new array, with no NaN unless the last policy is `"keep"`.

    Raises:
        ValueError: If missing values remain, or no data does.
    """
    policies = policies_of(missing)
    time_of(data, rising=bool({"trim", "ffill", "interpolate"} & set(policies)))
    if mode is not None:
        check_choice("mode", mode, [str(name) for name in data.dims[1:]])
    for policy in policies:
        if policy == "raise":
            break
        if policy == "trim":
            data = _trim(data)
        elif policy == "drop":
            data = _drop(data, mode)
        elif policy != "keep":
            data = _fill(data, policy)
    if policies[-1:] != ["keep"] and data.isnull().any():
        tried = "" if missing == "raise" else f" They remain after missing={missing!r}."
        raise ValueError(
            f"{_describe(data)}.{tried} Pass missing='trim', 'drop', 'ffill', 'interpolate' or "
            f"a list of these to apply in turn. {_KEEP}"
        )
    return data


def policies_of(missing: str | Sequence[str]) -> list[str]:
    """The checked policies, in turn."""
    policies = [missing] if isinstance(missing, str) else list(missing)
    for policy in policies:
        check_choice("missing", policy, _POLICIES)
    return policies


def _fill(data: xr.DataArray, policy: str) -> xr.DataArray:
    table = pd.DataFrame(data.to_numpy().reshape(len(data), -1))
    table = table.ffill() if policy == "ffill" else table.interpolate(limit_area="inside")
    filled = data.copy(data=table.to_numpy(copy=True).reshape(data.shape))
    if (changed := data.isnull() & filled.notnull()).any():
        report(f"missing={policy!r} filled values {_places(changed)}.")
    return filled


def _trim(data: xr.DataArray) -> xr.DataArray:
    complete = np.flatnonzero(data.notnull().all(data.dims[1:]))
    if not len(complete):
        raise ValueError(
            f"{_describe(data)}. No period is complete, so 'trim' leaves nothing. {_KEEP}"
        )
    kept = data[complete[0] : complete[-1] + 1]
    if len(kept) < len(data):
        time = kept.get_index(data.dims[0])
        report(
            f"missing='trim' cut {len(data) - len(kept)} of {len(data)} periods, and kept "
            f"{shown(time[0])} to {shown(time[-1])}."
        )
    return kept


def _drop(data: xr.DataArray, mode: str | None) -> xr.DataArray:
    if data.ndim == 1:
        return data
    name = mode or data.dims[1]
    holed = {dim: data.isnull().any(set(data.dims) - {dim}).to_numpy() for dim in data.dims[1:]}
    if holed[name].all():
        cures = [
            f"pass mode={dim!r} to drop from that mode, or "
            for dim in holed
            if not holed[dim].all()
        ]
        raise ValueError(
            f"{_describe(data)}. Every {name} has one, so 'drop' leaves nothing: {''.join(cures)}"
            f"cut or 'trim' the periods first. {_KEEP}"
        )
    if holed[name].any():
        dropped = data.get_index(name)[holed[name]]
        report(
            f"missing='drop' dropped {len(dropped)} of the {data.sizes[name]} labels of {name}: "
            f"{listed(dropped, 10)}."
        )
    return data.isel({name: ~holed[name]})


def _describe(data: xr.DataArray) -> str:
    return f"Values are missing {_places(data.isnull())}"


def _places(marked: xr.DataArray) -> str:
    cells = marked.to_numpy()
    time, *modes = (marked.get_index(name) for name in marked.dims)
    places = []
    for cell in np.argwhere(cells.any(axis=0))[:5]:
        labels = " ".join(shown(labels[i]) for labels, i in zip(modes, cell, strict=True))
        places.append(f"{labels} at {listed(time[cells[:, *cell]], 2)}".strip())
    return f"({cells.sum()}, in {cells.any(axis=0).sum()} series): {'; '.join(places)}"
