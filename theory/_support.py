"""What a sparse fit loses by having to find its support.

In a short sample a small entry of a loading can lose its place to one that is noise. Each entry's
estimate is taken to be Gaussian and independent of the others, with the variance that it would have
if it were in the support. The entries that lower the loss the most are kept.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from cpjax.core import sandwich
from cpjax.core.arrays import draw
from cpjax.core.cp import CP, largest
from cpjax.core.sparsity import ModeLevels

_DRAWS = 16
"""Draws of the estimates for each sample of predictors, beside which they cost nothing."""


def everywhere(coef: CP) -> list[Array]:
    """In place of projectors, identities: the tangents are then the loadings' own entries."""
    return [
        jnp.tile(jnp.eye(dim, dtype=coef.weights.dtype), (coef.rank, 1, 1)) for dim in coef.shape
    ]


class Support:
    """The choice of support at one true coefficient, whose loadings have unit length.

    Args:
        coef: That coefficient.
        levels: The estimator's, one per mode.
        projectors: Those of the predictor modes.
        weights: The weight in the loss of each response tangent of `everywhere`.
        noise: The variance of the noise along each, per unit of that weight.
    """

    def __init__(
        self,
        coef: CP,
        levels: ModeLevels,
        projectors: Sequence[Array],
        weights: Array,
        noise: Array,
    ) -> None:
        self._coef, self._levels, dtype = coef, levels, coef.weights.dtype
        self._weights, self._noise = weights.reshape(coef.rank, -1), noise.reshape(coef.rank, -1)
        self._free = jax.vmap(lambda *each: block_diag(jnp.ones((1, 1), dtype), *each))(*projectors)
        self._entries = jnp.vstack(coef.factors).T
        self._support = self._kept(self._entries)

    def restrict(self, scores: Array) -> Array:
        """Scores along the tangents on the support, from those along all."""
        by_component = scores.reshape(len(scores), self._coef.rank, -1)
        return jnp.einsum("nri,rij->nrj", by_component, self._free).reshape(scores.shape)

    def excess(
        self, key: Array, scores: Array, parts: sandwich.Sandwich, ridge: Array
    ) -> tuple[Array, Array]:
        """What the choice adds to each entry's squared error, and its summed squared regressor."""
        penalised = self._information(scores, parts, ridge)
        moments = jnp.maximum(penalised - ridge, jnp.finfo(scores.dtype).eps * penalised)
        weights, noise = (self._by_entry(x) for x in (self._weights, self._noise))
        truth = (self._coef.weights[:, None] * self._entries)[None]
        shocks = draw(jax.random.normal, key, (_DRAWS, *truth.shape[1:])).astype(scores.dtype)
        estimates = truth + shocks * jnp.sqrt(noise / (weights * moments))[None]
        estimates *= (moments / penalised)[None]
        # A predictor that never varies is never chosen.
        estimates = jnp.where(penalised[None] > 0, estimates, 0)
        kept = self._kept(estimates * jnp.sqrt(weights * penalised)[None])
        chosen, known = (jnp.where(x, estimates, 0) - truth for x in (kept, self._support[None]))
        return jnp.mean(chosen**2 - known**2, axis=0), moments

    def _information(self, scores: Array, parts: sandwich.Sandwich, ridge: Array) -> Array:
        """The ridge plus each entry's summed squared regressor, net of its component's others."""
        scores = scores.reshape(parts.scores.shape)
        first = self._weights.shape[1] - 1
        explained = jnp.einsum("nri,nrj->rij", parts.scores, scores)
        rest = scores - jnp.einsum("nri,rij->nrj", parts.scores, explained)
        outside = jnp.sum(rest[..., 1:] ** 2, axis=0) + ridge
        # An entry in the support moves with its own coordinate and with the weight's.
        moves = self._free[:, 1:, 1:] @ parts.unwhiten[:, 1 + first :]
        moves += self._entries[:, first:, None] * parts.unwhiten[:, :1]
        predictor = jnp.where(self._support[:, first:], 1 / jnp.sum(moves**2, axis=2), outside)
        series = jnp.sum(scores[..., :1] ** 2, axis=0) + ridge
        return jnp.hstack([jnp.tile(series, (1, first)), predictor])

    def _by_entry(self, response: Array) -> Array:
        """Values on the response tangents, for all entries: a predictor's tangent is the first."""
        return jnp.hstack([response[:, 1:], jnp.tile(response[:, :1], (1, len(self._free[0]) - 1))])

    def _kept(self, sizes: Array) -> Array:
        start, masks = 0, []
        for dim, level in zip(self._coef.shape, self._levels, strict=True):
            part, start = sizes[..., start : start + dim], start + dim
            masks.append(
                jnp.ones(part.shape, bool) if level is None else largest(part, level, axis=-1)
            )
        return jnp.concatenate(masks, axis=-1)
