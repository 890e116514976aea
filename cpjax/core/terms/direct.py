"""The sparse direct term, refitted by accelerated proximal gradient steps (FISTA)."""

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.terms.options import Penalties, allowed, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.records import Direct, flatten
from cpjax.core.terms.small import ratio


def lay_out(problem: Problem) -> tuple[Array, Array]:
    """The flat predictors net of the regressors, and a safe step for each, whatever its units."""
    design = problem.columns.net_rows(problem.view.dense().reshape(problem.view.size, -1)).T
    weighed = design * jnp.sqrt(problem.weights.rows)[:, None]
    energy = jnp.sum(weighed**2, axis=0)
    unit = ratio(weighed, jnp.sqrt(energy)[None])
    gram = unit.T @ unit if unit.shape[1] <= len(unit) else unit @ unit.T
    return design, ratio(jnp.ones_like(energy), energy * linalg.eigvalsh(gram)[-1])


def usable(problem: Problem, penalties: Penalties) -> Array:
    """Which of the flat predictors the term may use."""
    lags = max(len(problem.spec.lags), 1)
    return jnp.tile(allowed(penalties.direct_lags, lags), problem.view.size // lags)


def refit_direct(
    term: Direct, E: Array, problem: Problem, penalties: Penalties, steps: int
) -> tuple[Direct, Array]:
    """The term after this many steps, and the residuals that `E` becomes."""
    design, weights = problem.direct_design, problem.weights
    assert design is not None and problem.direct_rates is not None
    curvature = weights.cells.reshape(-1, 1)
    for spectrum in weights.spectra:
        curvature = curvature * jnp.max(spectrum.values)
    rates = ratio(jnp.where(usable(problem, penalties), problem.direct_rates, 0)[None], curvature)
    threshold = rates * strength(penalties.direct, E)
    start = term.coef.reshape(rates.shape)

    def residuals(coef: Array) -> Array:
        return E - (design @ (coef - start).T).reshape(E.shape)

    def advance(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, ahead, age = state
        moved = ahead + rates * (flatten(weights.weigh(residuals(ahead))).T @ design)
        new = moved - jnp.clip(moved, -threshold, threshold)
        return new, new + age / (age + 3) * (new - coef), age + 1

    coef = jax.lax.fori_loop(0, steps, advance, (start, start, jnp.zeros((), E.dtype)))[0]
    return Direct(coef.reshape(term.coef.shape)), residuals(coef)
