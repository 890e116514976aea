"""How an estimate of all terms moves with each row's noise, to first order.

The estimate solves `J'W e = penalty`, so row `t` moves it by `H^-1 J_t'W_t e_t`, where
`H = J'WJ + penalty`. Coefficients are *shared* by the series (the CP term, the pooled own lags,
mode terms, the direct term) or *local* to one (regressors, own lags less the pooled ones). The
local ones are many, and are eliminated series by series, so `H` has only the shared ones' side.
`J` is never formed: it is the derivative of `Terms.apply`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from cpjax.core import CP, linalg
from cpjax.core.arrays import Values, flatten, mode_product
from cpjax.core.precision import full_precision
from cpjax.core.terms import Direct, ModeLags, OwnLags, Terms

# For the local coefficients under correlated noise, which take about ten steps.
_TOLERANCE, _MOST_STEPS = 1e-9, 200


class Shared(NamedTuple):
    """A change in the shared coefficients, with `None` for an absent term.

    Attributes:
        cp: `(R, 1 + sum of dims)`, in the coordinates of `core.sandwich`.
        pooled: `(L,)`, added to the own lags of every series.
        modes: Like `ModeLags.matrices`.
        direct: Like `Direct.coef`.
    """

    cp: Values | None
    pooled: Values | None
    modes: tuple[Values, ...] | None
    direct: Values | None


class LinearModel(NamedTuple):
    """A fit and the weights of its squared errors, `W_t = roots_t * precision * roots_t`.

    Attributes:
        terms: The estimate.
        X: The predictors, `(n, q...)`.
        columns: The regressors, `(n, k)`.
        past: Each series' own lags, `(n, p_y, L)`, where `L` may be 0.
        own_ridge: The penalty on the local own lags, `(p_y,)`.
        residuals: Shape `(n, p...)`.
        roots: The root of each cell's weight, `(n, p...)`, and 0 in gaps.
        correlations: One matrix per mode, whose inverses make the precision, or none.
    """

    terms: Terms
    X: Values
    columns: Values
    past: Values
    own_ridge: Values
    residuals: Values
    roots: Values
    correlations: tuple[Values, ...]


class Sensitivity(NamedTuple):
    """What `G` shared coefficients do, once the local ones have made room for them.

    Attributes:
        hessian: `(G, G)`, without the penalties on the shared coefficients.
        scores: `(G, n)`: each row's `J_t'W_t e_t`.
        sizes: `(G,)`: the diagonal of `hessian` before the local ones made room.
        room: `(G, p_y, k + L)`: how far the local coefficients fall for a unit rise in each.
        local: `(n, p_y, k + L)`: how each row moves the local ones while the shared stay.
    """

    hessian: Values
    scores: Values
    sizes: Values
    room: Values | None
    local: Values | None


@full_precision
def sensitivity(setting: LinearModel, blank: Shared, free: Array, local: bool) -> Sensitivity:
    """The sensitivity to the entries `free` of the flattened `blank`; with `local`, all of it."""
    zeros, unravel = ravel_pytree(blank)
    precisions = [
        linalg.solve(jnp.asarray(m), jnp.eye(len(m), dtype=m.dtype)) for m in setting.correlations
    ]

    def predictions(change: Array) -> Array:
        moved = _moved(setting.terms, unravel(zeros.at[free].set(change)))
        return moved.apply(jnp.asarray(setting.X))

    def weigh(E: Values) -> Array:
        return _across(precisions, setting.roots * E) * setting.roots

    still = jnp.zeros(len(free), zeros.dtype)
    push = jax.linearize(predictions, still)[1]
    pull, solve = jax.linear_transpose(push, still), _local_solver(setting, weigh)
    pulled = weigh(setting.residuals)

    def column(index: Array) -> tuple[Array, Array, Array, Array | None]:
        effect = push(still.at[index].set(1))
        weighed = weigh(effect)
        room = solve(_gather(setting, weighed))
        left = effect - _scatter(setting, room)
        scores = jnp.sum(flatten(left * pulled), axis=1)
        return pull(weigh(left))[0], scores, jnp.sum(effect * weighed), room if local else None

    def row(parts: tuple[Array, Array, Array]) -> Array:
        columns, past, errors = parts
        return solve(jnp.hstack([jnp.outer(errors, columns), past * errors[:, None]]))

    rows = setting.columns, setting.past, flatten(pulled)
    hessian, scores, sizes, room = jax.lax.map(column, jnp.arange(len(free)))
    return Sensitivity(hessian, scores, sizes, room, jax.lax.map(row, rows) if local else None)


def _moved(terms: Terms, change: Shared) -> Terms:
    cp, own, modes, direct = terms.cp, terms.own, terms.modes, terms.direct
    if cp is not None and change.cp is not None:
        weights, *steps = jnp.split(change.cp.T, np.cumsum([1, *cp.shape[:-1]]))
        units = jnp.where(cp.weights != 0, cp.weights, 1)[None]
        factors = (factor + step / units for factor, step in zip(cp.factors, steps, strict=True))
        cp = CP(cp.weights + weights[0], tuple(factors))
    if own is not None and change.pooled is not None:
        own = OwnLags(own.coef + jnp.expand_dims(change.pooled, range(1, own.coef.ndim)))
    if modes is not None:
        modes = ModeLags(jax.tree.map(jnp.add, modes.matrices, change.modes))
    if direct is not None and change.direct is not None:
        direct = Direct(direct.coef + change.direct)
    return Terms(cp, None, own, modes, direct, terms.active)


def _local_solver(
    setting: LinearModel, weigh: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """The inverse of the local block of `H`, on arrays `(p_y, k + L)`."""
    columns, past, shares = setting.columns, setting.past, flatten(setting.roots) ** 2
    k, lags = columns.shape[1], past.shape[2]
    ridge = jnp.pad(jnp.tile(setting.own_ridge[:, None], (1, lags)), [(0, 0), (k, 0)])

    def inverse_gram(series: tuple[Array, Array, Array]) -> Array:
        share, own, penalty = series
        design = jnp.hstack([columns, own])
        gram = design.T @ (design * share[:, None]) + jnp.diag(penalty)
        sizes = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
        units = jnp.outer(sizes, sizes)
        return linalg.pinv(gram / units, rtol=jnp.finfo(gram.dtype).eps ** 0.75) / units

    inverses = jax.lax.map(inverse_gram, (shares.T, past.swapaxes(0, 1), ridge))

    def apart(right: Array) -> Array:
        return jnp.einsum("cij,cj->ci", inverses, right)

    if not setting.correlations:
        return apart

    def block(weigh: Callable[[Array], Array], local: Array) -> Array:
        return _gather(setting, weigh(_scatter(setting, local))) + ridge * local

    def spread(E: Array) -> Array:
        return cast(Array, setting.roots * _across(setting.correlations, setting.roots * E))

    # The covariance of the series' separate fits is the exact inverse if they share regressors.
    def guess(right: Array) -> Array:
        return apart(block(spread, apart(right)))

    return lambda right: jax.scipy.sparse.linalg.cg(
        lambda local: block(weigh, local), right, tol=_TOLERANCE, maxiter=_MOST_STEPS, M=guess
    )[0]


def _scatter(setting: LinearModel, local: Array) -> Array:
    """What these local coefficients predict."""
    k = setting.columns.shape[1]
    own = jnp.sum(setting.past * local[None, :, k:], axis=2)
    return (setting.columns @ local[:, :k].T + own).reshape(setting.roots.shape)


def _gather(setting: LinearModel, E: Array) -> Array:
    """The transpose of `_scatter`."""
    own = jnp.sum(setting.past * flatten(E)[:, :, None], axis=0)
    return jnp.hstack([flatten(E).T @ setting.columns, own])


def _across(matrices: Sequence[Values], E: Values) -> Array:
    for mode, matrix in enumerate(matrices):
        E = mode_product(E, matrix, mode)
    return jnp.asarray(E)
