"""Policies for missing values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cpjax.data.frequency import time_of
from cpjax.data.messages import check_choice, listed, shown

_POLICIES = ["raise", "keep", "trim", "drop", "ffill", "interpolate"]


def handle_missing(
    data: xr.DataArray, missing: str | Sequence[str] = "raise", *, mode: str | None = None
) -> xr.DataArray:
    """Apply one policy for missing values, or several in turn.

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
    policies = [missing] if isinstance(missing, str) else list(missing)
    for policy in policies:
        check_choice("missing", policy, _POLICIES)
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
            table = pd.DataFrame(data.to_numpy().reshape(len(data), -1))
            filled = table.ffill() if policy == "ffill" else table.interpolate(limit_area="inside")
            data = data.copy(data=filled.to_numpy(copy=True).reshape(data.shape))
    if policies[-1:] != ["keep"] and data.isnull().any():
        tried = "" if missing == "raise" else f" They remain after missing={missing!r}."
        raise ValueError(
            f"{_describe(data)}.{tried} Pass missing='trim', 'drop', 'ffill', 'interpolate' or "
            "'keep', or a list of these to apply in turn."
        )
    return data


def _trim(data: xr.DataArray) -> xr.DataArray:
    complete = np.flatnonzero(data.notnull().all(data.dims[1:]))
    if not len(complete):
        raise ValueError(f"{_describe(data)}. No period is complete, so 'trim' leaves nothing.")
    return data[complete[0] : complete[-1] + 1]


def _drop(data: xr.DataArray, mode: str | None) -> xr.DataArray:
    if data.ndim == 1:
        return data
    kept = data.dropna(mode or data.dims[1])
    if not kept.size:
        raise ValueError(
            f"{_describe(data)}. Every {mode or data.dims[1]} has one, so 'drop' leaves nothing: "
            "cut or 'trim' the periods first."
        )
    return kept


def _describe(data: xr.DataArray) -> str:
    absent = data.isnull().to_numpy()
    time, *modes = (data.get_index(name) for name in data.dims)
    places = []
    for cell in np.argwhere(absent.any(axis=0))[:5]:
        when = time[absent[:, *cell]]
        labels = " ".join(shown(labels[i]) for labels, i in zip(modes, cell, strict=True))
        places.append(f"{labels} at {listed(when, 2)}".strip())
    series = int(absent.any(axis=0).sum())
    return f"Values are missing ({absent.sum()}, in {series} series): {'; '.join(places)}"
