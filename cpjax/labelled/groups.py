"""The labels of one mode, sorted into groups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cpjax.labelled.labels import Axis
from cpjax.labelled.lazy import pd, xr

Groups: TypeAlias = (
    "str | Mapping[Hashable, Hashable] | Sequence[Hashable] | np.ndarray | pd.Series | xr.DataArray"
)
"""The name of a mode or of a coordinate along one; or each label's group, by label or in order."""


class Grouping(NamedTuple):
    """A mode's position, each of its labels' place in `names`, and the groups' names."""

    mode: int
    codes: np.ndarray
    names: pd.Index


def grouping(
    modes: Sequence[Axis], groups: Groups | None, mode: str | int | None, data: str
) -> Grouping:
    """A user's `groups` of one of the `modes` of `data`, in order of first appearance.

    Without `groups`, each label of `mode` is a group.
    """
    if isinstance(groups, str):
        if groups not in (choices := coordinates(modes)):
            raise ValueError(
                f"groups is {groups!r}: pass one of {list(choices)}, or each label's group."
            )
        position, members = choices[groups]
    else:
        position = _position(modes, mode, data)
        members = (
            labels_of(modes[position]) if groups is None else _members(modes[position], groups)
        )
    codes, names = pd.factorize(pd.Index(members, tupleize_cols=False), use_na_sentinel=False)
    return Grouping(position, codes, names.rename(groups if isinstance(groups, str) else "group"))


def coordinates(modes: Sequence[Axis]) -> dict[str, tuple[int, pd.Index]]:
    """Each named mode, and each further coordinate, with its mode's position and its labels."""
    return {
        name: (position, labels)
        for position, mode in enumerate(modes)
        for name, labels in [(mode.name, labels_of(mode)), *mode.extras.items()]
        if name is not None
    }


def labels_of(axis: Axis) -> pd.Index:
    """The labels of an axis, or else its positions."""
    return pd.RangeIndex(axis.size) if axis.index is None else axis.index


def _position(modes: Sequence[Axis], mode: str | int | None, data: str) -> int:
    names = [axis.name for axis in modes]
    if mode is None and len(modes) == 1:
        return 0
    if isinstance(mode, str) and mode in names:
        return names.index(mode)
    if isinstance(mode, int) and 0 <= mode < len(modes):
        return mode
    raise ValueError(
        f"mode is {mode!r}, and {data} has the modes {names}: pass one, or its position."
    )


def _members(mode: Axis, groups: Groups) -> list[Hashable]:
    if isinstance(groups, xr.DataArray):
        groups = groups.to_series()
    if isinstance(groups, Mapping | pd.Series):
        if missing := [label for label in labels_of(mode) if label not in groups]:
            raise ValueError(f"groups lacks the labels {missing[:5]}: give every label a group.")
        return [groups[label] for label in labels_of(mode)]
    if (shape := np.shape(np.asarray(groups, object))) != (mode.size,):
        raise ValueError(f"groups has shape {shape}: pass {mode.size}, one per label.")
    return list(groups)
