"""Checks of single arguments."""

import math
from typing import Any

import numpy as np


def integer(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if not _is_scalar(value, "iu") or value < minimum:
        raise ValueError(f"{name} is {value!r}: pass an integer, {minimum} or more.")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """`value` as a finite float of at least 0."""
    if not _is_scalar(value, "iuf") or not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value!r}: pass a finite number, 0 or more.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    """`value` as a bool."""
    if not _is_scalar(value, "b"):
        raise ValueError(f"{name} is {value!r}: pass True or False.")
    return bool(value)


def _is_scalar(value: Any, kinds: str) -> bool:
    if isinstance(value, list | tuple):
        return False
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in kinds
