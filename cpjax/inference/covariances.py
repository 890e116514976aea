"""Covariances of the noise, held in forms of which none has side `p_y`."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from cpjax.models.arrays import flatten, mode_products


class Diagonal(NamedTuple):
    """Uncorrelated series."""

    variances: np.ndarray

    @property
    def width(self) -> int:
        """How many independent standard shocks make one row of noise."""
        return self.variances.size

    def colour(self, white: np.ndarray) -> np.ndarray:
        """The noise `(n, p...)` that the shocks `(n, width)` make."""
        return white.reshape(-1, *self.variances.shape) * np.sqrt(self.variances)

    def times(self, rows: np.ndarray) -> np.ndarray:
        """The covariance times each row of a `(n, p...)` array."""
        return rows * self.variances

    def explained_by(self, mode: int, index: int) -> Diagonal:
        """The covariance of the noise's best linear prediction from one slice of it."""
        kept = np.zeros_like(self.variances)
        kept.swapaxes(0, mode)[index] = self.variances.swapaxes(0, mode)[index]
        return Diagonal(kept)

    def only(self, mode: int, index: int) -> Diagonal:
        """The covariance of one slice of the noise, with zeros elsewhere."""
        return self.explained_by(mode, index)


class Modewise(NamedTuple):
    """A Kronecker product of one matrix per mode. The methods are those of `Diagonal`.

    Attributes:
        roots: For each mode, any `root` whose `root @ root.T` is its matrix.
        varies: False for the series that have no noise.
    """

    roots: tuple[np.ndarray, ...]
    varies: np.ndarray

    @property
    def matrices(self) -> tuple[np.ndarray, ...]:
        return tuple(root @ root.T for root in self.roots)

    @property
    def variances(self) -> np.ndarray:
        return functools.reduce(np.multiply.outer, map(np.diag, self.matrices)) * self.varies

    @property
    def width(self) -> int:
        return math.prod(root.shape[1] for root in self.roots)

    def colour(self, white: np.ndarray) -> np.ndarray:
        white = white.reshape(-1, *(root.shape[1] for root in self.roots))
        return mode_products(white, self.roots) * self.varies

    def times(self, rows: np.ndarray) -> np.ndarray:
        return mode_products(rows * self.varies, self.matrices) * self.varies

    def explained_by(self, mode: int, index: int) -> Modewise:
        column = self.matrices[mode][index]
        part = column[:, None] / np.sqrt(column[index]) * self.varies.take(index, mode).any()
        return self._replace(roots=(*self.roots[:mode], part, *self.roots[mode + 1 :]))

    def only(self, mode: int, index: int) -> Modewise:
        roots = list(self.explained_by(mode, index).roots)
        roots[mode] = roots[mode] * np.eye(len(roots[mode]), 1, -index)
        return self._replace(roots=tuple(roots))


class Full(NamedTuple):
    """The summed outer products of the rows of `root`. The methods are those of `Diagonal`."""

    root: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.sum(self.root**2, axis=0)

    @property
    def width(self) -> int:
        return len(self.root)

    def colour(self, white: np.ndarray) -> np.ndarray:
        return np.tensordot(white, self.root, 1)

    def times(self, rows: np.ndarray) -> np.ndarray:
        return self.colour(flatten(rows) @ flatten(self.root).T)

    def explained_by(self, mode: int, index: int) -> Full:
        known = flatten(self.root.take(index, mode + 1))
        known = known[:, known.any(axis=0)]
        self.require_rows(known.shape[1])
        basis, sizes, _ = np.linalg.svd(known / np.linalg.norm(known, axis=0), full_matrices=False)
        return Full(self.colour(basis.T[sizes > np.finfo(float).eps ** 0.75]))

    def only(self, mode: int, index: int) -> Full:
        kept = np.zeros_like(self.root)
        kept.swapaxes(0, mode + 1)[index] = self.root.swapaxes(0, mode + 1)[index]
        return Full(kept)

    def require_rows(self, known: int) -> None:
        """Refuse to condition on so many series that they would seem to explain all others."""
        if known >= self.width - 1:
            raise ValueError(
                f"noise is 'full', but {self.width} rows cannot estimate how {known} series move "
                "the others: pass 'modewise' or 'diagonal'."
            )


Noise = Diagonal | Modewise | Full


def draw(noise: Noise, rng: np.random.Generator, count: int) -> np.ndarray:
    """Gaussian noise, `(count, p...)`."""
    return noise.colour(rng.standard_normal((count, noise.width)))
