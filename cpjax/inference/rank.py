"""The test for a further component, in a model with any terms, gaps, weights and penalties."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cpjax.checks import check_size, integer
from cpjax.core import RankTest
from cpjax.core.sign_flips import residual_test
from cpjax.core.sparsity import Sparsity
from cpjax.core.terms import Terms
from cpjax.inference.checks import double_precision, require_identified
from cpjax.inference.weighted import Weighted
from cpjax.models.algebra import in_float64
from cpjax.models.model import Fitted, Model, model_of
from cpjax.runtime.compilation import compiler_options


def rank_test(fit: Fitted | Model, *, draws: int = 99, seed: int = 0) -> RankTest:
    """Test whether the residuals hold one more component, with the fit's ridge and sparsity.

    A small p-value says that the rank is too low. The fall in the loss that a further component
    achieves is compared with those after flipping the signs of whole rows of the residuals. So the
    noise may be correlated across series, heavy-tailed and heteroskedastic, but not correlated
    over time. What a penalty has left of the fit's own terms does not count as a component.

    Args:
        fit: A fitted model of any rank, 0 included.
        draws: The number of resamples. The least p-value is `1 / (draws + 1)`.
        seed: The same seed gives the same resamples.

    Returns:
        `statistic`, the fall in the loss; `pvalue`; and `resampled`, the falls of the resamples.

    Raises:
        ValueError: If the fit is not identified.
    """
    model = model_of(fit)
    require_identified(model)
    draws, seed, options = integer(draws, "draws"), integer(seed, "seed", 0), model.options
    check_size(draws=draws, rows=model.sample.time.size)
    data = Weighted.of(model)
    with double_precision():
        key, terms = jax.random.key(seed % 2**63), in_float64(model.terms)
        found = _compiled()(key, data, terms, options.sparsity, options.ridge, draws)
        statistic, pvalue, resampled = jax.device_get(found)
    pvalue = 1.0 if statistic <= rounding_loss(model) else pvalue
    return RankTest(float(statistic), float(pvalue), resampled)  # type: ignore[arg-type]


def rounding_loss(model: Model) -> float:
    """A change in the loss that may be no more than the rounding of an exact fit."""
    predictions = model.predictions()
    spread = predictions - predictions.mean(axis=0) * model.options.intercept
    eps = float(np.finfo(model.options.dtype).eps)
    rounding = eps**1.5 * np.sum(spread**2) + (10 * np.finfo(float).eps) ** 2 * np.sum(
        predictions**2
    )
    return float(rounding * (1 if model.row_weights is None else model.row_weights.max()))


@functools.cache
def _compiled() -> jax.stages.Wrapped:
    def test(
        key: Array, data: Weighted, terms: Terms, sparsity: Sparsity, ridge: Array, draws: int
    ) -> RankTest:
        fitted, estimate = data.linear_model(terms, sparsity is not None)
        residuals, X = jnp.asarray(data.residuals), jnp.asarray(data.X)
        return residual_test(key, fitted, estimate, residuals, X, draws, sparsity, ridge)

    return jax.jit(test, static_argnums=5, compiler_options=compiler_options())
