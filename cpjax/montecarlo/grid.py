"""A study's settings, their labels, and the cells that they span."""

import hashlib
import itertools
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np

Value = TypeVar("Value")
Settings = Mapping[str, Iterable[object]]
Levels = tuple[tuple[str, str], ...]
"""What identifies a cell in any grid: each setting's name and label, in the order of the names."""


class SettingsGrid:
    """Every combination of settings. Cells are numbered row-major, static settings first."""

    def __init__(self, static: Settings | None, traced: Settings | None) -> None:
        fixed = _labelled("static", static)
        moving = _labelled("traced", traced)
        if both := fixed.keys() & moving.keys():
            raise ValueError(f"{sorted(both)} are both static and traced: pass each setting once.")
        self.labels = {name: labels for name, (labels, _) in (fixed | moving).items()}
        self.shape = tuple(len(labels) for labels in self.labels.values())
        self._arrays = {name: _stacked(name, values) for name, (_, values) in moving.items()}
        self.static = _combinations({name: values for name, (_, values) in fixed.items()})
        self.traced = _combinations(self._arrays)
        self.size = len(self.static) * len(self.traced)
        self.levels = [levels_of(cell) for cell in _combinations(self.labels)]
        # As complex numbers, so that a level is the same among integers and among floats.
        self._digests = [
            {name: _digest(np.asarray(value, complex)) for name, value in cell.items()}
            for cell in self.traced
        ]

    def cells(self, program: int) -> range:
        """The cells that share one combination of static settings, and so one program."""
        return range(program * len(self.traced), (program + 1) * len(self.traced))

    def digests(self, cell: int) -> dict[str, str]:
        """What stands for the value of each traced setting in this cell."""
        return self._digests[cell % len(self.traced)]

    def identity(self) -> list[tuple[str, list[object], str]]:
        """The settings as JSON. Traced values are in no program, so a digest stands for them."""
        return [
            (name, labels, _digest(self._arrays[name]) if name in self._arrays else "static")
            for name, labels in self.labels.items()
        ]


def levels_of(labels: Mapping[str, object]) -> Levels:
    """A cell's labels as text, alike for 2, 2.0 and the "2" that labels it beside None."""
    whole = {k: int(x) for k, x in labels.items() if isinstance(x, float) and x.is_integer()}
    return tuple((name, str(whole.get(name, labels[name]))) for name in sorted(labels))


def _labelled(kind: str, settings: Settings | None) -> dict[str, tuple[list[object], list[object]]]:
    if not isinstance(settings, Mapping | None):
        raise ValueError(f"{kind} is {settings!r}: pass a dict such as {{'T': [40, 80]}}.")
    found = {}
    for name, given in (settings or {}).items():
        if name in ("replication", "failed", "quantity"):
            raise ValueError(f"{kind} has a setting '{name}', which results use: rename it.")
        if isinstance(given, str | set) or not np.iterable(given):
            raise ValueError(f"{kind}['{name}'] is {given!r}: pass a list of the values to try.")
        values = list(given.values() if isinstance(given, Mapping) else given)
        labels = _labels(list(given) if isinstance(given, Mapping) else values)
        if not labels or len(set(labels)) < len(labels):
            raise ValueError(
                f"{kind}['{name}'] has the labels {labels}: pass one or more distinct values, or "
                "a dict from labels to values."
            )
        found[name] = labels, values
    return found


def _labels(values: list[object]) -> list[object]:
    """Numbers label themselves. Anything else is labelled by its name or its text."""
    plain = [np.asarray(x).item() if getattr(x, "shape", None) == () else x for x in values]
    if all(isinstance(value, numbers.Real) for value in plain):
        return plain
    # An address differs in every process, so a checkpoint that held one could not be resumed.
    texts = (re.sub(r" at 0x[0-9a-fA-F]+", "", str(value)) for value in plain)
    return [getattr(value, "__name__", text) for value, text in zip(plain, texts, strict=True)]


def _stacked(name: str, values: list[object]) -> np.ndarray:
    if len({np.asarray(value).shape for value in values}) == 1:
        stacked = np.asarray(values)
        if stacked.dtype.kind in "biufc":
            return stacked
    raise ValueError(
        f"traced['{name}'] must hold numbers, or arrays of one shape: move it to static."
    )


def _combinations(values: Mapping[str, Iterable[Value]]) -> list[dict[str, Value]]:
    return [dict(zip(values, cell, strict=True)) for cell in itertools.product(*values.values())]


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(repr(array.tolist()).encode()).hexdigest()[:16]
