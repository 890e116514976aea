"""How far one more component can lower the loss: a search that is cheap enough to repeat 100 times.

A component with response pattern `a` and factor series `f` lowers the loss of the errors `E` by
`(f'E a)^2 / (f'f + ridge)`. The search raises that by a fixed number of block updates from a few
starts. It need not find the maximum: a test is valid if data and resamples get the same search.

NumPy arrays are computed in NumPy, so that a fit's summary compiles nothing. Leading axes of the
errors are a batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import linalg
from cpjax.core.cp import truncate

Floats = TypeVar("Floats", Array, np.ndarray)
Carry = TypeVar("Carry")

STARTS = 10
_OPENING_SWEEPS, _SWEEPS, _SOLVER_STEPS = 30, 6, 2


def largest_fall(
    errors: Floats,
    X: Floats,
    starts: Sequence[Floats],
    levels: Sequence[ArrayLike | None],
    ridge: Floats | float,
) -> Floats:
    """The largest fall in the loss that the search finds, for each member of the batch.

    Args:
        errors: Shape `(batch, T, p...)`.
        X: Shape `(T, q...)`, with entries of about 1.
        starts: For each mode of the coefficient, `(starts, dim)` loadings to start from.
        levels: Each mode's sparsity level, or None.
        ridge: The penalty on the squared weight.
    """
    xp, order, (batch, T) = _module(errors), errors.ndim - 2, errors.shape[:2]
    flat = errors.reshape(batch, T, -1)
    unfolded = [xp.moveaxis(X, (d, 0), (-2, -1)) for d in range(1, X.ndim)]
    unfolded = [x.reshape(-1, *x.shape[-2:]) for x in unfolded]
    inverses = [_inverse_gram(x, ridge) for x in unfolded]
    one = xp.ones((batch, len(starts[0]), 1), errors.dtype)

    def sweep(carry: tuple[list[Floats], Floats]) -> tuple[list[Floats], Floats]:
        response, predictor = carry[0][:order], carry[0][order:]
        target = _pattern(one, response) @ flat.mT
        for d, (x, inverse) in enumerate(zip(unfolded, inverses, strict=True)):
            Z = xp.tensordot(_pattern(one, predictor[:d] + predictor[d + 1 :]), x, 1)
            solution = _regress(Z, target, predictor[d], inverse, ridge)
            predictor[d] = _unit(solution, levels[order + d])
        series = xp.sum(Z * predictor[-1][..., None], axis=-2)
        cross = series @ flat
        response = _aligned(response, cross, levels)
        fall = ratio(_dot(cross, _pattern(one, response)) ** 2, _dot(series, series) + ridge)
        return response + predictor, fall

    loadings = [_unit(start[None] * one, None) for start in starts]
    return xp.max(_repeat(xp, _SWEEPS, sweep, (loadings, 0 * one))[1], axis=(1, 2))


def starting_loadings(
    errors: Floats, shape: Sequence[int], normals: Floats, levels: Sequence[ArrayLike | None]
) -> list[Floats]:
    """Starts for a coefficient of this `shape`, from `STARTS * sum(shape)` normal numbers.

    Half of them get response loadings along which `errors`, `(T, p...)`, vary most. Those do not
    depend on the signs of the rows, so one set of starts serves all resamples.
    """
    xp, order, flat = _module(errors), errors.ndim - 1, errors.reshape(len(errors), -1)
    starts = xp.split(normals.reshape(STARTS, -1), np.cumsum(shape)[:-1], axis=1)
    one = xp.ones((1, STARTS // 2, 1), errors.dtype)

    def sweep(response: list[Floats]) -> list[Floats]:
        return _aligned(response, _pattern(one, response) @ flat.T[None] @ flat[None], levels)

    found = _repeat(xp, _OPENING_SWEEPS, sweep, [x[None, : STARTS // 2] for x in starts[:order]])
    pairs = zip(found, starts, strict=False)
    return [xp.concatenate([x[0], start[STARTS // 2 :]]) for x, start in pairs] + starts[order:]


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    right: Floats,
    precondition: Callable[[Floats], Floats],
    steps: int,
) -> Floats:
    """An approximate solution of `times(x) = right` along the last axis, in this many steps."""
    xp = _module(right)
    floor = xp.finfo(right.dtype).eps * _dot(right, precondition(right))

    def step(carry: tuple[Floats, ...]) -> tuple[Floats, ...]:
        x, left, direction, before = carry
        guess = precondition(left)
        size = _dot(left, guess)
        # Once only rounding is left, a further step could run off along a null direction.
        size = xp.where(size > floor, size, 0)
        direction = guess + ratio(size, before) * direction
        image = times(direction)
        length = ratio(size, _dot(direction, image))
        return x + length * direction, left - length * image, direction, size

    zero = xp.zeros_like(right)
    first: tuple[Floats, ...] = zero, right, zero, zero[..., :1]
    return _repeat(xp, steps, step, first)[0]


def ratio(top: Floats, bottom: Floats) -> Floats:
    """`top / bottom`, and 0 where `bottom` is 0."""
    xp = _module(bottom)
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def _aligned(
    loadings: list[Floats], tensor: Floats, levels: Sequence[ArrayLike | None]
) -> list[Floats]:
    """One power iteration towards the best rank-one approximation of each flattened `tensor`."""
    xp, loadings = _module(tensor), list(loadings)
    batch: tuple[int, ...] = tensor.shape[:2]
    one = xp.ones((*batch, 1), tensor.dtype)
    tensor = tensor.reshape(*batch, *(loading.shape[-1] for loading in loadings))
    for d, dim in enumerate(tensor.shape[2:]):
        fibres = xp.moveaxis(tensor, d + 2, 2).reshape(*batch, dim, -1)
        others = _pattern(one, loadings[:d] + loadings[d + 1 :])
        loadings[d] = _unit(xp.sum(fibres * others[:, :, None], axis=-1), levels[d])
    return loadings


def _pattern(one: Floats, loadings: Sequence[Floats]) -> Floats:
    """The flattened outer product of the loadings, for each member and start."""
    for loading in loadings:
        one = (one[..., None] * loading[..., None, :]).reshape(*one.shape[:2], -1)
    return one


def _regress(
    Z: Floats, target: Floats, loading: Floats, inverse: Floats, ridge: Floats | float
) -> Floats:
    """A better ridge regression of `target` on the rows of `Z` than any multiple of `loading`."""
    xp = _module(Z)

    def times(v: Floats) -> Floats:
        return xp.sum(Z * xp.sum(Z * v[..., None], axis=-2, keepdims=True), axis=-1) + ridge * v

    right, image = xp.sum(Z * target[..., None, :], axis=-1), times(loading)
    weight = ratio(_dot(right, loading), _dot(image, loading))
    return weight * loading + conjugate_gradients(
        times, right - weight * image, lambda v: xp.tensordot(v, inverse, 1), _SOLVER_STEPS
    )


def _inverse_gram(unfolded: Floats, ridge: Floats | float) -> Floats:
    """The inverse of a mode's Gram matrix, averaged over the loadings of the other modes."""
    xp = _module(unfolded)
    gram = xp.tensordot(unfolded, unfolded, ((0, 2), (0, 2))) / len(unfolded)
    guard = math.sqrt(xp.finfo(gram.dtype).eps) * xp.diag(gram)
    guarded = gram + xp.diag(xp.where(guard > 0, guard, 1) + ridge)
    solve = xp.linalg.solve if xp is np else linalg.solve_positive
    return xp.asarray(solve(guarded, xp.eye(len(gram), dtype=gram.dtype)))


def _unit(x: Floats, level: ArrayLike | None) -> Floats:
    xp = _module(x)
    if level is not None and isinstance(x, np.ndarray):
        x = np.where(np.argsort(np.argsort(-np.abs(x))) < level, x, 0)
    elif level is not None:
        x = truncate(x, level, axis=-1)
    square = _dot(x, x)
    return x / xp.sqrt(xp.where(square == 0, 1, square))


def _dot(a: Floats, b: Floats) -> Floats:
    return (a * b).sum(axis=-1, keepdims=True)


def _repeat(xp: ModuleType, count: int, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if xp is np:
        return functools.reduce(lambda carry, _: step(carry), range(count), carry)
    return jax.lax.fori_loop(0, count, lambda _, carry: step(carry), carry)


def _module(array: Array | np.ndarray) -> ModuleType:
    return jnp if isinstance(array, Array) else np
