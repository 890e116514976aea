"""The joint fit of all terms, weights and gaps, start included, as one pure function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.cp import CP, canonical
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import full_precision
from cpjax.core.solver import Status
from cpjax.core.terms.lag_terms import own_ridge
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Data, Penalties, Spec
from cpjax.core.terms.settling import Run
from cpjax.core.terms.small import by_row, ratio
from cpjax.core.terms.stages import Form, advance, plan, set_up
from cpjax.core.terms.wild import is_wild

_NO_PENALTIES = Penalties()


class JointEstimate(NamedTuple):
    """The result of `fit_terms`. An autoregression has `n = T - max(lags)` responses.

    Attributes:
        terms: The estimate, with its CP term in canonical order and signs.
        noise_cov: The maximum-likelihood covariance: a variance, one for each series, or a matrix
            for each mode, of which the first carries the scale.
        row_weights: Shape `(T,)`: the caller's weights times the guard against wild rows.
        wild: Shape `(T,)`: the wild rows themselves.
        filled: The series, or a regression's `X`, with its gaps filled.
        residuals: Shape `(n, p...)`, and 0 in the gaps.
        level: Each series' mean.
        exists: Whether each series was ever seen.
        own_ridge: The factor of each series' squared distance from the pooled own lags.
        loss: The objective, under the final weights.
        history: The objective at the start and after each sweep, then the last value repeated.
            It can rise where the weights or the gaps were refreshed.
        sweeps: How many sweeps ran.
        status: A `Status`, as an integer.
    """

    terms: Terms
    noise_cov: Array | tuple[Array, ...]
    row_weights: Array
    wild: Array
    filled: Array
    residuals: Array
    level: Array
    exists: Array
    own_ridge: Array
    loss: Array
    history: Array
    sweeps: Array
    status: Array


def fit_terms(
    key: Array,
    data: Data,
    rank: int,
    spec: Spec,
    penalties: Penalties = _NO_PENALTIES,
    *,
    init: Terms | CP | str | None = None,
    tol: ArrayLike = 1e-6,
    max_sweeps: int = 500,
) -> JointEstimate:
    """Fit `Y_t = regressors + <B, X_t> + own lags + mode terms + direct term + E_t`.

    Runs under `jit` and `vmap`. It has no derivative, and asking for one raises an error.

    Args:
        key: The PRNG key of the start.
        data: The sample.
        rank: The number of CP components, which may be 0.
        spec: The model's form.
        penalties: Its penalties and masks.
        init: `None` for the automatic start, `"random"`, or a `CP` or `Terms` to start from.
        tol: The solver's tolerance.
        max_sweeps: The solver's limit.
    """
    if rank < 0:
        raise ValueError(f"rank is {rank}: pass 0 or more.")
    start, form = plan(rank, spec, init, max_sweeps)
    return _fit(key, data, start, penalties, tol, form)


@functools.partial(jax.jit, static_argnames="form")
def _fit(
    key: Array, data: Data, start: Terms | None, penalties: Penalties, tol: Array, form: Form
) -> JointEstimate:
    data, penalties = refuse_derivative(
        (data, penalties), "fit_terms has no derivative: differentiate core.fit, or Terms.predict."
    )
    progress = jax.lax.while_loop(
        lambda progress: progress.attempt <= form.trials,
        lambda progress: advance(progress, key, penalties, tol, form.max_sweeps, form),
        set_up(key, data, start, penalties, form),
    )
    return conclude(progress.best, data, penalties)


@full_precision
def conclude(run: Run, data: Data, penalties: Penalties) -> JointEstimate:
    """The result of a finished run."""
    problem, state = run
    spec, panel, terms = problem.spec, problem.panel, state.terms
    if terms.cp is not None:
        terms = terms._replace(cp=canonical(terms.cp))
    if data.columns is None or data.columns.shape[1] == 0:
        terms = terms._replace(regressors=None)
    seen, rows = ~jnp.isnan(panel.Y[spec.depth :]), problem.weights.rows[: problem.rows]
    E = jnp.where(seen, state.residuals, 0)
    noise_cov: Array | tuple[Array, ...] = problem.variance
    if problem.weights.spectra:
        first, *others = (spectrum.power(-1) for spectrum in problem.weights.spectra)
        noise_cov = (problem.variance * first, *others)
    elif spec.noise != "diagonal":
        shares = jnp.where(seen & panel.active[None], by_row(rows, E), 0)
        noise_cov = ratio(jnp.sum(shares * E**2), jnp.sum(shares))
    given = jnp.asarray(data.Y if data.X is None else data.X, E.dtype)
    status = jnp.where(state.converged, Status.CONVERGED, Status.MAX_SWEEPS)
    # An infinite value makes its series' mean infinite, and the centred series would pass for gaps.
    finite = jnp.isfinite(state.loss + jnp.sum(panel.centre) + jnp.sum(panel.x_centre))
    return JointEstimate(
        terms=terms,
        noise_cov=noise_cov,
        row_weights=jnp.pad(rows, (spec.depth, 0)),
        wild=is_wild(problem.trust),
        filled=jnp.where(jnp.isnan(given), problem.predictors + panel.x_centre[None], given),
        residuals=E,
        level=panel.level + panel.centre,
        exists=panel.exists,
        own_ridge=own_ridge(problem, penalties),
        loss=state.loss,
        history=state.history,
        sweeps=state.sweeps,
        status=jnp.where(finite, status, Status.NOT_FINITE),
    )
