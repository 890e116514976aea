"""Impulse responses of `Y` itself, from a model of its logs, powers or changes."""

from __future__ import annotations

import numpy as np

from cpjax.checks import flag
from cpjax.inference.impulses import impact_of, named_responses, responses_to
from cpjax.inference.shocks import Shock
from cpjax.labelled.lazy import xr
from cpjax.labelled.scaling import Scaling
from cpjax.models.model import Model


def level_responses(
    model: Model, shock: Shock, steps: int, *, generalized: bool, noise: str, cumulative: bool
) -> xr.DataArray:
    """`impulse_response` with the transform undone, to first order at each series' mean."""
    sample = model.sample
    means = Scaling.learn(sample.given.values).mean.reshape(sample.response_shape)
    slope = sample.transform.slope(np.where(np.abs(means) > 0, means, 1))
    impact = impact_of(model, shock, generalized, noise) * (1 if generalized else slope)
    changes = responses_to(model, model.operator, impact, steps, False)
    values = sample.transform.accumulate(changes) / slope
    values = values.cumsum(axis=0) if flag(cumulative, "cumulative") else values
    return named_responses(model, values, shock, generalized, cumulative)
