"""Validation splits that respect the order of time."""

from typing import NamedTuple

import numpy as np


class Split(NamedTuple):
    """Masks of the rows that are fitted, and of those that are then predicted."""

    training: np.ndarray
    held: np.ndarray

    @property
    def end(self) -> int:
        """The first row that is not fitted."""
        return int(self.training.sum())


def last_blocks(usable: np.ndarray, held: int, folds: int) -> list[Split]:
    """The last `held` rows of the mask `usable`, in at most `folds` blocks of nearly one length.

    Each block is predicted from all the rows before it.
    """
    rows = np.arange(len(usable))
    last = rows[usable][-held:]
    blocks = np.array_split(last, min(folds, len(last)))
    return [Split(rows < block[0], np.isin(rows, block)) for block in blocks]
