"""Regressors that a series' own rows do not determine.

A series that is seen only in summer says nothing of its season in winter, and one that was never
on offer says nothing of what an offer does. Least squares gives such coefficients any size.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# Regressors are cut back where, along one direction, the standard error of their estimated effect
# would pass this many deviations of the noise, and this many times that of a complete series.
_FARTHEST = 2.0
# Below this, a singular value of columns of length 1 is rounding error.
_ROUNDING = 1e-7


class _Directions(NamedTuple):
    """Combinations of the columns that some series, with the same rows, saw little of."""

    series: list[int]
    centre: np.ndarray  # The columns' mean over those rows, `(k,)`.
    basis: np.ndarray  # From centred columns to combinations of length 1 over all periods.
    back: np.ndarray  # The inverse, `(m, k)`.
    lengths: np.ndarray  # The length of each combination over those rows alone, `(m,)`.


@dataclasses.dataclass(frozen=True, eq=False)
class Extrapolation:
    """How far each series' rows determine the effect of the regressors' columns."""

    centre: np.ndarray
    weak: list[_Directions]

    @classmethod
    def of(cls, complete: np.ndarray, columns: np.ndarray, seen: np.ndarray) -> Extrapolation:
        """From the columns at all periods, and at the rows where series are `seen`, `(n, p_y)`."""
        centre = complete.mean(axis=0)
        scales = np.linalg.norm(complete - centre, axis=0)
        scales = np.where(scales > 0, scales, 1)
        _, values, vectors = np.linalg.svd((complete - centre) / scales, full_matrices=False)
        values, vectors = values[values > _ROUNDING], vectors[values > _ROUNDING]
        whiten, colour = (vectors / scales).T / values, values[:, None] * vectors * scales
        alike: dict[bytes, list[int]] = {}
        for series in np.flatnonzero(seen.any(axis=0)).tolist():
            alike.setdefault(seen[:, series].tobytes(), []).append(series)
        white, weak = (columns - centre) @ whiten, []
        for group in alike.values():
            rows = seen[:, group[0]]
            own = white[rows] - white[rows].mean(axis=0)
            squares, turn = np.linalg.eigh(own.T @ own)
            lengths = np.sqrt(np.maximum(squares, _ROUNDING**2))
            if (short := _FARTHEST * lengths < 1).any():
                maps = whiten @ turn[:, short], turn[:, short].T @ colour
                weak.append(_Directions(group, columns[rows].mean(axis=0), *maps, lengths[short]))
        return cls(centre, weak)

    def excess(self, columns: np.ndarray) -> Iterator[tuple[list[int], np.ndarray]]:
        """Some series, and the part of `columns` that lies beyond what their rows determine."""
        for series, centre, basis, back, lengths in self.weak:
            reach = _FARTHEST * lengths * np.maximum(np.abs((columns - self.centre) @ basis), 1)
            found = (columns - centre) @ basis
            if (beyond := found - np.clip(found, -reach, reach)).any():
                yield series, beyond @ back

    def is_beyond(self, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Whether each row of `columns` has an `excess` for each series, `(n, *shape)`."""
        found = np.zeros((len(columns), *shape), bool)
        for series, excess in self.excess(columns):
            found.reshape(len(columns), -1)[:, series] = excess.any(axis=1)[:, None]
        return found

    def restrained(self, values: np.ndarray, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """`values` less what the `excess` of their `columns` adds under `coef`, `(k, p...)`."""
        if not self.weak:
            return values
        flat = values.reshape(len(values), -1).copy()
        for series, excess in self.excess(columns):
            flat[:, series] -= excess @ coef.reshape(len(coef), -1)[:, series]
        return flat.reshape(values.shape)
