"""Calls of the compiled core on NumPy arrays, arranged so that few programs are compiled."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from cpjax.core import CP, Estimate, Lagged
from cpjax.core.arrays import Values
from cpjax.core.estimator import PlainEstimand
from cpjax.core.fitting import Estimand, FitForm, FitRequest, form_of
from cpjax.models.algebra import predict
from cpjax.models.diagnostics import tie_break
from cpjax.models.options import Init, Options
from cpjax.runtime import sharding
from cpjax.runtime.forks import refuse_if_forked
from cpjax.runtime.staged import run_fit

Design = tuple[np.ndarray, np.ndarray]
Tree = TypeVar("Tree")

_HISTORY = 500  # Any limit up to this many sweeps shares one program.
_ALIGNMENT = 64  # On CPU, JAX uses a buffer in place if it starts at a multiple of this.


def padded_length(rows: int) -> int:
    """The next multiple of 16, or of a step that wastes at most an eighth of a long sample."""
    step = max(16, 1 << max(rows.bit_length() - 4, 0))
    return -(-rows // step) * step


def estimate(
    X: np.ndarray, Y: np.ndarray, options: Options, init: Init = None, length: int | None = None
) -> Estimate:
    """`core.fit` on rows padded to `length`, with a result in NumPy."""
    length, means = length or padded_length(len(X)), (_mean(X, options), _mean(Y, options))
    rows, ridge = np.arange(length) < len(X), _ridge(X, X.shape, options)
    with scope(options, X, Y) as mesh:

        def padded(data: np.ndarray, mean: np.ndarray) -> jax.Array | np.ndarray:
            return sharding.place(_pad([data], [mean], length, options)[0], mesh)

        found = run_fit(
            request(
                _plain(padded(X, means[0]), padded(Y, means[1]), rows, ridge, init, options),
                options,
            ),
            form(options, init),
            mesh=mesh,
        )
    return _restore(found, *means)


def estimate_tar(
    series: np.ndarray, lags: tuple[int, ...], options: Options, init: Init = None
) -> Estimate:
    """`estimate` for the autoregression of `series` at these lags, which are never copied out."""
    shape, mean = Lagged(series, lags).shape, _mean(series, options)
    length = padded_length(shape[0])
    rows, ridge = np.arange(length) < shape[0], _ridge(series[:-1], shape, options)
    with scope(options, series) as mesh:

        def padded() -> jax.Array | np.ndarray:
            return sharding.place(_pad([series], [mean], length + max(lags), options)[0], mesh)

        found = run_fit(
            request(_plain(Lagged(padded(), lags), None, rows, ridge, init, options), options),
            form(options, init),
            mesh=mesh,
        )
    return _restore(found, mean if len(lags) == 1 else np.stack([mean] * len(lags), -1), mean)


def estimate_batch(
    designs: Sequence[Design],
    options: Options | Sequence[Options],
    inits: Sequence[Init],
    size: int,
    length: int | None = None,
) -> list[Estimate]:
    """`estimate` under `vmap`, with the last design repeated to fill a batch of `size`.

    Designs may differ in their number of rows, and options in the ridge and the sparsity levels.
    """
    spare, length = size - len(designs), length or padded_length(max(len(X) for X, _ in designs))
    each = [options] * size if isinstance(options, Options) else [*options, *[options[-1]] * spare]
    options = each[0]
    Xs, Ys = zip(*designs, *[designs[-1]] * spare, strict=True)
    x_means, y_means = ([_mean(data, options) for data in side] for side in (Xs, Ys))
    rows = np.stack([np.arange(length) < len(X) for X in Xs])
    ridge = np.array([_ridge(X, X.shape, own) for X, own in zip(Xs, each, strict=True)])
    sparsity, intercept = stack([own.by_mode for own in each]), np.full(size, options.intercept)
    init = stack([*inits, *[inits[-1]] * spare]) if isinstance(inits[0], CP) else inits[0]
    with scope(options):
        X, Y = _pad(Xs, x_means, length, options), _pad(Ys, y_means, length, options)
        estimand = _plain(X, Y, rows, ridge, init, options)
        estimand = estimand._replace(sparsity=sparsity, intercept=intercept)
        found = run_fit(request(estimand, options), form(options, init), batch=True)
    return [_restore(member(found, i), x_means[i], y_means[i]) for i in range(len(designs))]


def stack(trees: Sequence[Tree]) -> Tree:
    """Join like structures along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree: Tree, index: int) -> Tree:
    """Index every array of a structure."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


@contextlib.contextmanager
def scope(options: Options, *data: np.ndarray) -> Iterator[Mesh | None]:
    """The fit's precision, and the mesh that its data are to be sharded over."""
    refuse_if_forked()
    with jax.enable_x64(options.dtype == "float64"), sharding.callers_mesh(data) as mesh:
        yield mesh


def request(estimand: Estimand, options: Options) -> FitRequest:
    """The traced options take fixed dtypes, so that none recompiles."""
    limits = np.asarray(options.tol, options.dtype), np.int32(options.max_sweeps)
    return FitRequest._make((_key(options.seed), estimand, *limits))


def form(options: Options, init: object) -> FitForm:
    """What the fit is compiled for, beside its shapes."""
    return form_of(init, options.rank, max(options.max_sweeps, _HISTORY))


def _plain(
    X: Values | Lagged,
    Y: Values | None,
    rows: np.ndarray,
    ridge: float | np.ndarray,
    init: Init,
    options: Options,
) -> PlainEstimand:
    real = functools.partial(np.asarray, dtype=options.dtype)
    start = jax.tree.map(real, init) if isinstance(init, CP) else None
    traced = options.by_mode, real(ridge), np.bool_(options.intercept)
    return PlainEstimand._make((X, Y, rows, *traced, start))


@functools.lru_cache(maxsize=16)
def _key(seed: int) -> np.ndarray:
    """The data of `jax.random.key(seed)`, which belong to no device."""
    return np.asarray(jax.random.key_data(jax.random.key(np.uint32(seed))))


def _mean(data: np.ndarray, options: Options) -> np.ndarray:
    """What to take out before a cast, since a large mean would use up float32's digits."""
    early = options.intercept and options.dtype == "float32"
    return data.mean(axis=0) if early else np.zeros(data.shape[1:])


def _ridge(X: np.ndarray, shape: tuple[int, ...], options: Options) -> float:
    return options.ridge or tie_break(X, shape[1:], shape[0], options)


def _pad(
    samples: Sequence[np.ndarray], means: Sequence[np.ndarray], length: int, options: Options
) -> np.ndarray:
    """The samples less their means, side by side and with rows of zeros up to `length`."""
    shape, dtype = (len(samples), length, *samples[0].shape[1:]), np.dtype(options.dtype)
    size = int(np.prod(shape)) * dtype.itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -buffer.ctypes.data % _ALIGNMENT
    padded = buffer[offset : offset + size].view(dtype).reshape(shape)
    with np.errstate(over="ignore"):
        for place, data, mean in zip(padded, samples, means, strict=True):
            np.subtract(data, mean, out=place[: len(data)], casting="same_kind")
            place[len(data) :] = 0
    return padded


def _restore(result: tuple, x_mean: np.ndarray, y_mean: np.ndarray) -> Estimate:
    found = Estimate(*result)
    intercept = np.asarray(found.intercept, np.float64) + y_mean
    if x_mean.any():
        intercept = intercept - predict(found.coef, x_mean[None])[0]
    return found._replace(intercept=cast(jax.Array, np.asarray(intercept)))
