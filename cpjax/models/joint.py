"""Every model that is not the paper's, posed for the core and read back."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, cast

import jax
import numpy as np

from cpjax.core import CP, Status, terms
from cpjax.core.terms import JointEstimate, Terms
from cpjax.core.terms.estimator import JointEstimand
from cpjax.models import engine
from cpjax.models.diagnostics import tie_break
from cpjax.models.model import Model, pinned
from cpjax.models.options import Init, Options, in_dtype
from cpjax.models.sample import Sample
from cpjax.runtime import sharding
from cpjax.runtime.staged import run_fit


def spec(sample: Sample, options: Options) -> terms.Spec:
    """Which terms there are, and how they are estimated."""
    return terms.Spec(
        lags=sample.lag_list,
        own_lags=bool(options.own_lags),
        mode_lags=options.mode_lags,
        direct=options.direct is not None,
        gaps=sample.has_gaps or not sample.varies.all(),
        noise=cast(Literal["scalar", "diagonal", "modewise"], options.noise),
        outliers=options.outliers == "downweight",
    )


def data(sample: Sample, options: Options) -> terms.Data:
    """The sample in model units. A column of zeros stands for an intercept that is not fitted."""
    Y, columns = sample.series(), sample.columns()
    columns[:, 0] = options.intercept
    weights = np.ones(len(Y)) if sample.weights is None else sample.weights
    return terms.Data(Y, None if sample.lags else sample.design()[0], columns, weights)


def penalties(sample: Sample, options: Options) -> terms.Penalties:
    """The penalties, in fixed dtypes so that no value compiles anew."""
    real, lags = np.dtype(options.dtype).type, sample.lag_list
    X = sample.x.completed(sample.x.typical)
    slight = tie_break(X, sample.predictor_shape, sample.time.size, options)
    return terms.Penalties(
        ridge=real(options.ridge or slight),
        own=real(options.own_ridge),
        modes=real(options.mode_ridge),
        direct=real(options.direct or 0),
        sparsity=options.by_mode,
        cp_lags=None if options.cp_lags is None else np.isin(lags, options.cp_lags),
        own_lags=np.isin(lags, options.own_lags) if options.own_lags else None,
    )


def estimate(sample: Sample, options: Options, init: Init | Terms = None) -> Model:
    """Fit all terms together."""
    posed = estimand(sample, options, init)
    Y, X, *rest = jax.tree.map(np.asarray, posed.data)
    # Data that the mesh does not divide stay whole on every device, and are not refused.
    with engine.scope(options) as mesh:
        placed = terms.Data(
            sharding.place(Y, mesh), X if X is None else sharding.place(X, mesh), *rest
        )
        request = engine.request(dataclasses.replace(posed, data=placed), options)
        found = run_fit(request, engine.form(options, init), mesh=mesh)
    return _model(sample, options, JointEstimate(*found))


def estimate_batch(
    samples: Sequence[Sample], options: Options, inits: Sequence[Init], size: int, gaps: bool
) -> list[Model]:
    """`estimate` under `vmap`, with the last sample repeated to fill a batch of `size`.

    The samples differ only in their values. `gaps` says whether the program must allow for any.
    """
    posed = [estimand(sample, options, init) for sample, init in zip(samples, inits, strict=True)]
    posed = [dataclasses.replace(one, spec=one.spec._replace(gaps=gaps)) for one in posed]
    request = engine.request(engine.stack(posed + posed[-1:] * (size - len(posed))), options)
    with engine.scope(options):
        found = JointEstimate(*run_fit(request, engine.form(options, inits[0]), batch=True))
    return [_model(sample, options, engine.member(found, i)) for i, sample in enumerate(samples)]


def estimand(sample: Sample, options: Options, init: Init | Terms = None) -> JointEstimand:
    """The model with its data. Rows of no weight let samples of nearby lengths share a program."""
    rows, given = sample.time.size, data(sample, options)
    spare = engine.padded_length(rows) - rows
    padded = jax.tree.map(lambda part: _padded(part, spare), given)
    padded.row_weights[len(given.Y) :] = 0
    start = Terms(init) if isinstance(init, CP) else init if isinstance(init, Terms) else None
    padded, added, start = in_dtype((padded, options.terms, start), options.dtype)
    return JointEstimand(padded, spec(sample, options), penalties(sample, options), added, start)


def _model(sample: Sample, options: Options, found: JointEstimate) -> Model:
    used = slice(sample.lags, sample.lags + sample.time.size)
    guarded = options.outliers == "downweight"
    weighted = guarded or sample.weights is not None
    return Model(
        sample,
        options,
        pinned(found.terms, sample),
        float(found.loss),
        np.asarray(found.history)[: int(found.sweeps) + 1],
        Status(int(found.status)),
        noise_cov=None if options.noise == "scalar" else jax.device_get(found.noise_cov),
        row_weights=np.asarray(found.row_weights[used], float) if weighted else None,
        wild=np.asarray(found.wild[used]) if guarded else None,
        own_ridge=np.asarray(found.own_ridge) if options.own_lags else None,
    )


def _padded(rows: np.ndarray, spare: int) -> np.ndarray:
    return np.pad(rows, [(0, spare)] + [(0, 0)] * (rows.ndim - 1), mode="edge")
