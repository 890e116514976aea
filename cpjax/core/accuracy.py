"""How accurate an estimate's components are: by their standard errors, or against a known truth."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core import sandwich
from cpjax.core.cp import CP, gram, match_components, normalize, unit_loadings
from cpjax.core.meshes import within_shards
from cpjax.core.model import predict
from cpjax.core.precision import floats, full_precision
from cpjax.core.rank_one import Floats
from cpjax.core.regression_data import centred, check_shapes
from cpjax.core.sparsity import Sparsity, sparsity_levels


class StandardErrors(NamedTuple):
    """The first-order standard errors of an estimate.

    Attributes:
        weights: Shaped like `coef.weights`.
        factors: Those of the unit loadings, shaped like `coef.factors`.
        bias: How far each weight is too large on average, since errors in its loadings lengthen a
            component. Centre a weight's interval on `coef.weights - bias`.
    """

    weights: Array
    factors: tuple[Array, ...]
    bias: Array


class Recovery(NamedTuple):
    """How well each of the `R` true components of `N` modes is matched by an estimate's.

    A true component that has no partner is compared with zero.

    Attributes:
        congruence: `(R,)`: the cosine between the two components, without their weights.
        weight_errors: `(R,)`: the estimated weight less the true one.
        loading_errors: `(N, R)`: the distance between the unit loadings, whatever their signs.
        true_positives: The share of the non-zero true loadings that are estimated as non-zero.
        false_positives: The share of the zero ones that are. It is 0 if there are none.
        exact_support: Whether every entry is rightly zero or non-zero, and no component is spare.
    """

    congruence: Array
    weight_errors: Array
    loading_errors: Array
    true_positives: Array
    false_positives: Array
    exact_support: Array


@functools.partial(jax.jit, static_argnames="robust")
@within_shards
@full_precision
def standard_errors(
    coef: CP,
    X: Array,
    Y: Array,
    *,
    sparsity: Sparsity = None,
    ridge: ArrayLike = 0.0,
    intercept: ArrayLike = True,
    robust: bool = False,
) -> StandardErrors:
    """The standard errors of least squares at `coef`, which may be any estimate from these data.

    The noise may be correlated across series in any way, but not over time. The errors take the
    rank and any support as given, and mean nothing for a component that is only noise: see
    `rank_test`. They are NaN if the components are not identified, as those of a dense matrix of
    rank 2 are not, and for a component of weight 0.

    Args:
        coef: The estimate.
        X: Shape `(T, q...)`. For an autoregression, pass `*lagged(Y, lags)`.
        Y: Shape `(T, p...)` or `(T,)`.
        sparsity: The levels that `coef` was fitted with. Errors are 0 outside its support.
        ridge: The ridge that it was fitted with. The errors leave out the ridge's bias.
        intercept: Whether the model has one.
        robust: Whether to allow the noise's covariance to change over time (White's estimator).
    """
    check_shapes(coef, X, Y)
    coef, X, Y = floats((coef, X, Y))
    coef, X, Y = unit_loadings(coef), centred(X, intercept), centred(Y, intercept)
    rows = len(X) - jnp.asarray(intercept).astype(X.dtype)
    ridge = jnp.asarray(ridge).astype(X.dtype)
    blocks = covariance_blocks(coef, X, Y - predict(coef, X), rows, sparsity, ridge, robust)[0]
    variances = jnp.einsum("rii->ir", blocks)
    # The root has no derivative at the zeros outside a support.
    errors = jnp.where(variances <= 0, 0, jnp.sqrt(jnp.where(variances <= 0, 1, variances)))
    unknown = (coef.weights == 0) | _can_rotate(coef, sparsity)
    weights, *factors = jnp.split(
        jnp.where(unknown[None], jnp.nan, errors), np.cumsum([1, *coef.shape[:-1]])
    )
    bias = jnp.where(unknown, jnp.nan, weight_bias(coef.weights, blocks))
    return StandardErrors(weights[0], tuple(factors), bias)


@full_precision
def recovery(coef: CP, truth: CP) -> Recovery:
    """Match the components of an estimate of any rank to the true ones, and compare them."""
    coef, truth = (_signless(part) for part in floats((coef, truth)))
    matched = match_components(coef, truth)
    spare = jnp.any(matched.weights[truth.rank :] != 0)
    matched = jax.tree.map(lambda part: part[..., : truth.rank], matched)
    pairs = list(zip(matched.factors, truth.factors, strict=True))
    distances = [jnp.minimum(normalize(a - b)[1], normalize(a + b)[1]) for a, b in pairs]
    found, real = (jnp.vstack(part.factors) != 0 for part in (matched, truth))

    def share(among: Array) -> Array:
        hits, count = (jnp.sum(x, dtype=truth.weights.dtype) for x in (found & among, among))
        return hits / jnp.maximum(count, 1)

    return Recovery(
        jnp.diag(gram(matched.factors, truth.factors)),
        matched.weights - truth.weights,
        jnp.stack(distances),
        share(real),
        share(~real),
        jnp.all(found == real) & ~spare,
    )


@functools.partial(jax.jit, static_argnames="robust")
@full_precision
def covariance_blocks(
    coef: CP, X: Array, residuals: Array, rows: Array, levels: Sparsity, ridge: Array, robust: bool
) -> tuple[Array, Array, Array]:
    """For each component, the covariance of its weight and its loadings, in that order.

    `X` is centred, and `rows` counts its degrees of freedom, so rows of zeros change nothing.

    Returns:
        The covariances, and the two flags of `sandwich.Sandwich`.
    """
    order, rank, off = residuals.ndim - 1, coef.rank, coef.weights == 0
    factors = tuple(normalize(factor, np.eye(len(factor), 1))[0] for factor in coef.factors)
    coef = CP(jnp.where(off, 1, coef.weights), factors)
    free = [jnp.where(off[:, None, None], 0, p) for p in sandwich.projectors(coef, levels)]
    response = sandwich.response_tangents(coef, free, order)
    scores = sandwich.contract(X, sandwich.tangents(coef.factors[order:], free[order:]))
    # A component that is off is seen in one further row of its own, and so touches no other.
    scores = jnp.where(off[None, :, None], 0, scores.reshape(len(X), rank, -1))
    further = jnp.zeros((rank, *scores.shape[1:]), X.dtype)
    further = further.at[..., 0].set(jnp.diag(off.astype(X.dtype)))
    scores = jnp.concatenate([scores, further]).reshape(len(X) + rank, -1)
    parts = sandwich.sandwich(scores, gram(response), free[order:], ridge)
    parts = parts._replace(scores=parts.scores[: len(X)])

    # Along its own response pattern, a component's residuals lose a degree of freedom for each
    # predictor parameter. Across that pattern they lose only one, to the factor series.
    own, spent = sandwich.leverages(parts, free[order:], ridge)
    noise = sandwich.contract(residuals if order else residuals[:, None], response)
    lost = jnp.broadcast_to(own[:, None], (rank, noise.shape[1] // rank))
    noise /= jnp.sqrt(rows - lost.at[:, 0].set(spent)).reshape(1, -1)
    if robust:
        meat = rows * sandwich.robust_meat(parts, noise)
    else:
        meat = sandwich.meat(parts, noise.T @ noise)

    width = 1 + sum(coef.shape)
    blocks = jnp.einsum("rirj->rij", sandwich.covariance(parts, meat).reshape([rank, width] * 2))
    # The sandwich's coordinates are the weight times a loading's change.
    units = jnp.where(np.arange(width)[None] > 0, 1 / coef.weights[:, None], 1)
    return blocks * units[:, :, None] * units[:, None], parts.informative, parts.distinct


def weight_bias(weights: Floats, blocks: Floats) -> Floats:
    """The upward bias of the weights, from the result of `covariance_blocks`."""
    return weights * blocks[:, 1:, 1:].trace(axis1=1, axis2=2) / 2


def _can_rotate(coef: CP, sparsity: Sparsity) -> Array:
    """Whether the coefficient is a dense matrix of several components."""
    rotates = (jnp.sum(coef.weights != 0) > 1) & (sum(dim > 1 for dim in coef.shape) <= 2)
    for level, dim in zip(sparsity_levels(sparsity, len(coef.shape)), coef.shape, strict=True):
        rotates &= level is None or level >= dim
    return rotates


def _signless(coef: CP) -> CP:
    """The same tensor with unit loadings and no negative weight. Those of weight 0 become 0."""
    weights, (first, *others) = unit_loadings(coef)
    signs = jnp.sign(weights)[None]
    return CP(jnp.abs(weights), (first * signs, *(factor * signs**2 for factor in others)))
