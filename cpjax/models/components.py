"""The CP term's loadings and interactions, with labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpjax.checks import integer
from cpjax.labelled.labels import Axis, data_array
from cpjax.labelled.lazy import pd, xr
from cpjax.models.copies import members_of, reported
from cpjax.models.model import Model


def label_factors(model: Model, factors: Sequence[np.ndarray]) -> dict[str, xr.DataArray]:
    """Arrays shaped like the coefficient's factors, by mode name, over `(mode, "component")`.

    A set of copies gets one column, that of the first.
    """
    numbers = [group[0] for group in members_of(model)]
    components = Axis(len(numbers), "component", pd.Index(numbers, dtype=int))
    pairs = zip(model.sample.axes, factors, strict=True)
    return {str(axis.name): data_array(f[:, numbers], [axis, components]) for axis, f in pairs}


def interaction(model: Model, mode_a: str | int, mode_b: str | int, component: int) -> xr.DataArray:
    """The outer product of one component's loadings on two modes."""
    a, b, component = interaction_indices(model, mode_a, mode_b, component)
    factors, axes = reported(model).factors, model.sample.axes
    values = np.outer(factors[a][:, component], factors[b][:, component])
    return data_array(values, [axes[a], axes[b]]).assign_coords(component=component)


def interaction_indices(
    model: Model, mode_a: str | int, mode_b: str | int, component: int
) -> tuple[int, int, int]:
    """The arguments of `interaction` as checked positions."""
    names, rank = model.sample.mode_names, model.coef.rank
    a, b = mode_index(names, mode_a, "mode_a"), mode_index(names, mode_b, "mode_b")
    if a == b:
        raise ValueError(f"mode_a and mode_b are both {names[a]!r}: pass two modes.")
    if integer(component, "component", 0) >= rank:
        raise ValueError(f"component is {component}: pass 0 to {rank - 1}.")
    return a, b, int(component)


def mode_index(names: Sequence[str], mode: str | int, argument: str) -> int:
    """The position among `names` of a mode that is given by name or by position."""
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if isinstance(mode, int | np.integer) and -len(names) <= mode < len(names):
        return int(mode) % len(names)
    raise ValueError(f"{argument} is {mode!r}: pass one of {list(names)}, or its position.")
