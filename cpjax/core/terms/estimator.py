"""The joint fit of all terms, weights and gaps, start included, as one pure function."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import by_row, ratio
from cpjax.core.cp import CP
from cpjax.core.descent import Descent, Status
from cpjax.core.envelope import refuse_derivative
from cpjax.core.fitting import FitRequest, fit_whole, form_of
from cpjax.core.iterate import Constraints, by_mode
from cpjax.core.terms.extended import ExtendedTerms, added_terms, check_added
from cpjax.core.terms.model import Terms
from cpjax.core.terms.objective import JointObjective, JointPoint
from cpjax.core.terms.options import Data, Penalties, Spec, check
from cpjax.core.terms.own_lags import own_ridge
from cpjax.core.terms.posing import joint_objective
from cpjax.core.terms.preparation import prepare
from cpjax.core.terms.term import Term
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointEstimand:
    """A sum of terms with its data. `added` are a user's own terms."""

    data: Data
    spec: Spec = dataclasses.field(metadata={"static": True})
    penalties: Penalties
    added: tuple[Term, ...]
    start: Terms | None

    def pose(self, rank: int) -> tuple[JointObjective, JointPoint, "_JointConclusion"]:
        """See `fitting.Estimand`."""
        problem, start = prepare(self.data, self.spec), self.start or Terms(None)
        found = (0, problem.shape) if start.cp is None else (start.cp.rank, start.cp.shape)
        if self.start is not None and found != (rank, problem.shape):
            raise ValueError(
                f"init has rank {found[0]} and shape {found[1]}: pass a CP term of rank {rank} "
                f"and shape {problem.shape}."
            )
        if self.added and not added_terms(start):
            start = ExtendedTerms.of(start, self.added, (), ())
        objective, point = joint_objective(problem, self.penalties, start)
        point = objective.feasible(point)
        if self.start is None and rank:
            point = point._replace(cp=objective.limits.blank(rank, problem.target.dtype))
        return objective, point, _JointConclusion()


class _JointConclusion(NamedTuple):
    def result(self, descent: Descent[JointPoint], objective: JointObjective) -> JointEstimate:
        return _estimate(descent, objective)


def fit_terms(
    key: Array,
    data: Data,
    rank: int,
    spec: Spec,
    penalties: Penalties = _NO_PENALTIES,
    *,
    terms: Sequence[Term] | None = None,
    constraints: Constraints = None,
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
        terms: Terms of your own, whose `coef` is their start. The result's `terms.others` ends
            with their estimates.
        constraints: On the modes of the CP term, as in `core.fit`.
        init: `None` for the automatic start, `"lasso"`, `"random"`, or a `CP` or `Terms`.
        tol: The solver's tolerance.
        max_sweeps: The solver's limit.
    """
    if rank < 0:
        raise ValueError(f"rank is {rank}: pass 0 or more.")
    check(data, spec := spec._replace(lags=tuple(spec.lags)))
    X = data.Y if data.X is None else data.X
    modes = data.Y.ndim + X.ndim - 2 + (len(spec.lags) > 1)
    penalties = penalties._replace(sparsity=by_mode(penalties.sparsity, constraints, modes))
    start = Terms(init) if isinstance(init, CP) else init if isinstance(init, Terms) else None
    estimand = refuse_derivative(
        JointEstimand(data, spec, penalties, check_added(terms), start),
        "fit_terms has no derivative: differentiate core.fit, or Terms.predict.",
    )
    found = fit_whole(FitRequest(key, estimand, tol, max_sweeps), form_of(init, rank, max_sweeps))
    if data.columns is None or data.columns.shape[1] == 0:
        found = found._replace(terms=found.terms._replace(regressors=None))
    given = jnp.asarray(X, found.filled.dtype)  # Centring and its undoing cost the last digit.
    return found._replace(filled=jnp.where(jnp.isnan(given), found.filled, given))


def _estimate(descent: Descent[JointPoint], objective: JointObjective) -> JointEstimate:
    problem, (terms, residuals) = objective.problem, objective.model(descent.point)
    spec, panel = problem.spec, problem.panel
    if terms.cp is not None:
        terms = terms._replace(cp=objective.limits.canonical(terms.cp))
    seen, rows = ~jnp.isnan(panel.Y[spec.depth :]), problem.weights.rows[: problem.rows]
    E = jnp.where(seen, residuals, 0)
    noise_cov: Array | tuple[Array, ...] = problem.variance
    if problem.weights.spectra:
        first, *others = (spectrum.power(-1) for spectrum in problem.weights.spectra)
        noise_cov = (problem.variance * first, *others)
    elif spec.noise != "diagonal":
        shares = jnp.where(seen & panel.active[None], by_row(rows, E), 0)
        noise_cov = ratio(jnp.sum(shares * E**2), jnp.sum(shares))
    # An infinite value makes its series' mean infinite, and the centred series would pass for gaps.
    finite = jnp.isfinite(descent.loss + jnp.sum(panel.centre) + jnp.sum(panel.x_centre))
    return JointEstimate(
        terms=terms,
        noise_cov=noise_cov,
        row_weights=jnp.pad(rows, (spec.depth, 0)),
        wild=is_wild(problem.trust),
        filled=problem.predictors + panel.x_centre[None],
        residuals=E,
        level=panel.level + panel.centre,
        exists=panel.exists,
        own_ridge=own_ridge(problem, objective.penalties),
        loss=descent.loss,
        history=descent.history,
        sweeps=descent.sweeps,
        status=jnp.where(finite, descent.status, Status.NOT_FINITE.value),
    )
