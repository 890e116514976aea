"""Standard errors of the terms beside the CP term."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np

from cpjax.core.terms import Direct, ModeLags, OwnLags, Regressors, Terms
from cpjax.inference.checks import require_sandwich, require_sound
from cpjax.inference.influence import influence
from cpjax.labelled.lazy import xr
from cpjax.models.effects import labelled_terms
from cpjax.models.model import Fitted, Model, model_of


def term_errors(fit: Fitted | Model) -> dict[str, xr.DataArray]:
    """The standard errors of the terms beside the CP term, under the names of `fit.terms`.

    They are White's, and allow for the estimation of all terms. Those of a penalised term describe
    its spread around its shrunken mean, and the direct term's take its support as given.

    Raises:
        ValueError: If the fit is not identified or not stationary, or has constraints or own terms.
    """
    model = model_of(fit)
    require_sandwich(model)
    require_sound(model)
    if not labelled_terms(model):
        return {}
    found, varies, k = influence(model, local=True), model.sample.varies, len(model.regressors)
    assert found.local is not None
    local = found.local.swapaxes(1, 2).reshape(len(found.local), -1, *varies.shape)
    pooled, modes, direct = found.shared[1:]
    changes = Terms(None, Regressors(local[:, :k]))
    if pooled is not None:
        own = local[:, k:] + np.multiply.outer(pooled, varies)
        changes = changes._replace(own=OwnLags(own))
    changes = changes._replace(
        modes=None if modes is None else ModeLags(modes),
        direct=None if direct is None else Direct(direct),
    )
    return _root_sum_of_squares(model, changes)


def _root_sum_of_squares(model: Model, changes: Terms) -> dict[str, xr.DataArray]:
    """The size of each entry of `labelled_terms`, over the leading axis of `changes`."""
    assert changes.regressors is not None
    sizes = jax.tree.map(lambda part: np.linalg.norm(part, axis=0), changes)
    # A season mixes its regressors. Each series' triangular root has their covariance in few rows.
    roots = np.linalg.qr(
        np.moveaxis(np.asarray(changes.regressors.coef), (0, 1), (-2, -1)), mode="r"
    )
    totals: dict[str, np.ndarray] = {}
    for root in np.moveaxis(np.asarray(roots), (-2, -1), (0, 1)):
        terms = sizes._replace(regressors=Regressors(root))
        for name, values in labelled_terms(dataclasses.replace(model, terms=terms)).items():
            totals[name] = np.hypot(totals.get(name, 0), values.to_numpy())
        sizes = jax.tree.map(np.zeros_like, sizes)
    return {name: x.copy(data=totals[name]) for name, x in labelled_terms(model).items()}
