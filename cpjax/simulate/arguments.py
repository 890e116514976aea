"""The checks that all simulators share."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from cpjax.checks import check_size, integer
from cpjax.core.cp import CP
from cpjax.core.meshes import within_shards
from cpjax.core.terms import Terms

P = ParamSpec("P")
R = TypeVar("R")

_LEAST_COUNTS = {"rank": 1, "lags": 1, "T": 1, "burn_in": 0, "mode_lags": 0, "regressors": 0}
_RANGES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "alpha": (lambda alpha: (alpha >= 0) & (alpha < 1), "a number in [0, 1)"),
    "ar": (lambda ar: abs(ar) < 1, "values in (-1, 1)"),
    "beta": (lambda beta: (beta >= 0) & (beta < 1), "a number in [0, 1)"),
    "collinearity": (lambda cosine: (cosine >= 0) & (cosine < 1), "cosines in [0, 1), or None"),
    "df": (lambda df: (df > 2) & (df < np.inf), "a finite number above 2, or None"),
    "radius": (lambda radius: (radius >= 0) & (radius < np.inf), "a finite number, 0 or more"),
    "share": (lambda share: (share >= 0) & (share <= 1), "a number from 0 to 1"),
    "size": (lambda size: (size >= 0) & (size < np.inf), "a finite number, 0 or more"),
    "sparsity": (lambda level: level >= 1, "levels of 1 or more, or None"),
}


def checked(simulator: Callable[P, R]) -> Callable[P, R]:
    """Check a simulator's arguments, by name, and its result, before `jit` hides their values."""
    signature = inspect.signature(simulator)

    @functools.wraps(simulator)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        bound = signature.bind(*args, **kwargs)
        bound.arguments = {
            name: value if value is signature.parameters[name].default else _check(name, value)
            for name, value in bound.arguments.items()
        }
        _check_supports(bound.arguments)
        _check_sizes(bound.arguments)
        found = within_shards(simulator)(*bound.args, **bound.kwargs)
        if "coef" in bound.arguments and not all(np.isfinite(x).all() for x in concrete(found)):
            raise ValueError(
                "The sample is not finite: pass a finite coef, which for a TAR is stationary, and "
                "a positive definite noise_cov."
            )
        return found

    return call


def _check(name: str, value: Any) -> object:
    if name == "key" and isinstance(value, int | np.integer):
        raise ValueError(f"key is {value}: pass jax.random.key({value}).")
    if name == "coef" and not isinstance(value, CP | Terms):
        raise ValueError(
            f"coef is a {type(value).__name__}: pass a cpjax.CP, such as fit.coef, or Terms."
        )
    if name in ("X", "phi") and not all(np.isfinite(x).all() for x in concrete(value)):
        raise ValueError(f"{name} has a NaN or an infinity: pass finite numbers.")
    if name == "shape":
        if not np.iterable(value):
            raise ValueError(f"shape is {value!r}: pass a tuple of sizes.")
        return tuple(integer(size, "An entry of shape") for size in value)
    if name == "lags" and isinstance(value, list | tuple | range):
        return _lag_list(value)
    if name in _LEAST_COUNTS:
        if isinstance(value, jax.core.Tracer):
            raise ValueError(f"{name} is traced, but it sets a shape: make it static.")
        return integer(value, name, _LEAST_COUNTS[name])
    if name in _RANGES:
        allowed, cure = _RANGES[name]
        if isinstance(value, Mapping | str) or not all(allowed(x).all() for x in concrete(value)):
            raise ValueError(f"{name} is {value!r}: pass {cure}.")
    return value


def _check_supports(arguments: Mapping[str, Any]) -> None:
    """Collinear loadings share a support, which needs an entry for each of them."""
    given = arguments.get("sparsity"), arguments.get("collinearity")
    modes = max(len(value) if isinstance(value, Sequence) else 1 for value in given)
    each = [value if isinstance(value, Sequence) else [value] * modes for value in given]
    for level, cosine in zip(*each, strict=False):
        if cosine is not None and any((x < arguments["rank"]).any() for x in concrete(level)):
            raise ValueError(
                f"sparsity is {level} in a mode with collinearity, whose loadings share their "
                "support: pass a level of at least the rank, or None as that mode's collinearity."
            )


def _check_sizes(arguments: Mapping[str, Any]) -> None:
    if "rank" in arguments:
        check_size(labels_in_shape=sum(arguments["shape"]), rank=arguments["rank"])
    elif "phi" in arguments:
        check_size(periods=arguments["T"], series=math.prod(arguments.get("shape") or ()))
    elif "shape" in arguments:
        check_size(entries_of_shape=math.prod(arguments["shape"]))
    if "T" in arguments and "coef" in arguments:
        # One of the response and the predictor has at least the root of the coefficient's entries.
        coef = arguments["coef"].cp if isinstance(arguments["coef"], Terms) else arguments["coef"]
        series = 1 if coef is None else math.isqrt(math.prod(coef.shape))
        check_size(periods=arguments["T"] + arguments.get("burn_in", 0), series=series)


def _lag_list(given: Sequence[int]) -> tuple[int, ...]:
    lags = tuple(integer(lag, "An entry of lags") for lag in given)
    if not lags or list(lags) != sorted(set(lags)):
        raise ValueError(f"lags is {given!r}: pass distinct lags in rising order, such as (1, 12).")
    return lags


def listed(lags: int | Sequence[int]) -> tuple[int, ...]:
    """The lags themselves. A number stands for all lags up to it."""
    return tuple(range(1, lags + 1)) if isinstance(lags, int) else tuple(lags)


def concrete(tree: object) -> list[np.ndarray]:
    """The leaves whose values are known, which under `jit` may be none."""
    leaves = jax.tree.leaves(tree)
    return [np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]
