"""How the labels of a predictor mode act on those of a response mode, through all terms."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from cpjax.checks import choice
from cpjax.inference.dynamics import pieces
from cpjax.labelled.labels import data_array
from cpjax.labelled.lazy import xr
from cpjax.models.algebra import in_float64
from cpjax.models.arrays import flatten, ratio
from cpjax.models.components import mode_index
from cpjax.models.model import Fitted, Model, model_of


def effect_map(
    fit: Fitted | Model, response_mode: str | int, predictor_mode: str | int, *, how: str = "sum"
) -> xr.DataArray:
    """The effect of each label of a predictor mode on each label of a response mode.

    It is read from the whole coefficient, the sum of all terms that act on the predictors. So it
    does not depend on how the fit shares an effect among components and terms. Like `fit.coef`, it
    is in standard units if the fit is standardised.

    Args:
        fit: A fitted model.
        response_mode: The mode of the rows, by name or by position in `fit.modes`.
        predictor_mode: The mode of the columns, which may be the lag. In an autoregression, a
            response mode stands for its lagged counterpart.
        how: `"sum"` raises every predictor with the column's label by 1, at all lags, and gives
            the mean change of the responses with the row's label. Effects of opposite signs cancel
            there. `"norm"` gives the root of the summed squares of the same coefficients.

    Returns:
        A labelled matrix. A row none of whose series exists is NaN.
    """
    model = model_of(fit)
    sample, order = model.sample, len(model.sample.response_shape)
    names, shape = sample.mode_names, sample.predictor_shape
    to = mode_index(names, response_mode, "response_mode")
    source = mode_index(names, predictor_mode, "predictor_mode")
    source += order if sample.lags and source < order else 0
    if not to < order <= source:
        raise ValueError(
            f"response_mode is {names[to]!r} and predictor_mode is {names[source]!r}: pass one of "
            f"{list(names[:order])}, and one of {list(names[order:])}."
        )
    summed = choice(how, "how", ("sum", "norm")) == "sum"
    labels = np.indices(shape, sparse=True)[source - order]
    labels = np.broadcast_to(labels, shape).ravel()
    axes = [sample.axes[to], sample.axes[source]]
    totals = np.zeros((axes[1].size, axes[0].size))
    for some, effects in unit_effects(model, labels if summed else None):
        by_label = np.moveaxis(effects if summed else effects**2, to + 1, 1)
        found = by_label.reshape(*by_label.shape[:2], -1).sum(axis=2)
        # NumPy takes a slice here, though its stubs do not.
        np.add.at(totals, cast(np.ndarray, some) if summed else labels[some], found)
    counts = flatten(np.moveaxis(sample.exists, to, 0)).sum(axis=1)
    values = np.where(counts > 0, ratio(totals, counts) if summed else np.sqrt(totals), np.nan)
    name = f"{'Effect' if summed else 'Size of the effect'} of {names[source]} on {names[to]}"
    return data_array(values.T, axes, name)


def unit_effects(
    model: Model, groups: np.ndarray | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """The responses `(some, p...)` to a unit rise in each predictor, or in each of their `groups`.

    Predictors that never exist have no effect.
    """
    sample, terms = model.sample, in_float64(model.terms)
    shape = sample.predictor_shape
    groups = np.arange(math.prod(shape)) if groups is None else groups
    exists = np.repeat(np.ravel(sample.x.exists), len(sample.lag_list) or 1)
    for some in pieces(int(groups.max()) + 1, len(groups) + sample.exists.size):
        rises = (np.arange(some.start, some.stop)[:, None] == groups) * exists.astype(float)
        yield some, np.asarray(terms.apply(rises.reshape(-1, *shape)))
