"""The two quantities of a sample that the paper's proofs bound.

With `D` the error of the estimate, which has at most twice its rank, least squares gives
`mean_t |<D, X_t>|^2 <= 2 mean_t <D, E_t o X_t>`. So `|D|_F` is at most twice the deviation over the
smallest restricted eigenvalue. Both are extremes over CP tensors, which no algorithm is sure to
find: a search gives one side of each, and dropping the CP structure gives the other.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import Values, choose, draw
from cpjax.core.cp import CP, canonical, gram, khatri_rao, largest, norm, normalize, truncate
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import ModeLevels, Sparsity
from theory import _calls
from theory._calls import Numbers, check_count, check_finite, check_key, check_sparsity, evaluate
from theory._scores import mode_design, whitener

_NO_DERIVATIVE = "A search over CP tensors has no derivative: differentiate at its tensor."


class Bracket(NamedTuple):
    """Two numbers between which an extreme over CP tensors lies.

    Attributes:
        lower: It is at least this.
        upper: It is at most this.
        tensor: The best that the search found, of norm 1. It attains `lower` for a maximum, and
            `upper` for a minimum. That side is usually the nearer by far.
    """

    lower: Values
    upper: Values
    tensor: CP


class RestrictedEigenvalues(NamedTuple):
    """The extremes of `mean_t |<D, X_t>|^2` over CP tensors `D` of norm 1.

    Attributes:
        smallest: The search gives its `upper` side. The proofs need it above `kappa1 / 8`.
        largest: The search gives its `lower` side. The proofs have it below `3 kappa2`.
    """

    smallest: Bracket
    largest: Bracket


def restricted_eigenvalues(
    X: Numbers,
    rank: int,
    *,
    sparsity: Sparsity = None,
    starts: int = 8,
    sweeps: int = 20,
    key: Array | None = None,
) -> RestrictedEigenvalues:
    """The extreme eigenvalues of the predictors' second moments, along CP tensors alone.

    Each response's slice of a CP tensor is itself one, so the response does not matter, and the
    tensors here have the predictor's modes.

    Args:
        X: Shape `(T, q...)`. It is not centred here.
        rank: That of the tensors: twice the model's, in the proofs. Static under `jit`.
        sparsity: The most non-zero entries in a loading: one level, or one for each mode of `X_t`.
        starts: The number of random starts. Static under `jit`.
        sweeps: How often each start updates every mode. Static under `jit`.
        key: Their PRNG key; a fixed one by default.
    """
    X = _check_rows(X, "X", 2)
    levels, sizes = _check_search(X.shape[1:], rank, sparsity, starts, sweeps)
    _calls.check_dense_side(
        sizes["rank"] * max(X.shape[1:]), "One mode's eigenproblem", "use a lower rank"
    )
    return evaluate(_eigenvalues, X, levels, check_key(key), hurry=False, **sizes)


def deviation(
    X: Numbers,
    E: Numbers,
    rank: int,
    *,
    sparsity: Sparsity = None,
    starts: int = 8,
    sweeps: int = 20,
    key: Array | None = None,
) -> Bracket:
    """The maximum of `mean_t <D, E_t o X_t>` over CP tensors `D` of norm 1: noise that fits `X`.

    The search gives the `lower` side. `E` is the true noise, of shape `(T, p...)` or `(T,)`, and
    `sparsity` has the modes of a coefficient. The rest is as in `restricted_eigenvalues`.
    """
    X, E = _check_rows(X, "X", 2), _check_rows(E, "E", 1)
    if len(X) != len(E):
        raise ValueError(f"X has {len(X)} rows and E has {len(E)}: pass the same number.")
    levels, sizes = _check_search(E.shape[1:] + X.shape[1:], rank, sparsity, starts, sweeps)
    return evaluate(_deviation, X, E, levels, check_key(key), hurry=False, **sizes)


def _check_rows(rows: Numbers, name: str, axes: int) -> Values:
    rows = check_finite(rows, name)
    if rows.ndim < axes:
        raise ValueError(f"{name} has shape {rows.shape}: pass time first, and then its modes.")
    return rows


def _check_search(
    shape: tuple[int, ...], rank: int, sparsity: Sparsity, starts: int, sweeps: int
) -> tuple[ModeLevels, dict[str, int]]:
    given = {"rank": rank, "starts": starts, "sweeps": sweeps}
    sizes = {name: check_count(value, name, 1) for name, value in given.items()}
    levels = check_sparsity(sparsity, CP(None, tuple(np.ones((dim, 1)) for dim in shape)))
    if all(level is None for level in levels):
        # No tensor of this shape has a higher rank.
        sizes["rank"] = min(sizes["rank"], math.prod(shape) // max(shape))
    return levels, sizes


@functools.partial(jax.jit, static_argnames=("rank", "starts", "sweeps"))
@full_precision
def _eigenvalues(
    X: Array, levels: ModeLevels, key: Array, rank: int, starts: int, sweeps: int
) -> RestrictedEigenvalues:
    X = refuse_derivative(X, _NO_DERIVATIVE) / math.sqrt(len(X))
    flat = X.reshape(len(X), -1)

    def search(sign: Array) -> tuple[Array, CP]:
        def update(factors: Sequence[Array], mode: int) -> Array:
            dim, design = len(factors[mode]), mode_design(X, factors, mode).reshape(len(X), -1)
            moments = design.T @ design
            metric = jnp.kron(_gram_without(factors, mode), jnp.eye(dim, dtype=X.dtype))
            found = _leading(sign * moments, metric)[1]
            if (level := levels[mode]) is not None:
                # The better of the present support and that of the dense solution.
                both = jnp.stack([factors[mode].T, found.reshape(rank, dim)])
                kept = largest(both, level, axis=2).reshape(2, -1).astype(X.dtype)
                masked = metric[None] * kept[:, None] * kept[..., None]
                values, vectors = jax.vmap(_leading, (None, 0))(sign * moments, masked)
                found = (kept * vectors)[jnp.argmax(values)]
            return found.reshape(rank, dim).T

        def value(tensor: CP) -> Array:
            return sign * jnp.sum((flat @ (khatri_rao(tensor.factors) @ tensor.weights)) ** 2)

        return _search(update, value, key, X.shape[1:], rank, starts, sweeps, X.dtype)

    values, tensors = jax.vmap(search)(jnp.array([-1, 1], X.dtype))
    low, high = (jax.tree.map(lambda part, side=side: part[side], tensors) for side in (0, 1))
    free = linalg.eigvalsh(flat @ flat.T if len(flat) < flat.shape[1] else flat.T @ flat)
    floor = jnp.clip(free[0], 0, -values[0]) * int(len(flat) >= flat.shape[1])
    return RestrictedEigenvalues(
        Bracket(floor, -values[0], low), Bracket(values[1], jnp.maximum(free[-1], values[1]), high)
    )


@functools.partial(jax.jit, static_argnames=("rank", "starts", "sweeps"))
@full_precision
def _deviation(
    X: Array, E: Array, levels: ModeLevels, key: Array, rank: int, starts: int, sweeps: int
) -> Bracket:
    (X, E), order = refuse_derivative((X / len(X), E), _NO_DERIVATIVE), E.ndim - 1

    def series(rows: Array, factors: Sequence[Array]) -> Array:
        return rows.reshape(len(rows), -1) @ khatri_rao([jnp.ones((1, rank), X.dtype), *factors])

    def update(factors: Sequence[Array], mode: int) -> Array:
        """A step of alternating least squares towards `mean_t E_t o X_t`, which is not formed."""
        response, predictor = factors[:order], factors[order:]
        if mode < order:
            design, other = mode_design(E, response, mode), series(X, predictor)
        else:
            design, other = mode_design(X, predictor, mode - order), series(E, response)
        whiten = whitener(_gram_without(factors, mode))
        found = jnp.einsum("tri,tr->ir", design, other) @ whiten @ whiten.T
        return found if (level := levels[mode]) is None else truncate(found, level)

    def value(tensor: CP) -> Array:
        products = series(E, tensor.factors[:order]) * series(X, tensor.factors[order:])
        return jnp.sum(products @ tensor.weights)

    shape = E.shape[1:] + X.shape[1:]
    found, tensor = _search(update, value, key, shape, rank, starts, sweeps, X.dtype)
    # As a matrix, the tensor has no more than its CP rank.
    left, right = (linalg.qr_r(rows.reshape(len(rows), -1).T) for rows in (E, X))
    squares = linalg.eigvalsh((cross := left @ right.T) @ cross.T)[-rank:]
    return Bracket(found, jnp.maximum(jnp.sqrt(jnp.abs(squares).sum()), found), tensor)


def _search(
    update: Callable[[Sequence[Array], int], Array],
    value: Callable[[CP], Array],
    key: Array,
    shape: tuple[int, ...],
    rank: int,
    starts: int,
    sweeps: int,
    dtype: np.dtype,
) -> tuple[Array, CP]:
    """The greatest value, and its tensor, that updating one mode at a time reaches."""
    State = tuple[list[Array], tuple[Array, CP]]

    def sweep(_: Array, state: State) -> State:
        factors, best = state
        for mode in range(len(shape)):
            # A loading that vanishes keeps its direction, and can come back.
            factors[mode], weights = normalize(update(factors, mode), factors[mode])
        size = norm(CP(weights, tuple(factors)))
        tensor = CP(weights / size, tuple(factors))
        found = value(tensor)
        return factors, choose(found > best[0], (found, tensor), best)

    def run(start: Array) -> tuple[Array, CP]:
        factors = [normalize(part)[0] for part in jnp.split(start, np.cumsum(shape)[:-1])]
        nothing = jnp.array(-jnp.inf, dtype), CP(jnp.zeros(rank, dtype), tuple(factors))
        return jax.lax.fori_loop(0, sweeps, sweep, (factors, nothing))[1]

    found = jax.vmap(run)(draw(jax.random.normal, key, (starts, sum(shape), rank)).astype(dtype))
    best, tensor = jax.tree.map(lambda part: part[jnp.argmax(found[0])], found)
    # Only data of zeros leave every update without a direction.
    return jnp.where(best == -jnp.inf, 0, best), canonical(tensor)


def _gram_without(factors: Sequence[Array], mode: int) -> Array:
    return gram([jnp.ones_like(factors[0][:1]), *factors[:mode], *factors[mode + 1 :]])


def _leading(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """The greatest `u' matrix u / u' metric u`, and its `u`."""
    whiten = whitener(metric)
    white = whiten.T @ matrix @ whiten
    # The directions that the metric lacks must not come first.
    unused = jnp.where(jnp.any(whiten != 0, axis=0), 0, 2 * jnp.linalg.norm(white))
    values, vectors = linalg.eigh(white - jnp.diag(unused))
    return values[-1], whiten @ vectors[:, -1]
