"""Whether a fit's components come back without some of its rows, and from other starts."""

from __future__ import annotations

import dataclasses

import numpy as np

from cpjax.checks import integer
from cpjax.core import CP
from cpjax.inference.detection import signal_to_noise
from cpjax.labelled.lazy import xr
from cpjax.models.copies import joined, members_of
from cpjax.models.estimation import check_terms, estimate
from cpjax.models.model import Fitted, Model, model_of


def stability(fit: Fitted | Model, blocks: int = 5, seeds: int = 3) -> xr.DataArray:
    """The congruence of each component with its partner in each of several refits.

    Congruence is the product of the cosines between the loadings of each mode: 1 for the same
    component, and near 0 for an unrelated one. Above 0.9 it has come back. Every refit searches
    afresh, since one that started from the fit would keep even the components that are noise.

    Args:
        fit: A fitted model with a CP term.
        blocks: The rows are cut into this many consecutive blocks, and each is left out in turn.
            The other rows count more to make up for it, and may still have its values as lags.
        seeds: The number of refits to all rows from other seeds.

    Returns:
        An array over `component` and `refit`. The coordinate `kind` is `"block"` or `"seed"`, and
        `detected` is the fit's own. `.min("refit")` gives each component's worst case.
    """
    model = model_of(fit)
    sample, options, rows = model.sample, model.options, model.sample.time.size
    if not options.rank:
        raise ValueError("fit has rank 0, and so no components: pass a fit of rank 1 or more.")
    blocks, seeds = integer(blocks, "blocks", 0), integer(seeds, "seeds", 0)
    weights = np.ones(sample.lags + rows) if sample.weights is None else sample.weights
    used = sample.lags + np.flatnonzero(weights[sample.lags :])
    if blocks == 1 or blocks > len(used) or not blocks + seeds:
        raise ValueError(f"blocks is {blocks}: pass 2 to {len(used)}, or 0 and some seeds.")
    refits = {}
    for block in np.array_split(used, blocks) if blocks else []:
        kept = np.where(np.isin(np.arange(len(weights)), block), 0, weights)
        part = dataclasses.replace(sample, weights=kept * weights[used].sum() / kept[used].sum())
        check_terms(part, options)
        ends, index = block[[0, -1]] - sample.lags, sample.time.index
        names = ends + sample.first_row if index is None else index[ends].astype(str)
        refits["without " + " to ".join(dict.fromkeys(map(str, names)))] = part, options
    for seed in range(options.seed + 1, options.seed + 1 + seeds):
        refits[f"seed {seed}"] = sample, dataclasses.replace(options, seed=seed)
    reference = joined(model).coef
    found = [_congruence(reference, joined(estimate(*each)).coef) for each in refits.values()]
    coords = {
        "component": [group[0] for group in members_of(model)],
        "detected": ("component", signal_to_noise(model) > 1),
        "refit": list(refits),
        "kind": ("refit", ["block"] * blocks + ["seed"] * seeds),
    }
    return xr.DataArray(np.transpose(found), coords, ("component", "refit"), "Congruence")


def _congruence(reference: CP, coef: CP) -> np.ndarray:
    """The cosine of each reference component with its partner, or 0 if it has none."""
    # `core.match_components` would compile for each pair of ranks.
    from scipy.optimize import linear_sum_assignment

    pairs = zip(reference.factors, coef.factors, strict=True)
    cosines = np.nan_to_num(np.prod([a.T @ b for a, b in pairs], axis=0)) * (coef.weights > 0)
    cosines, found = np.clip(cosines, 0, 1), np.zeros(reference.rank)
    ours, theirs = linear_sum_assignment(cosines, maximize=True)
    found[ours] = cosines[ours, theirs]
    return found
