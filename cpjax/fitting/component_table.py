"""A fit's distinct components, as a table and as the rows of its summary."""

from __future__ import annotations

import numpy as np

from cpjax.inference.detection import signal_to_noise
from cpjax.labelled.labels import Axis
from cpjax.labelled.lazy import pd
from cpjax.models.copies import joined, members_of
from cpjax.models.model import Model


def component_table(model: Model) -> pd.DataFrame:
    """The table of `Fit.components`."""
    members, clearance = members_of(model), signal_to_noise(model)
    columns = {
        "weight": joined(model).coef.weights[: len(members)],
        "copies": np.array([len(group) for group in members], int),
        "signal_to_noise": clearance,
        "detected": clearance > 1,
    }
    return pd.DataFrame(columns, pd.Index([group[0] for group in members], int, name="component"))


def component_rows(
    model: Model, errors: np.ndarray | None, screened: bool
) -> list[tuple[str, ...]]:
    """A heading and a row for each distinct component, with any of its weights' `errors`."""
    coef = joined(model).coef
    columns = [
        ["Component", *(str(group[0]) for group in members_of(model))],
        ["Weight", *(f"{weight:.5g}" for weight in coef.weights)],
    ]
    clear = signal_to_noise(model) > 1 if screened else None
    if errors is not None and clear is not None:
        shown = (f"{error:.3g}" if real else "-" for error, real in zip(errors, clear, strict=True))
        columns.append(["Std. error", *shown])
    if clear is not None:
        columns.append(["Detected", *("yes" if real else "no" for real in clear)])
    peaks = [
        [_peak(axis, loading) for loading in factor.T]
        for axis, factor in zip(model.sample.axes, coef.factors, strict=True)
    ]
    columns.append(["Largest loading in each mode", *map(", ".join, zip(*peaks, strict=True))])
    return list(zip(*columns, strict=True))


def copy_notes(model: Model) -> list[str]:
    """A paragraph on the components that are reported as one, if there are any."""
    sets = [" + ".join(map(str, group)) for group in members_of(model) if len(group) > 1]
    note = (
        "A penalty splits a component into copies where rank is spare. Each set is shown as one, "
        f"with its total weight: components {'; '.join(sets)}."
    )
    return [note] if sets else []


def _peak(axis: Axis, loading: np.ndarray) -> str:
    place = np.abs(loading).argmax()
    return (
        f"{axis.name}={place if axis.index is None else axis.index[place]} ({loading[place]:+.2f})"
    )
