"""Starts for the CP term of a joint fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import draw
from cpjax.core.cp import CP, normalize
from cpjax.core.estimator import fit
from cpjax.core.predictors import Lagged
from cpjax.core.sparsity import sparsity_levels
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Penalties, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import flatten, mode_product

# The joint sweeps finish the work, so the paper's solver needs only to find the right valley.
_START_SWEEPS = 15
_START_TOL = 1e-4
# The start weighs its rows alike, so it leaves out those under this share of the mean weight.
_LEAST_WEIGHT = 0.05


def random_terms(key: Array, problem: Problem, rank: int) -> Terms:
    """Random directions of no weight, which the first sweep fits to the data's scale."""
    if rank == 0:
        return Terms(None)
    shape, dtype = problem.shape, problem.target.dtype
    draws = draw(jax.random.normal, key, (sum(shape), rank)).astype(dtype)
    factors = jnp.split(draws, np.cumsum(shape)[:-1])
    return Terms(CP(jnp.zeros(rank, dtype), tuple(normalize(factor)[0] for factor in factors)))


def keep_components(terms: Terms, kept: ArrayLike) -> Terms:
    """`terms` with the CP components that a `(R,)` mask keeps. The others stay off for good."""
    kept = jnp.asarray(kept, bool)
    if terms.cp is None:
        return terms
    factors = tuple(jnp.where(kept[None], factor, 0) for factor in terms.cp.factors)
    return terms._replace(cp=CP(jnp.where(kept, terms.cp.weights, 0), factors))


def automatic_terms(
    key: Array, terms: Terms, problem: Problem, penalties: Penalties, rank: int
) -> Terms:
    """`terms` with a new CP term: the paper's fit to what the others leave, whitened.

    Whitening each response mode keeps the CP form. A gap holds the fit of the present CP term.
    """
    spec, weights, n = problem.spec, problem.weights, problem.rows
    order = problem.target.ndim - 1
    low_rank = problem.net(problem.pad(problem.signal(Terms(terms.cp), problem.predictors)))
    left = jnp.where(weights.cells[None] > 0, weights.mask(problem.evaluate(terms)[1]), 0)
    target = (low_rank + left)[:n]
    spectra = [] if spec.noise == "scalar" else [weights.of_mode(mode) for mode in range(order)]
    for mode, spectrum in enumerate(spectra):
        target = mode_product(target, spectrum.power(0.5), mode)
    levels = sparsity_levels(penalties.sparsity, len(problem.shape))
    if weights.spectra:
        # Whitening fills in a sparse loading, so it is cut down afterwards.
        levels = (None,) * order + levels[order:]

    X = problem.predictors
    coefficients = problem.columns.solver[:, :n] @ flatten(X[spec.depth :])
    X = X - (problem.panel.columns @ coefficients).reshape(X.shape)
    coef = fit(
        key,
        Lagged(X, spec.lags) if spec.lags else X,
        target,
        rank,
        sparsity=levels,
        ridge=strength(penalties.ridge, target),
        intercept=False,
        rows=weights.rows[:n] > _LEAST_WEIGHT * jnp.mean(weights.rows[:n]),
        tol=_START_TOL,
        max_sweeps=_START_SWEEPS,
    ).coef
    response = [s.power(-0.5) @ factor for s, factor in zip(spectra, coef.factors, strict=False)]
    return terms._replace(cp=CP(coef.weights, (*response, *coef.factors[len(response) :])))
