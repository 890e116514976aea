"""The joint fit of all terms, weights and gaps, start included, as one pure function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import choose
from cpjax.core.cp import CP, canonical
from cpjax.core.envelope import refuse_derivative
from cpjax.core.precision import full_precision
from cpjax.core.solver import Status
from cpjax.core.terms import sweeps
from cpjax.core.terms.lag_terms import own_ridge
from cpjax.core.terms.model import Terms
from cpjax.core.terms.options import Data, Penalties, Spec
from cpjax.core.terms.preparation import prepare
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.settling import Run, settle
from cpjax.core.terms.small import by_row, ratio
from cpjax.core.terms.starts import automatic_terms, random_terms
from cpjax.core.terms.sweeps import State
from cpjax.core.terms.wild import is_wild

# The sweeps that a start gets before it meets its rival.
_TRIAL_SWEEPS = 30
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
    if isinstance(init, str) and init != "random":
        raise ValueError(f'init is {init!r}: pass None, "random", a CP or Terms.')
    start = Terms(init) if isinstance(init, CP) else init if isinstance(init, Terms) else None
    spec, automatic = spec._replace(lags=tuple(spec.lags)), init is None and rank > 0
    return _fit(key, data, start, penalties, tol, rank, spec, automatic, max_sweeps)


@functools.partial(jax.jit, static_argnames=("rank", "spec", "automatic", "max_sweeps"))
@full_precision
def _fit(
    key: Array,
    data: Data,
    start: Terms | None,
    penalties: Penalties,
    tol: Array,
    rank: int,
    spec: Spec,
    automatic: bool,
    max_sweeps: int,
) -> JointEstimate:
    data, penalties = refuse_derivative(
        (data, penalties), "fit_terms has no derivative: differentiate core.fit, or Terms.predict."
    )
    problem, warm = prepare(data, spec), start is not None
    if start is None:
        start = random_terms(key, problem, rank)
    found = (0, problem.shape) if start.cp is None else (start.cp.rank, start.cp.shape)
    if found != (rank, problem.shape):
        raise ValueError(
            f"init has rank {found[0]} and shape {found[1]}: pass a CP term of rank {rank} and "
            f"shape {problem.shape}."
        )
    run = problem, sweeps.init(start, problem, penalties, max_sweeps + 1)
    if automatic:
        run = _search(key, run, penalties, tol, rank, max_sweeps)
    else:
        run = settle(run, penalties, tol, max_sweeps, warm=warm)
    return _finish(*run, data, penalties)


def _search(
    key: Array, run: Run, penalties: Penalties, tol: Array, rank: int, max_sweeps: int
) -> Run:
    """The automatic start, then a rival that knows the other terms, the gaps and the noise."""
    spec = run[0].spec
    starts = 2 if spec.adaptive or spec.own_lags or spec.mode_lags or spec.direct else 1

    # One loop makes the trials and the last run, so that each part is compiled only once.
    def attempt(index: Array, best: Run) -> Run:
        problem, state = best

        def restart() -> State:
            lot = jax.random.fold_in(key, index)
            terms = automatic_terms(lot, state.terms, problem, penalties, rank)
            return sweeps.init(terms, problem, penalties, max_sweeps + 1)

        last = index == starts
        limit = jnp.where(last, max_sweeps, min(_TRIAL_SWEEPS, max_sweeps))
        rival = settle((problem, jax.lax.cond(last, lambda: state, restart)), penalties, tol, limit)
        # Losses compare only under the same weights.
        wins = sweeps.resume(rival[1], problem, penalties).loss < (1 - tol) * state.loss
        return choose(wins | (index == 0) | last, rival, best)

    return jax.lax.fori_loop(0, starts + 1, attempt, run)


def _finish(problem: Problem, state: State, data: Data, penalties: Penalties) -> JointEstimate:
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
