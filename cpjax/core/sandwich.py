"""The first-order covariance `H^-1 S H^-1` of a CP estimate, for theory and standard errors.

Each component has `1 + sum of dims` coordinates: the change in its weight, then, mode by mode,
the weight times the change in its loading. A projector per loading fixes the gauge: it keeps the
changes that are orthogonal to the loading and inside its support.

A column of the Jacobian is a rank-one tensor, a response tangent times a predictor tangent, so
`H` and `S` are entrywise products of small Gram matrices. Predictors can be too ill-conditioned
to square, so they enter as *scores*, a square root of their Gram matrix, and each component is
whitened by a QR decomposition first. `H` then has identity blocks on its diagonal, and is only
as ill-conditioned as the components are hard to tell apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from cpjax.core import linalg
from cpjax.core.cp import CP, khatri_rao, largest, orthonormal
from cpjax.core.precision import full_precision
from cpjax.core.sparsity import Sparsity, sparsity_levels

MAX_COORDINATES = 6000
"""The host-side limit on `coordinates(coef)`: about six square matrices of that side are held."""


class Sandwich(NamedTuple):
    """What `covariance` needs, with `P` coordinates in all.

    Attributes:
        scores: The whitened predictor scores, `(rows, R, 1 + sum of predictor dims)`.
        inverse: The inverse of the whitened `H`, `(P, P)`.
        unwhiten: Each component's map back to its own coordinates, `(R, P / R, P / R)`.
        informative: Whether the predictors vary in every direction that a component needs.
        distinct: Whether no change in one component can be undone by the others.
    """

    scores: Array
    inverse: Array
    unwhiten: Array
    informative: Array
    distinct: Array


def coordinates(coef: CP) -> int:
    """The side of the sandwich's matrices."""
    return coef.rank * (1 + sum(coef.shape))


def is_matrix(coef: CP) -> bool:
    """Whether just two modes have a size above 1, so that dense components can be rotated."""
    return sum(dim > 1 for dim in coef.shape) == 2


@full_precision
def projectors(coef: CP, sparsity: Sparsity = None) -> list[Array]:
    """Per mode, `(R, dim, dim)` projectors onto the free changes of each unit loading."""
    levels = sparsity_levels(sparsity, len(coef.factors))
    supports = [
        jnp.ones(factor.shape, bool) if level is None else largest(factor, level)
        for factor, level in zip(coef.factors, levels, strict=True)
    ]
    found = []
    for factor, support in zip(coef.factors, supports, strict=True):
        kept = jnp.where(support, factor, 0).T
        along = kept[:, :, None] * kept[:, None] / jnp.sum(kept**2, axis=1)[:, None, None]
        found.append(jax.vmap(jnp.diag)(support.T.astype(factor.dtype)) - along)
    if is_matrix(coef):
        # Fix the rotation too: one mode's loadings may only leave their common span.
        mode = next(mode for mode, dim in enumerate(coef.shape) if dim > 1)
        span = orthonormal(coef.factors[mode])
        outside = jnp.eye(len(span), dtype=span.dtype) - span @ span.T
        found[mode] = jnp.where(jnp.all(jnp.vstack(supports)), outside[None], found[mode])
    return found


def tangents(factors: Sequence[Array], projectors: Sequence[Array]) -> list[Array]:
    """The factors of the Jacobian of these modes, with `R * (1 + sum of dims)` columns each."""
    width, start, found = 1 + sum(len(factor) for factor in factors), 1, []
    for factor, projector in zip(factors, projectors, strict=True):
        columns = jnp.broadcast_to(factor[:, :, None], (*factor.shape, width))
        columns = columns.at[:, :, start : start + len(factor)].set(projector.swapaxes(0, 1))
        found.append(columns.reshape(len(factor), -1))
        start += len(factor)
    return found


def response_tangents(coef: CP, projectors: Sequence[Array], order: int) -> list[Array]:
    """The `tangents` of the first `order` modes. A scalar response counts as one of size 1."""
    return tangents(coef.factors[:order], projectors[:order]) or [jnp.ones_like(coef.weights)[None]]


