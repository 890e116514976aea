"""Checks of single arguments, and the library's warnings."""

import inspect
import math
import warnings
from typing import TypeGuard

import numpy as np


class FitWarning(UserWarning):
    """The base of cpjax's warnings about a fit."""


class ConvergenceWarning(FitWarning):
    """The solver stopped before it converged."""


class IdentificationWarning(FitWarning):
    """There are too few observations to determine the coefficient."""


class DegeneracyWarning(FitWarning):
    """Components grow and cancel each other, so their weights and loadings mean nothing."""


class StationarityWarning(FitWarning):
    """A fitted autoregression is not stationary."""


class SpacingWarning(FitWarning):
    """The times of an autoregression are unevenly spaced."""


class OutlierWarning(FitWarning):
    """A few wild rows dominate a least-squares fit."""


def warn(category: type[Warning], message: str) -> None:
    """Warn, pointing at the caller's line however deep in the package this is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("cpjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def integer(value: object, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if not _is_scalar(value, "iu") or value < minimum:
        raise ValueError(f"{name} is {value!r}: pass an integer, {minimum} or more.")
    return int(value)


def non_negative(value: object, name: str) -> float:
    """`value` as a finite float of at least 0."""
    if not _is_scalar(value, "iuf") or not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value!r}: pass a finite number, 0 or more.")
    return float(value)


def flag(value: object, name: str) -> bool:
    """`value` as a bool."""
    if not _is_scalar(value, "b"):
        raise ValueError(f"{name} is {value!r}: pass True or False.")
    return bool(value)


def choice(value: object, name: str, allowed: tuple[str, ...]) -> str:
    """`value` as one of these strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} is {value!r}: pass one of {list(allowed)}.")
    return value


def _is_scalar(value: object, kinds: str) -> TypeGuard[float]:
    if isinstance(value, list | tuple):
        return False
    return (array := np.asarray(value)).ndim == 0 and array.dtype.kind in kinds
