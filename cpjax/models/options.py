"""The options of a fit, checked."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cpjax.checks import flag, integer, non_negative
from cpjax.core import CP
from cpjax.labelled.inputs import check_finite, numbers
from cpjax.labelled.labels import Axis

Levels = tuple[int | None, ...]
SparsityLike = int | Sequence[int | None] | Mapping[str, int | None] | None
Init = CP | str | None


@dataclasses.dataclass(frozen=True)
class Options:
    """The options as plain values. `sparsity` is None, or has one entry per mode."""

    rank: int
    sparsity: Levels | None
    ridge: float
    intercept: bool
    seed: int
    tol: float
    max_sweeps: int
    dtype: str


def check_options(
    modes: Sequence[Axis],
    rank: int,
    *,
    sparsity: SparsityLike = None,
    ridge: float = 0.0,
    intercept: bool = True,
    seed: int = 0,
    tol: float = 1e-6,
    max_sweeps: int = 500,
    dtype: Any = None,
) -> Options:
    """The options for a coefficient with these `modes`."""
    entries = math.prod(mode.size for mode in modes)
    if integer(rank, "rank") > entries:
        raise ValueError(
            f"rank is {rank}, but the coefficient has only {entries} entries: pass a lower rank."
        )
    if integer(seed, "seed", 0) >= 2**32:
        raise ValueError(f"seed is {seed}: pass an integer below 2**32.")
    return Options(
        rank=int(rank),
        sparsity=check_sparsity(sparsity, modes),
        ridge=non_negative(ridge, "ridge"),
        intercept=flag(intercept, "intercept"),
        seed=int(seed),
        tol=non_negative(tol, "tol"),
        max_sweeps=integer(max_sweeps, "max_sweeps"),
        dtype=_check_dtype(dtype),
    )


def check_sparsity(sparsity: Any, modes: Sequence[Axis]) -> Levels | None:
    """One level per mode, with None for a dense mode; or None if no level is given."""
    names = [mode.name for mode in modes]
    if sparsity is None:
        return None
    if isinstance(sparsity, Mapping):
        if unknown := [name for name in sparsity if name not in names]:
            raise ValueError(f"sparsity names {unknown}, which are no modes: choose from {names}.")
        sparsity = [sparsity.get(name) for name in names]
    if not isinstance(sparsity, list | tuple) and np.ndim(sparsity) == 0:
        level, longest = integer(sparsity, "sparsity"), max(mode.size for mode in modes)
        if level > longest:
            raise ValueError(
                f"sparsity is {level}, but the longest mode has {longest} entries: pass how many "
                "entries of a loading may be non-zero, or None for a dense fit."
            )
        return tuple(min(level, mode.size) for mode in modes)
    if len(sparsity) != len(modes):
        raise ValueError(
            f"sparsity has {len(sparsity)} entries, but the coefficient has the {len(modes)} modes "
            f"{names}: pass one level, or one entry per mode."
        )
    for position, (level, mode) in enumerate(zip(sparsity, modes, strict=True)):
        place = f"sparsity[{position}] (mode {mode.name})"
        if level is not None and integer(level, place) > mode.size:
            raise ValueError(
                f"{place} is {level}, but that mode has {mode.size} entries: pass {mode.size} or "
                "fewer, or None to leave it dense."
            )
    levels = tuple(None if level is None else int(level) for level in sparsity)
    return levels if any(levels) else None


def check_init(init: Any, modes: Sequence[Axis], rank: int, batch: tuple[int, ...] = ()) -> Init:
    """The start. A CP is copied, and given the replication axes `batch` if it lacks them."""
    if init is None or (isinstance(init, str) and init in ("lasso", "random")):
        return init
    if not isinstance(init, CP):
        shown = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise ValueError(
            f"init is {shown}: pass None, 'lasso', 'random' or a cpjax.CP, such as a fit's coef."
        )
    wanted = [(rank,), *((mode.size, rank) for mode in modes)]
    names = ["init.weights", *(f"init.factors[{i}]" for i in range(len(init.factors)))]
    parts = [numbers(*pair) for pair in zip((init.weights, *init.factors), names, strict=True)]
    found = [part.shape for part in parts]
    if found not in (wanted, [batch + shape for shape in wanted]):
        raise ValueError(
            f"init's weights and factors have the shapes {found}, but this fit needs {wanted}: "
            f"pass a CP of rank {rank} with the modes {[mode.name for mode in modes]}."
        )
    for part, name in zip(parts, names, strict=True):
        check_finite(part, None, name)
    weights, *factors = (np.broadcast_to(p, batch + s) for p, s in zip(parts, wanted, strict=True))
    return CP(weights, tuple(factors))


def _check_dtype(dtype: Any) -> str:
    on_tpu = jax.default_backend() == "tpu"
    if dtype is None:
        return "float32" if on_tpu else "float64"
    allowed = ["float32"] if on_tpu else ["float32", "float64"]
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in allowed:
        raise ValueError(f"dtype is {dtype!r}: on this device, pass None or one of {allowed}.")
    return str(name)
