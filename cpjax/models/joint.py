"""The call of the compiled joint estimator, for every model that is not the paper's."""

from __future__ import annotations

from typing import Literal, cast

import jax
import numpy as np

from cpjax.core import Status, terms
from cpjax.core.terms import Terms
from cpjax.core.terms.stages import plan
from cpjax.models.diagnostics import tie_break
from cpjax.models.engine import padded_length
from cpjax.models.model import Model, pinned
from cpjax.models.options import Init, Options
from cpjax.models.sample import Sample
from cpjax.runtime.forks import refuse_if_forked
from cpjax.runtime.staged import run_joint_fit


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
    X = sample.x.completed(sample.x.values)
    slight = tie_break(X, sample.predictor_shape, sample.time.size, options)
    return terms.Penalties(
        ridge=real(options.ridge or slight),
        own=real(options.own_ridge),
        modes=real(options.mode_ridge),
        direct=real(options.direct or 0),
        sparsity=jax.tree.map(np.int32, options.sparsity),
        cp_lags=None if options.cp_lags is None else np.isin(lags, options.cp_lags),
        own_lags=np.isin(lags, options.own_lags) if options.own_lags else None,
    )


def estimate(sample: Sample, options: Options, init: Init | Terms = None) -> Model:
    """Fit all terms together."""
    if isinstance(init, str) and init == "lasso":
        raise ValueError(
            "init is 'lasso', which starts only the paper's model: with other terms, gaps or "
            "weights, pass None, 'random' or a cpjax.CP."
        )
    rows, given = sample.time.size, data(sample, options)
    # Rows of no weight let samples of nearby lengths share one program.
    spare = padded_length(rows) - rows
    padded = jax.tree.map(lambda part: _padded(part, spare), given)
    padded.row_weights[len(given.Y) :] = 0
    start, form = plan(options.rank, spec(sample, options), init, options.max_sweeps)
    refuse_if_forked()
    with jax.enable_x64(options.dtype == "float64"):
        padded, start, tol = jax.tree.map(lambda x: _cast(x, options), (padded, start, options.tol))
        key = jax.random.key(np.uint32(options.seed))
        found = run_joint_fit(key, padded, start, penalties(sample, options), tol, form)
    used, guarded = slice(sample.lags, len(given.Y)), options.outliers == "downweight"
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


def _cast(part: np.ndarray, options: Options) -> np.ndarray:
    part = np.asarray(part)
    with np.errstate(over="ignore"):
        return part if part.dtype == bool else part.astype(options.dtype, copy=False)
