"""Small operations on arrays with time first, which may be of JAX or of NumPy."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from cpjax.core.arrays import Alike, Values, flatten

__all__ = ["Alike", "Values", "flatten", "mode_products", "ratio"]


def mode_products(rows: Alike, matrices: Sequence[Values]) -> Alike:
    """Multiply each mode of `rows`, `(n, p...)`, by its `(r, p)` matrix, to give `(n, r...)`."""
    shape, product = (len(rows), *map(len, matrices)), cast(Values, rows)
    # From the last mode to the first, each step is one matrix product and needs no transpose.
    for matrix in reversed(matrices):
        product = matrix @ product.reshape(-1, matrix.shape[1]).T
    return cast(Alike, product.reshape(math.prod(shape[1:]), len(rows)).T.reshape(shape))


def ratio(top: Values, bottom: Values) -> np.ndarray:
    """`top / bottom` in NumPy, or 0 where `bottom` is not positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)