@full_precision
def contract(data: Array, factors: Sequence[Array]) -> Array:
    """`data.reshape(rows, -1) @ khatri_rao(factors)`, one slice of the first mode at a time."""
    if len(factors) == 1:
        return data @ factors[0]
    rest = khatri_rao(factors[1:])

    def add(total: Array, piece: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (piece[0].reshape(len(data), -1) @ rest) * piece[1][None], None

    zero = jnp.zeros((len(data), rest.shape[1]), rest.dtype)
    return jax.lax.scan(add, zero, (data.swapaxes(0, 1), factors[0]))[0]


@full_precision
def sandwich(
    scores: Array,
    response_gram: Array,
    projectors: Sequence[Array],
    ridge: Array | float = 0.0,
    weighted_gram: Array | None = None,
) -> Sandwich:
    """Invert `H`, the Gauss-Newton Hessian of the objective.

    Args:
        scores: Any matrix whose Gram matrix is the summed outer product of the predictors
            contracted with their `tangents`.
        response_gram: The Gram matrix of the response `tangents`.
        projectors: Those of the predictor modes.
        ridge: The penalty on the squared weights, or on each of them.
        weighted_gram: For weighted least squares, the Gram matrix of the response `tangents` in
            the metric of the weights. Scale those to a smallest eigenvalue of about 1.
    """
    rank, dtype = len(projectors[0]), scores.dtype
    eps, extra = jnp.finfo(dtype).eps, len(response_gram) // rank - 1
    # The ridge's root has no derivative at 0, so the whitening holds it fixed.
    moving = jnp.asarray(ridge, dtype) if isinstance(ridge, Array) else None
    ridge = jnp.broadcast_to(jax.lax.stop_gradient(jnp.asarray(ridge, dtype)), (rank,))

    def whiten(scores: Array, ridge: Array, *projectors: Array) -> tuple[Array, Array, Array]:
        free = block_diag(jnp.ones((1, 1), dtype), *projectors)
        eye = jnp.eye(len(free), dtype=dtype)
        size = jnp.sqrt(jnp.sum(scores**2) / len(free) + ridge)
        padded = jnp.vstack([scores, jnp.sqrt(ridge) * free + size * (eye - free)])
        inverse = linalg.solve_triangular(linalg.qr_r(padded), eye)
        # Response coordinates see the predictors only through the factor series, column 0.
        shared = inverse[0, 0] * jnp.eye(1 + extra, dtype=dtype)
        link = jnp.pad(inverse[:1, 1:], [(0, extra), (0, 0)])
        below = jnp.pad(inverse[1:, 1:], [(0, 0), (1 + extra, 0)])
        informative = jnp.max(jnp.abs(inverse)) * size < eps**-0.85
        return scores @ inverse, jnp.vstack([jnp.hstack([shared, link]), below]), informative

    white, unwhiten, informative = jax.vmap(whiten, (1, 0, *[0] * len(projectors)), (1, 0, 0))(
        scores.reshape(len(scores), rank, -1), ridge, *projectors
    )
    hessian = _product(response_gram, white)
    component = np.arange(len(hessian)) // (len(hessian) // rank)
    eye = jnp.eye(len(hessian), dtype=dtype)
    hessian = jnp.where(jnp.equal(component[:, None], component[None]), eye, hessian)
    if moving is not None:
        hessian += (moving - ridge)[component, None] * _penalty(response_gram, projectors, unwhiten)
    if weighted_gram is not None:
        hessian += _product(weighted_gram - response_gram, white)
    half = linalg.solve_triangular(linalg.cholesky(hessian), eye, lower=True)
    inverse = half.T @ half
    distinct = jnp.max(jnp.diag(inverse)) < eps**-0.7
    return Sandwich(white, inverse, unwhiten, jnp.all(informative), distinct)


@full_precision
def shrinkage(parts: Sandwich, weights: Array) -> Array:
    """The whitened bias of a ridge estimate, per unit of ridge."""
    return -parts.inverse @ (weights[:, None] * parts.unwhiten[:, 0]).ravel()


@full_precision
def unwhitened(parts: Sandwich, white: Array) -> Array:
    """A whitened vector, or each column of a matrix, in the coordinates themselves."""
    return (parts.unwhiten @ white.reshape(*parts.unwhiten.shape[:2], -1)).reshape(white.shape)


@full_precision
def leverages(parts: Sandwich, projectors: Sequence[Array], ridge: Array) -> tuple[Array, Array]:
    """The rows that each component spends on its weight, and on all its predictor parameters."""
    squares, width = jnp.sum(parts.scores**2, axis=0), parts.scores.shape[-1]
    # The whitening holds the ridge fixed, so this term of value 0 supplies the derivative in it.
    change = ridge - jax.lax.stop_gradient(ridge)
    columns = np.r_[0, parts.unwhiten.shape[1] + np.arange(1 - width, 0)]
    root = parts.unwhiten[:, columns][:, :, columns]
    free = jax.vmap(block_diag)(jnp.ones_like(root[:, :1, :1]), *projectors)
    penalised = jnp.sum((free @ root @ parts.scores.transpose(1, 2, 0)) ** 2, axis=(1, 2))
    own = squares[:, 0] * (1 - change * root[:, 0, 0] ** 2)
    return own, jnp.sum(squares, axis=1) - change * penalised


def meat(parts: Sandwich, noise_gram: Array) -> Array:
    """The whitened `S`, from the Gram matrix of the response tangents in the noise's metric."""
    return _product(noise_gram, parts.scores)


@full_precision
def robust_meat(parts: Sandwich, residual_scores: Array) -> Array:
    """White's `S`, from the residuals contracted with the response tangents, row by row."""
    rows, rank, _ = parts.scores.shape
    response = residual_scores.reshape(rows, rank, -1)
    gradients = jnp.concatenate(
        [response * parts.scores[..., :1], response[..., :1] * parts.scores[..., 1:]], axis=-1
    ).reshape(rows, -1)
    return gradients.T @ gradients


@full_precision
def covariance(parts: Sandwich, meat: Array | None) -> Array:
    """The `(P, P)` covariance of the coordinates. NaN if the model is not identified.

    A `meat` of `None` stands for `S = H`: white noise of variance 1, and no ridge. That is
    quicker, and leaves arbitrary variance in the directions that the projectors remove.
    """
    bread = unwhitened(parts, parts.inverse)
    found = unwhitened(parts, bread.T) if meat is None else bread @ meat @ bread.T
    return jnp.where(parts.informative & parts.distinct, found, jnp.nan)


def _penalty(response_gram: Array, projectors: Sequence[Array], unwhiten: Array) -> Array:
    """What a unit of ridge adds to the whitened `H`: each component's own squared change."""
    rank = len(unwhiten)
    response = jnp.einsum(
        "rirj->rij", response_gram.reshape([rank, len(response_gram) // rank] * 2)
    )
    blocks = unwhiten.mT @ jax.vmap(block_diag)(response, *projectors) @ unwhiten
    spread = jnp.einsum("rij,rs->risj", blocks, jnp.eye(rank, dtype=blocks.dtype))
    return spread.reshape(rank * blocks.shape[1], -1)


@full_precision
def _product(response_gram: Array, scores: Array) -> Array:
    """The Gram matrix of the Jacobian, from those of its response and its predictor halves."""
    rows, rank, width = scores.shape
    extra, flat = len(response_gram) // rank - 1, scores.reshape(rows, -1)
    first = np.arange(rank)[:, None]
    response = (first * (1 + extra) + np.r_[: 1 + extra, np.zeros(width - 1, int)]).ravel()
    predictor = (first * width + np.r_[np.zeros(1 + extra, int), 1:width]).ravel()
    return response_gram[response][:, response] * (flat.T @ flat)[predictor][:, predictor]
