"""The little model algebra that results need, in NumPy float64 so that nothing compiles."""

import jax
import numpy as np

from cpjax import core
from cpjax.core import CP, khatri_rao
from cpjax.core.arrays import Values
from cpjax.core.cp import Coefficient, mixed_distance
from cpjax.core.terms import Terms


def distance(a: Coefficient, b: Coefficient) -> Values:
    """The Frobenius distance between two CP tensors of one shape and any ranks.

    It is computed from the factors in float64, and leading replication axes broadcast. Under
    `jit` or `vmap` it is `cpjax.core.distance`. Like that, it also takes a baseline's `coef` or a
    dense array, without replication axes.
    """
    if not isinstance(a, CP) or not isinstance(b, CP):
        return mixed_distance(a, b)
    if a.shape != b.shape or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((a, b))):
        return core.distance(a, b)
    batch = np.broadcast_shapes(np.shape(a.weights)[:-1], np.shape(b.weights)[:-1])

    def join(*parts: np.ndarray) -> np.ndarray:
        wide = [np.broadcast_to(np.asarray(p, float), batch + np.shape(p)[-2:]) for p in parts]
        return np.concatenate(wide, axis=-1)

    # A triangular root keeps the digits that an expansion in the Gram matrix would cancel.
    root: Values = join(np.asarray(a.weights)[..., None, :], -np.asarray(b.weights)[..., None, :])
    for pair in zip(a.factors, b.factors, strict=True):
        root = np.linalg.qr(khatri_rao([root, join(*pair)]), mode="r")
    return np.linalg.norm(root.sum(axis=-1), axis=-1)


def factor_series(coef: CP, X: np.ndarray) -> np.ndarray:
    """`X_t` contracted with each component's predictor loadings, shape `(T, R)`."""
    return X.reshape(len(X), -1) @ _product(coef.factors[1 - X.ndim :])


def predict(coef: CP, X: np.ndarray) -> np.ndarray:
    """`<B, X_t>` for every row, shape `(T, p...)`."""
    response = coef.factors[: 1 - X.ndim]
    signal = factor_series(coef, X) @ _product((coef.weights[None], *response)).T
    return signal.reshape(len(X), *coef.shape[: len(response)])


def lag_mode(Y: np.ndarray, lags: int) -> np.ndarray:
    """A view of the predictors that `Y` gives a TAR, up to the period after its end."""
    if lags == 1:
        return Y
    return np.lib.stride_tricks.sliding_window_view(Y, lags, axis=0)[..., ::-1]


def cosines(coef: CP) -> np.ndarray:
    """The `(R, R)` inner products of the unit components, after any replication axis."""
    return np.prod([factor.swapaxes(-1, -2) @ factor for factor in coef.factors], axis=0)


def in_float64(terms: Terms) -> Terms:
    """`terms` with every number in NumPy float64."""

    def widen(part: np.ndarray) -> np.ndarray:
        part = np.asarray(part)
        return part.astype(float, copy=False) if part.dtype.kind == "f" else part

    return jax.tree.map(widen, terms)


def fill_bounds(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits of what may fill a series' gaps, so that a long one cannot explode."""
    low, high = np.fmin.reduce(Y), np.fmax.reduce(Y)
    return low - (high - low), high + (high - low)


def _product(factors: tuple[np.ndarray, ...]) -> np.ndarray:
    return khatri_rao([np.asarray(factor, np.float64) for factor in factors])
