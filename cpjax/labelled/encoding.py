"""Labels as JSON, and back."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from cpjax.labelled.calendar import is_cftime
from cpjax.labelled.labels import Axis, Labels
from cpjax.labelled.lazy import pd, xr

Record = dict[str, Any]

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_WORKING_TIME = {
    "BusinessHour",
    "CustomBusinessDay",
    "CustomBusinessHour",
    "CustomBusinessMonthBegin",
    "CustomBusinessMonthEnd",
}


def encode_labels(labels: Labels) -> Record:
    """`labels` as values that JSON can hold."""
    return {
        "container": labels.container,
        "name": labels.name,
        "columns": labels.columns,
        "axes": [
            {
                "size": axis.size,
                "name": axis.name,
                "index": None if axis.index is None else _encode_index(axis.index),
                "extras": {name: _encode_index(extra) for name, extra in axis.extras.items()},
            }
            for axis in (labels.time, *labels.modes)
        ],
    }


def decode_labels(record: Record) -> Labels:
    """The inverse of `encode_labels`."""
    time, *modes = (
        Axis(
            axis["size"],
            axis["name"],
            None if axis["index"] is None else _decode_index(axis["index"]),
            {name: _decode_index(extra) for name, extra in axis["extras"].items()},
        )
        for axis in record["axes"]
    )
    columns = None if record["columns"] is None else tuple(record["columns"])
    return Labels(time, tuple(modes), record["container"], record["name"], columns)


def _encode_index(index: pd.Index) -> Record:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex):
        record = {"type": "datetime", "values": index.asi8.tolist(), "unit": index.unit}
        return record | {"zone": _encode_zone(index.tz), "freq": _encode_offset(index.freq)}
    if is_cftime(index):
        values = [[getattr(time, part) for part in _DATE_PARTS] for time in index]
        record = {"type": "cftime", "values": values, "calendar": index.calendar}
        return record | {"year_zero": index[0].has_year_zero}
    if isinstance(index, pd.TimedeltaIndex):
        return {"type": "timedelta", "values": index.asi8.tolist(), "unit": index.unit}
    if isinstance(index, pd.CategoricalIndex):
        record = {"type": "categorical", "values": index.codes.tolist(), "ordered": index.ordered}
        return record | {"categories": _encode_index(index.categories)}
    if isinstance(index, pd.IntervalIndex):
        ends = [_encode_index(index.left), _encode_index(index.right)]
        return {"type": "interval", "values": ends, "closed": index.closed}
    return {"type": "plain", "values": list(map(_encode_label, index)), "dtype": str(index.dtype)}


def _decode_index(record: Record) -> pd.Index:
    values = record["values"]
    match record["type"]:
        case "range":
            return pd.RangeIndex(*values)
        case "period":
            return pd.PeriodIndex.from_ordinals(values, freq=record["freq"])
        case "datetime":
            index = pd.DatetimeIndex(np.array(values, f"datetime64[{record['unit']}]"))
            if record["zone"] is not None:
                index = index.tz_localize("UTC").tz_convert(record["zone"])
            return pd.DatetimeIndex(index, freq=_decode_offset(record["freq"]))
        case "cftime":
            return _decode_cftime(values, record["calendar"], record["year_zero"])
        case "timedelta":
            return pd.TimedeltaIndex(np.array(values, f"timedelta64[{record['unit']}]"))
        case "categorical":
            categories = _decode_index(record["categories"])
            return pd.Index(pd.Categorical.from_codes(values, categories, record["ordered"]))
        case "interval":
            return pd.IntervalIndex.from_arrays(*map(_decode_index, values), record["closed"])
    # pandas 2 reads the dtype "str" as `object`, which is what it uses for text.
    return pd.Index(list(map(_decode_label, values)), record["dtype"], tupleize_cols=False)


def _decode_cftime(values: list[list[int]], calendar: str, year_zero: bool) -> pd.Index:
    kind = xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True).date_type
    return xr.CFTimeIndex([kind(*parts, has_year_zero=year_zero) for parts in values])


def _encode_label(label: object) -> object:
    if isinstance(label, tuple):
        return list(map(_encode_label, label))
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, datetime.date | datetime.time):
        return {type(label).__name__.lower(): label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or label is pd.NA:
        return None
    if not isinstance(label, str | int | float):
        raise ValueError(
            f"The label {label!r}, a {type(label).__name__}, cannot be saved: give the data "
            "labels that are text, numbers or dates, and fit again."
        )
    return label


def _decode_label(label: object) -> object:
    match label:
        case list():
            return tuple(map(_decode_label, label))
        case {"period": [ordinal, freq]}:
            return pd.Period(ordinal=ordinal, freq=freq)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            return datetime.time.fromisoformat(text)
        case dict():
            return pd.Timestamp(*label.values())
    return label


def _encode_zone(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    name = str(pd.DatetimeTZDtype(tz=zone)).partition(", ")[2].removesuffix("]")
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name):
        name = f"dateutil/{file[1]}"
    elif name.startswith(("tzutc", "tzoffset", "pytz.FixedOffset")):
        name = str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))
    try:
        pd.DatetimeTZDtype(tz=name)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"The time zone {zone!r} cannot be saved: convert the times to a named zone, such as "
            "'UTC' or 'Europe/London', and fit again."
        ) from None
    return name


def _encode_offset(offset: pd.DateOffset | None) -> Record | str | None:
    """The frequency's name, with whatever the name leaves out."""
    if offset is not None and (kind := type(offset).__name__) in _WORKING_TIME:
        record = {"kind": kind, "n": offset.n}
        if kind.startswith("Custom"):
            record |= {"weekmask": offset.weekmask, "holidays": list(map(str, offset.holidays))}
        if kind.endswith("Hour"):
            record |= {
                end: [f"{t:%H:%M}" for t in getattr(offset, end)] for end in ("start", "end")
            }
        return record
    if offset is not None and type(offset) is pd.DateOffset:
        return {"n": offset.n, **offset.kwds}
    return None if offset is None else offset.freqstr


def _decode_offset(record: Record | str | None) -> pd.DateOffset | str | None:
    if not isinstance(record, dict):
        return record
    options = dict(record)
    kind = options.pop("kind", "CustomBusinessDay" if "holidays" in options else None)
    return (getattr(pd.offsets, kind) if kind in _WORKING_TIME else pd.DateOffset)(**options)
