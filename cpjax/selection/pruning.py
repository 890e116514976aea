"""From a fit of high rank to starts of every lower rank."""

import jax
import numpy as np

from cpjax.core import CP, khatri_rao
from cpjax.models.algebra import factor_series


def prune(coef: CP, X: np.ndarray, Y: np.ndarray, rank: int, ridge: float) -> CP:
    """`coef` with all but `rank` components switched off, and the weights of the rest refitted.

    Components go one at a time, each time the one that the objective misses least. Weights are no
    guide: with correlated predictors, a component that fits only noise can have the largest.
    """
    coef = jax.tree.map(lambda part: np.asarray(part, np.float64), coef)
    series = factor_series(coef, X)
    response = khatri_rao([np.ones((1, coef.rank)), *coef.factors[: Y.ndim - 1]])
    gram = (series.T @ series) * (response.T @ response) + ridge * np.eye(coef.rank)
    moment = np.sum(series * (Y.reshape(len(Y), -1) @ response), axis=0)
    # On a unit diagonal, one small jitter suits components of every size.
    scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram, moment = gram / np.outer(scale, scale) + 1e-12 * np.eye(coef.rank), moment / scale
    kept = np.arange(coef.rank)
    while True:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        refitted = inverse @ moment[kept]
        if len(kept) <= rank:
            break
        kept = np.delete(kept, np.argmin(refitted**2 / np.diag(inverse)))
    weights, on = np.zeros(coef.rank), np.isin(np.arange(coef.rank), kept)
    weights[kept] = refitted / scale[kept]
    return CP(weights, tuple(factor * on for factor in coef.factors))


def live_components(coef: CP, rank: int) -> CP:
    """The `rank` components of a solved `prune` that are on."""
    on = np.prod([np.any(factor != 0, axis=0) for factor in coef.factors], axis=0)
    kept = np.lexsort((-np.abs(coef.weights), -on))[:rank]
    return CP(coef.weights[kept], tuple(factor[:, kept] for factor in coef.factors))
