"""The options of a fit, checked."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from cpjax.checks import choice, flag, integer, non_negative
from cpjax.core import CP
from cpjax.core.arrays import Tree
from cpjax.core.constraints import Constraint
from cpjax.core.devices import platform
from cpjax.core.iterate import ByMode, by_mode
from cpjax.core.terms.extended import check_added
from cpjax.core.terms.term import Term
from cpjax.labelled.inputs import check_finite, numbers
from cpjax.labelled.labels import Axis

Levels = tuple[int | None, ...]
SparsityLike = int | Sequence[int | None] | Mapping[str, int | None] | None
ConstraintsLike = Mapping[str | int, Constraint | Sequence[Constraint]] | None
Init = CP | str | None


@dataclasses.dataclass(frozen=True)
class Options:
    """How a sample is fitted, as plain values. `cpjax.fit` and `cpjax.fit_tar` say what each means.

    Attributes:
        sparsity: None, or one entry per mode.
        own_lags: The lags at which each series follows its own past.
        mode_lags: How many of the first lags have mode terms.
        cp_lags: The lags that the CP term uses, or None for all.
        constraints: None, or those of each mode.
        terms: A user's own, with the coefficients that they start from.
    """

    rank: int
    sparsity: Levels | None = None
    ridge: float = 0.0
    intercept: bool = True
    seed: int = 0
    tol: float = 1e-6
    max_sweeps: int = 500
    dtype: str = "float64"
    own_lags: tuple[int, ...] = ()
    own_ridge: float = 10.0
    mode_lags: int = 0
    mode_ridge: float = 0.0
    cp_lags: tuple[int, ...] | None = None
    direct: float | None = None
    noise: str = "scalar"
    outliers: str = "keep"
    constraints: ByMode | None = None
    terms: tuple[Term, ...] = ()

    @property
    def has_other_terms(self) -> bool:
        """Whether anything but the CP term acts on the predictors."""
        return bool(self.own_lags or self.mode_lags or self.terms) or self.direct is not None

    @property
    def is_penalised(self) -> bool:
        """Whether a ridge or a constraint charges for the size of a component."""
        listed = [one for each in self.constraints or () for one in each]
        return self.ridge > 0 or any(one.has_penalty for one in listed)

    @property
    def signed_modes(self) -> tuple[int, ...]:
        """The places of the modes whose loadings may not change sign."""
        listed = enumerate(self.constraints or ())
        return tuple(place for place, each in listed if not all(one.symmetric for one in each))

    @property
    def by_mode(self) -> ByMode | None:
        """Sparsity and constraints as the core takes them, in fixed dtypes."""
        if not (modes := self.constraints or self.sparsity):
            return None
        given = dict(enumerate(in_dtype(self.constraints or (), self.dtype)))
        return by_mode(jax.tree.map(np.int32, self.sparsity), given, len(modes))


NAMES = tuple(field.name for field in dataclasses.fields(Options))


def check_options(
    modes: Sequence[Axis], rank: int, *, lags: Sequence[int] = (), **given: object
) -> Options:
    """The options for a coefficient with these `modes`, and for a TAR with these `lags`."""
    entries = math.prod(mode.size for mode in modes)
    if integer(rank, "rank", 0) > entries:
        raise ValueError(
            f"rank is {rank}, but the coefficient has only {entries} entries: pass a lower rank."
        )
    checks: dict[str, Callable[[Any, str], Any]] = {
        "sparsity": lambda value, _: check_sparsity(value, modes),
        "constraints": lambda value, _: _check_constraints(value, modes),
        "terms": lambda value, _: _check_terms(value),
        "ridge": non_negative,
        "intercept": flag,
        "seed": _check_seed,
        "tol": non_negative,
        "max_sweeps": integer,
        "dtype": lambda value, _: _check_dtype(value),
        "own_lags": lambda value, name: _some_lags(value, name, lags),
        "own_ridge": non_negative,
        "mode_lags": lambda value, name: _leading_lags(value, name, lags),
        "mode_ridge": non_negative,
        "cp_lags": lambda value, name: None if value is None else _some_lags(value, name, lags),
        "direct": lambda value, name: None if value is None else non_negative(value, name),
        "noise": lambda value, name: choice(value, name, ("scalar", "diagonal", "modewise")),
        "outliers": lambda value, name: choice(value, name, ("keep", "downweight")),
    }
    given = {"dtype": None} | given
    checked = {name: checks[name](value, name) for name, value in given.items()}
    if constraints := checked.get("constraints"):
        names = [f"{place} ({mode.name})" for place, mode in enumerate(modes)]
        by_mode(checked.get("sparsity"), dict(enumerate(constraints)), len(modes), names)
    return Options(int(rank), **checked)


def in_dtype(tree: Tree, dtype: str) -> Tree:
    """`tree` in NumPy, with its floating arrays in `dtype`."""

    def cast(leaf: np.ndarray) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(cast, tree)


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


def check_init(init: object, modes: Sequence[Axis], rank: int, batch: tuple[int, ...] = ()) -> Init:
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


def _check_constraints(given: ConstraintsLike | ByMode, modes: Sequence[Axis]) -> ByMode | None:
    names = [mode.name for mode in modes]
    if isinstance(given, tuple) and len(given) == len(modes):  # As `Options` holds them.
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        by_mode(None, given, len(modes))  # type: ignore[arg-type]
        return None
    found: ByMode = ((),) * len(modes)
    for mode, constraints in given.items():
        if isinstance(mode, str) and mode not in names:
            raise ValueError(
                f"constraints names {mode!r}, which is no mode: choose from {names}, or pass a "
                "place in coef.factors."
            )
        place = names.index(mode) if isinstance(mode, str) else mode
        shown = [f"{place} ({name})" for place, name in enumerate(names)]
        found = by_mode(found, {place: constraints}, len(modes), shown)
    return _copied(found, "constraints") if any(found) else None


def _check_terms(given: object) -> tuple[Term, ...]:
    return _copied(check_added(given), "terms")


def _copied(records: Tree, name: str) -> Tree:
    """A fit keeps its own copy of their arrays."""

    def copy(path: tuple, leaf: np.ndarray) -> np.ndarray:
        array, place = np.array(leaf), name + jax.tree_util.keystr(path)
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"{place} is a {type(leaf).__name__}: pass numbers, or declare the field with "
                'dataclasses.field(metadata={"static": True}).'
            )
        check_finite(np.atleast_1d(array).astype(float), None, place)
        return leaf if isinstance(leaf, int | float) else array

    return jax.tree.map_with_path(copy, records)


def _check_seed(seed: int, name: str) -> int:
    if integer(seed, name, 0) >= 2**32:
        raise ValueError(f"{name} is {seed}: pass an integer below 2**32.")
    return int(seed)


def _some_lags(value: bool | Sequence[int], name: str, lags: Sequence[int]) -> tuple[int, ...]:
    if isinstance(value, bool | np.bool_):
        return tuple(lags) if value else ()
    if np.ndim(value) != 1 or any(lag not in lags for lag in value):
        raise ValueError(
            f"{name} is {value!r}: pass True, False, or a list of some of the lags {list(lags)}."
        )
    return tuple(lag for lag in lags if lag in value)


def _leading_lags(value: int, name: str, lags: Sequence[int]) -> int:
    count = integer(int(value) if isinstance(value, bool) else value, name, 0)
    if count > len(lags):
        raise ValueError(
            f"{name} is {count}, but the model has {len(lags)} lags: pass how many of the first "
            "lags get mode terms."
        )
    return count


def _check_dtype(dtype: DTypeLike | None) -> str:
    on_tpu = platform() == "tpu"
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
