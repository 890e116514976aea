"""A regression's missing predictors, filled from the others in their row.

The fill is the conditional mean under a covariance proportional to `B + c S`. Here `S` is the
sample's correlation matrix, through which other series inform a gap, and `B` keeps only its blocks
along one mode, such as each series' own three months. For each pattern of gaps, the mode and `c`
are those that best recover the same cells in held-out training rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cpjax.labelled.scaling import Scaling
from cpjax.models.arrays import flatten, ratio
from cpjax.models.memory import remembered
from cpjax.models.series import Series
from cpjax.models.splits import last_blocks

_STRENGTHS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1000.0)
_LONGEST_BLOCK = 32
_MOST_FACTORS = 128
# A row counts as if its mean square were at most this many times the median row's. Otherwise one
# crisis, in which everything moves together, would set every correlation.
_CRISIS = 4.0


class Correlations(NamedTuple):
    """`S` and `B`, in a form whose size grows only as the number of predictors does.

    Attributes:
        cells: Shape `(g, m)`: the places in a flattened row of each block's cells.
        root: Shape `(g, m, r)`: a root of `S`.
        blocks: Shape `(g, m, m)`: the blocks of `B`.
    """

    cells: np.ndarray
    root: np.ndarray
    blocks: np.ndarray

    def expected(
        self, Z: np.ndarray, seen: np.ndarray, strengths: Sequence[float]
    ) -> Iterator[np.ndarray]:
        """The means of the rows `(n, q)` given their cells `seen`, at each strength `c`."""
        known, seen, both = Z.T[self.cells], seen[self.cells], ((0, 1), (0, 1))
        pairs = seen[:, :, None] & seen[:, None]
        inverse = np.linalg.inv(np.where(pairs, self.blocks, np.eye(seen.shape[1]))) * pairs
        # By Woodbury's identity, one decomposition of side r serves every strength.
        pulled, own = inverse @ self.root, self.blocks @ inverse
        values, vectors = np.linalg.eigh(np.tensordot(pulled, self.root, both))
        scores = vectors.T @ np.tensordot(pulled, known, both)
        for c in strengths:
            common = np.tensordot(self.root, vectors * (c / (1 + c * values)) @ scores, 1)
            means = np.empty(Z.shape)
            means.T[self.cells] = common + own @ (known - common)
            yield means


class Imputer:
    """What training rows `(T, q...)`, which may have gaps, say of the gaps in new ones."""

    def __init__(self, X: np.ndarray) -> None:
        self._scaling = Scaling.learn(X)
        Z, shape = _standard_rows(X, self._scaling), X.shape[1:]
        self._candidates = _correlations(Z, shape)
        self._folds = [
            (_correlations(Z[split.training], shape), Z[split.held])
            for split in last_blocks(np.ones(len(Z), bool), len(Z) // 2 or 1, 2)
        ]

    def fill(self, X: np.ndarray) -> np.ndarray:
        """`X` with conditional means in its gaps. A series that was never seen stays NaN."""
        scaling = self._scaling
        Z = flatten(np.where(scaling.scale > 0, scaling.apply(X), 0))
        for gaps, rows in patterns(np.isnan(Z)):
            if gaps.any():
                candidate, strength = self._choose(gaps)
                Z[rows] = next(candidate.expected(np.nan_to_num(Z[rows]), ~gaps, [strength]))
        return np.where(np.isnan(X), scaling.undo(Z.reshape(X.shape)), X)

    def _choose(self, gaps: np.ndarray) -> tuple[Correlations, float]:
        errors = np.zeros((len(self._candidates), len(_STRENGTHS)))
        for candidates, held in self._folds:
            scored = gaps & (held != 0)
            errors += [
                [
                    np.abs(means - held)[scored].sum()
                    for means in each.expected(held, ~gaps, _STRENGTHS)
                ]
                for each in candidates
            ]
        candidate, strength = np.unravel_index(errors.argmin(), errors.shape)
        return self._candidates[candidate], _STRENGTHS[strength]


def filled(training: Series, new: Series) -> Series:
    """`new` with its gaps filled by the correlations of `training`, which are learned once."""
    if not (np.isnan(new.values) & training.exists).any():
        return new
    imputer = remembered(training, "imputer", None, lambda: Imputer(training.values))
    return Series(imputer.fill(new.values), new.labels)


def patterns(gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row of a mask, and a mask of the rows that equal it."""
    distinct, kinds = np.unique(gaps, axis=0, return_inverse=True)
    return ((pattern, kinds.ravel() == kind) for kind, pattern in enumerate(distinct))


def _standard_rows(X: np.ndarray, scaling: Scaling) -> np.ndarray:
    """`(T, q)` rows with 0 in gaps and with crises scaled down. Each column's mean square is 1."""
    Z = flatten(np.nan_to_num(scaling.apply(X)))
    squares = ratio(np.sum(Z**2, axis=1), np.count_nonzero(Z, axis=1))
    if squares.any():
        # The mean square of a few cells varies widely with no crisis.
        limit = (_CRISIS + 20 / Z.shape[1]) * np.median(squares[squares > 0])
        Z = Z * np.sqrt(limit / np.maximum(squares, limit))[:, None]
    return ratio(Z, np.sqrt(np.mean(Z**2, axis=0)))


def _correlations(Z: np.ndarray, shape: tuple[int, ...]) -> list[Correlations]:
    """Those of standard rows, with a diagonal `B` and with blocks along each short mode."""
    _, values, directions = np.linalg.svd(Z / np.sqrt(len(Z)), full_matrices=False)
    root, places = (directions.T * values)[:, :_MOST_FACTORS], np.arange(Z.shape[1]).reshape(shape)
    layouts = [places.reshape(-1, 1)] + [
        np.moveaxis(places, mode, -1).reshape(-1, size)
        for mode, size in enumerate(shape)
        if 1 < size <= _LONGEST_BLOCK
    ]
    found = []
    for cells in layouts:
        # As many uncorrelated rows as a block has cells keep it positive definite.
        rows, size = Z.T[cells], cells.shape[1]
        blocks = (rows @ rows.mT + size * np.eye(size)) / (len(Z) + size)
        found.append(Correlations(cells, root[cells], blocks))
    return found
