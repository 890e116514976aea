"""Checks of single arguments, the limits of sizes, and the library's warnings."""

import inspect
import math
import warnings
from typing import TypeGuard

import numpy as np

# The most that `integer` accepts for an argument of each name, at any entry point. They lie far
# above real use, and turn a slip that would hang or exhaust the memory into an error.
LIMITS = {
    **dict.fromkeys(["rank", "ranks", "terms", "workers"], 1_000),
    **dict.fromkeys(["steps", "horizon", "lags"], 100_000),
    **dict.fromkeys(["paths", "draws", "max_sweeps", "points", "samples"], 1_000_000),
    **dict.fromkeys(["replications", "T", "burn_in"], 100_000_000),
}
# The most numbers in an array whose size the arguments set.
MOST_NUMBERS = 1_000_000_000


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
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("cpjax.", "theory.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def integer(value: object, name: str, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`, and within any of the `LIMITS` for `name`.

    The names "ranks[0]" and "An entry of ranks" have the limit of "ranks".
    """
    if not _is_scalar(value, "iu") or value < minimum:
        raise ValueError(f"{name} is {value!r}: pass an integer, {minimum} or more.")
    limit = LIMITS.get(name.partition("[")[0].split()[-1], 2**64 - 1)
    if value > limit:
        raise ValueError(f"{name} is {value:,}, above the limit: pass {limit:,} or less.")
    return int(value)


def check_size(**counts: int) -> None:
    """Refuse an array with these sides, each named for its argument, above `MOST_NUMBERS`."""
    if (size := math.prod(map(int, counts.values()))) > MOST_NUMBERS:
        sides = " times ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items())
        raise ValueError(
            f"{sides} make {size:.3g} numbers ({8 * size / 1e9:,.0f} GB), above the limit of "
            f"{MOST_NUMBERS:.0e}: ask for fewer at a time."
        )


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
    if type(value) is int and kinds == "iu":  # NumPy has no type for the largest.
        return True
    return (array := np.asarray(value)).ndim == 0 and array.dtype.kind in kinds
