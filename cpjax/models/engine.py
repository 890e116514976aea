"""Calls of the compiled core on NumPy arrays, arranged so that few programs are compiled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cpjax import core
from cpjax.core import CP, Estimate
from cpjax.core.tar import spectral_radius as core_spectral_radius
from cpjax.models.algebra import predict
from cpjax.models.diagnostics import interpolates
from cpjax.models.options import Init, Options
from cpjax.runtime.compilation import compiler_options

Design = tuple[np.ndarray, np.ndarray]

# With too few rows, many coefficients fit alike, and the solver would drift to huge ones. A ridge
# of this share of a predictor's energy picks a small one.
_TIE_BREAK = 0.01


def padded_length(rows: int) -> int:
    """The next multiple of 16, or of a step that wastes at most an eighth of a long sample."""
    step = max(16, 1 << max(rows.bit_length() - 4, 0))
    return -(-rows // step) * step


def estimate(
    X: np.ndarray, Y: np.ndarray, options: Options, init: Init = None, length: int | None = None
) -> Estimate:
    """`core.fit` on rows padded to `length`, with a result in NumPy."""
    arrays, means = _prepare(X, Y, options, length or padded_length(len(X)))
    with jax.enable_x64(options.dtype == "float64"):
        key, traced, static = _arguments(options)
        method, start = (None, _cast(init, options)) if isinstance(init, CP) else (init, None)
        found = _compiled(_fit)(key, arrays, start, traced, method, *static)
        return _restore(jax.device_get(found), means)


def estimate_batch(
    designs: Sequence[Design], options: Options, inits: Sequence[Init], size: int
) -> list[Estimate]:
    """`estimate` under `vmap`, with the last design repeated to fill a batch of `size`."""
    length = padded_length(len(designs[0][0]))
    arrays, means = zip(*(_prepare(X, Y, options, length) for X, Y in designs), strict=True)
    spare = size - len(designs)
    method, starts = inits[0], None
    if isinstance(method, CP):
        method, starts = None, _cast(stack([*inits, *[inits[-1]] * spare]), options)
    with jax.enable_x64(options.dtype == "float64"):
        key, traced, static = _arguments(options)
        batch = stack(arrays + arrays[-1:] * spare)
        found = jax.device_get(_compiled(_fit_batch)(key, batch, starts, traced, method, *static))
    return [_restore(member(found, i), mean) for i, mean in enumerate(means)]


def spectral_radius(coef: CP) -> float:
    """The spectral radius of a TAR coefficient, in its own precision."""
    with jax.enable_x64(coef.weights.dtype == np.float64):
        return float(_spectral_radius(coef))


def stack(trees: Sequence[Any]) -> Any:
    """Join like structures along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree: Any, index: Any) -> Any:
    """Index every array of a structure."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


_spectral_radius = jax.jit(core_spectral_radius)


@functools.cache
def _compiled(function: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """Jitted on first use, since asking for the options starts JAX's backend."""
    return jax.jit(function, static_argnums=(4, 5, 6), compiler_options=compiler_options())


def _fit(
    key: Any, arrays: Any, start: CP | None, traced: Any, method: Any, rank: int, max_sweeps: int
) -> Estimate:
    X, Y, rows, ridge = arrays
    init = method if start is None else start
    return core.fit(
        key, X, Y, rank, init=init, rows=rows, ridge=ridge, max_sweeps=max_sweeps, **traced
    )


def _fit_batch(key: Any, batch: Any, starts: Any, traced: Any, *static: Any) -> Estimate:
    return jax.vmap(lambda arrays, start: _fit(key, arrays, start, traced, *static))(batch, starts)


def _arguments(options: Options) -> tuple[Any, dict[str, Any], tuple[int, int]]:
    """The key, the traced options in fixed dtypes so that none recompiles, and the static ones."""
    real = np.dtype(options.dtype).type
    traced = {
        "sparsity": jax.tree.map(np.int32, options.sparsity),
        "intercept": np.bool_(options.intercept),
        "tol": real(options.tol),
    }
    return _key(options.seed), traced, (options.rank, options.max_sweeps)


@functools.lru_cache(maxsize=16)
def _key(seed: int) -> jax.Array:
    return jax.random.key(np.uint32(seed))


def _cast(init: Init, options: Options) -> Init:
    if not isinstance(init, CP):
        return init
    return jax.tree.map(lambda part: np.asarray(part, options.dtype), init)


def _prepare(
    X: np.ndarray, Y: np.ndarray, options: Options, length: int
) -> tuple[tuple[np.ndarray, ...], Design | None]:
    """Padded data with their mask and ridge, and any means that were taken out."""
    # A large mean would use up float32's digits, so it goes before the cast.
    centre = options.intercept and options.dtype == "float32"
    means = (X.mean(axis=0), Y.mean(axis=0)) if centre else None
    if means is not None:
        X, Y = X - means[0], Y - means[1]
    rows, ridge = np.arange(length) < len(X), options.ridge
    if interpolates(X.shape[1:], len(X), options):
        ridge = _TIE_BREAK * len(X) * np.mean((X - options.intercept * X.mean(axis=0)) ** 2)
    padded = _pad(X, length, options.dtype), _pad(Y, length, options.dtype)
    return (*padded, rows, np.asarray(ridge, options.dtype)), means


def _pad(values: np.ndarray, length: int, dtype: str) -> np.ndarray:
    # On CPU, JAX uses a buffer in place if it starts at a multiple of 64 bytes.
    size = length * values[0].size * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    offset = -buffer.ctypes.data % 64
    padded = buffer[offset : offset + size].view(dtype).reshape(length, *values.shape[1:])
    with np.errstate(over="ignore"):
        padded[: len(values)] = values
    padded[len(values) :] = 0
    return padded


def _restore(found: Estimate, means: Design | None) -> Estimate:
    intercept: Any = np.asarray(found.intercept, np.float64)
    if means is not None:
        intercept = np.asarray(intercept + means[1] - predict(found.coef, means[0][None])[0])
    return found._replace(intercept=intercept)
