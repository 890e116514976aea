"""The problem at first, and again in the light of an estimate: gaps, wild rows and noise."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import by_row, flatten
from cpjax.core.precision import as_dtype, full_precision
from cpjax.core.predictors import View
from cpjax.core.terms import direct, mode_lags, noise, own_lags, wild
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Data, Spec, check
from cpjax.core.terms.panel import Panel, survey
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.recursion import fill
from cpjax.core.terms.regressors import Regressors
from cpjax.core.terms.weighted import columns_of
from cpjax.core.terms.weights import ModeWeights, Weights


@full_precision
def prepare(data: Data, spec: Spec) -> Problem:
    """The first problem: noise of one variance, and lagged gaps filled by the regressors alone."""
    check(data, spec)
    panel = survey(data, spec)
    Y, extra = panel.Y, panel.columns.shape[1]
    trust = panel.trust
    if spec.outliers and not spec.lags:
        trust = trust * wild.screen(Y, panel.row_weights, panel.columns, spec.gaps)
    seen = _seen(panel, spec)
    padding = [(0, extra)] + [(0, 0)] * (Y.ndim - 1)
    target = jnp.pad(jnp.where(seen, Y[spec.depth :], 0), padding)
    observed = jnp.pad(seen, padding, constant_values=True) if spec.gaps else None
    weights = Weights(_row_weights(panel, trust, spec), panel.active.astype(Y.dtype), observed)
    columns = columns_of(panel, weights, spec.depth)
    plain = columns.fit(target, weights)
    predictors = panel.X
    if predictors is None:
        means = jnp.clip(plain.predict(panel.columns), *(bound[None] for bound in panel.bounds))
        predictors = jnp.where(jnp.isnan(_without_wild(panel, trust, spec)), means, Y)
        predictors = predictors if spec.gaps or spec.outliers else Y
    variance = jnp.ones_like(panel.spread)
    if spec.noise == "modewise" and Y.ndim > 1:
        # Such weights cannot skip a cell, so each gap holds its expected value instead.
        if observed is not None:
            target = jnp.where(observed, target, plain.predict(columns.values))
        spectra = [
            ModeWeights(jnp.ones(p, Y.dtype), jnp.eye(p, dtype=Y.dtype)) for p in Y.shape[1:]
        ]
        weights = Weights(weights.rows, variance, None, tuple(spectra))
        columns, variance = columns_of(panel, weights, spec.depth), jnp.mean(panel.spread)
    view = _view(predictors, spec)
    return _cached(
        Problem(spec, panel, predictors, view, target, weights, columns, trust, variance)
    )


@full_precision
def refresh(problem: Problem, terms: Terms, pace: ArrayLike = 1.0) -> Problem:
    """`problem` with its gaps refilled, and its wild rows and its noise estimated, by `terms`.

    A `pace` below 1 takes the gaps, and any row that regains trust, only that share of the way.
    """
    spec, panel, n = problem.spec, problem.panel, problem.rows
    if not spec.adaptive:
        return problem
    seen, Y = _seen(panel, spec), panel.Y[spec.depth :]
    terms = as_dtype(terms, Y.dtype)
    regressors, E = problem.evaluate(terms)
    inertia = 1 - jnp.asarray(pace, E.dtype)
    predictors, trust, weights = problem.predictors, problem.trust, problem.weights
    if spec.lags and (spec.gaps or spec.outliers):
        refilled = _refill(problem, terms, regressors, E[:n])
        predictors = refilled + jnp.where(jnp.isnan(panel.Y), inertia * (predictors - refilled), 0)
    offsets = regressors.predict(panel.columns[spec.depth :])
    fitted = offsets + problem.signal(terms, predictors)
    E = jnp.where(seen, Y - fitted, 0)
    changes: dict[str, object] = {"predictors": predictors, "view": _view(predictors, spec)}
    if spec.outliers:
        judged = _judge(problem, terms, predictors, offsets, E)
        trust = judged + inertia * jnp.minimum(trust - judged, 0)
        weights = weights._replace(rows=_row_weights(panel, trust, spec))
        changes |= {"trust": trust, "columns": columns_of(panel, weights, spec.depth)}

    sample = weights._replace(rows=weights.rows[:n])
    if weights.spectra:
        if spec.gaps:
            expected, E = noise.complete(E, seen, sample, problem.variance)
            changes["target"] = problem.pad(jnp.where(seen, Y, fitted + expected))
        spectra = noise.modewise_spectra(E, sample, panel.spread, panel.active)
        weights = weights._replace(spectra=spectra)
        changes["variance"] = noise.modewise_scale(E, sample._replace(spectra=spectra))
    elif spec.noise == "diagonal":
        variance = noise.variances(E, seen, sample.rows)
        changes["variance"], cells = noise.diagonal_weights(variance, panel.spread, panel.active)
        weights = weights._replace(cells=cells)
    return _cached(dataclasses.replace(problem, weights=weights, **changes))  # type: ignore[arg-type]


def _seen(panel: Panel, spec: Spec) -> Array:
    """The responses that count, shape `(n, p...)`."""
    Y = panel.Y[spec.depth :]
    return ~jnp.isnan(Y) & panel.active[None] if spec.gaps else jnp.ones(Y.shape, bool)


def _row_weights(panel: Panel, trust: Array, spec: Spec) -> Array:
    rows = (panel.row_weights * wild.guarded(trust, spec.lags))[spec.depth :]
    rows = jnp.where(jnp.any(flatten(_seen(panel, spec)), axis=1), rows, 0)
    return jnp.concatenate([rows, jnp.ones_like(panel.column_ridge)])


def _without_wild(panel: Panel, trust: Array, spec: Spec) -> Array:
    if not spec.outliers:
        return panel.Y
    return jnp.where(by_row(wild.is_wild(trust), panel.Y), jnp.nan, panel.Y)


def _refill(problem: Problem, terms: Terms, regressors: Regressors, E: Array) -> Array:
    """The series with forecasts in its gaps and its wild rows.

    They are kept near the range of the data, lest an unstable estimate explode in a long gap.
    """
    spec, panel = problem.spec, problem.panel
    shocks = None
    if problem.weights.spectra and spec.gaps:
        # Correlated noise in the rest of a row foretells some of that in its gaps.
        foretold = jnp.where(by_row(wild.is_wild(problem.trust[spec.depth :]), E), 0, E)
        shocks = jnp.concatenate([jnp.zeros_like(panel.Y[: spec.depth]), foretold])
    terms = terms._replace(regressors=regressors, active=None)
    Y = _without_wild(panel, problem.trust, spec)
    return fill(terms, spec.lags, Y, panel.columns, panel.level, shocks=shocks, bounds=panel.bounds)


def _judge(problem: Problem, terms: Terms, predictors: Array, offsets: Array, E: Array) -> Array:
    """Each row's trust, from the residuals `E` that the cleaned `predictors` leave."""
    spec, panel = problem.spec, problem.panel
    seen, rows = _seen(panel, spec), problem.weights.rows[: problem.rows]
    assert panel.events is not None
    distance = wild.distances(E, seen, rows, panel.events)
    if spec.lags:
        # A wild value may be a true shock, which the next rows follow, or an error, which they
        # do not. Either way they are not wild themselves.
        raw = jnp.where(jnp.isnan(panel.Y), predictors, panel.Y)
        followed = panel.Y[spec.depth :] - offsets - problem.signal(terms, raw)
        distance = jnp.minimum(distance, wild.distances(followed, seen, rows, panel.events))
    trust = wild.judge(distance, seen, panel.row_weights[spec.depth :] > 0)
    return jnp.concatenate([panel.trust[: spec.depth], trust]) if spec.lags else trust * panel.trust


def _view(predictors: Array, spec: Spec) -> View:
    return View(jnp.moveaxis(predictors, 0, -1), lags=spec.lags or (0,), skip=spec.depth)


def _cached(problem: Problem) -> Problem:
    """`problem` with the Gram matrices of its terms."""
    spec = problem.spec
    if spec.own_lags:
        grams, scale = own_lags.grams(problem)
        problem = dataclasses.replace(problem, own_grams=grams, own_scale=scale)
    if spec.mode_lags:
        problem = dataclasses.replace(problem, mode_grams=mode_lags.grams(problem))
    if spec.direct:
        design, rates = direct.lay_out(problem)
        problem = dataclasses.replace(problem, direct_design=design, direct_rates=rates)
    return problem
