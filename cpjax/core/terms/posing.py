"""From a problem and the terms to start from, to the objective and its first point."""

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.core.iterate import restrictions
from cpjax.core.precision import as_dtype
from cpjax.core.terms.extended import ExtendedTerms, added_terms
from cpjax.core.terms.model import Terms, blank_terms
from cpjax.core.terms.objective import JointObjective, JointPoint
from cpjax.core.terms.options import Penalties, strength
from cpjax.core.terms.problem import Problem
from cpjax.core.terms.term import Term


def joint_objective(
    problem: Problem, penalties: Penalties, given: Terms
) -> tuple[JointObjective, JointPoint]:
    """The objective of the problem's terms and of any that a user added to `given`.

    The point has the coefficients of `given` where it has them, and else zeros.
    """
    dtype, shape = problem.target.dtype, problem.target.shape[1:]
    terms = blank_terms(problem.spec, problem.shape, len(shape), dtype)
    known = {type(term): term for term in Terms(*given).others}
    others = [_like(blank, known.get(type(blank), blank)) for blank in terms.others]
    if added := [_checked(place, term, problem) for place, term in enumerate(added_terms(given))]:
        terms = ExtendedTerms.of(terms, added, range(len(problem.spec.lags)), shape)
    terms = terms.with_others([*others, *added])._replace(cp=given.cp)
    ridge = strength(penalties.ridge, problem.target)
    limits = restrictions((shape, problem.view.dims), penalties.sparsity, ridge, 1.0)
    kinds = terms.with_others([term.with_coef(None) for term in terms.others])._replace(cp=None)
    objective = JointObjective(problem, penalties._replace(sparsity=None), limits, kinds)
    return objective, objective.point(terms)


def _like(blank: Term, given: Term) -> Term:
    shapes = [[part.shape for part in jax.tree.leaves(term)] for term in (given, blank)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"A term to start from has shape {shapes[0][0]}, where the model's has "
            f"{shapes[1][0]}: pass terms with the model's lags and series."
        )
    return jax.tree.map(lambda part, zeros: jnp.asarray(part, zeros.dtype), given, blank)


def _checked(place: int, term: Term, problem: Problem) -> Term:
    """A user's term in the data's dtype, if it gives one response for each row."""
    dtype, name = problem.target.dtype, f"terms[{place}], a {type(term).__name__},"
    term = as_dtype(term, dtype)
    term = term.with_coef(jax.tree.map(lambda part: jnp.asarray(part, dtype), term.coef))
    rows, wanted = (
        problem.past[0] if problem.spec.lags else problem.predictors,
        problem.target.shape,
    )
    for lag in [lag for lag in range(len(problem.spec.lags)) if term.acts_on(lag)] or [None]:
        # With NumPy's coefficients, a lag beyond their end is an error, where JAX would clip it.
        probe = term.with_coef(jax.tree.map(lambda part: np.zeros(part.shape, dtype), term.coef))
        try:
            shape = jax.eval_shape(lambda x, term=probe, lag=lag: term.apply(x, lag), rows).shape
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{name} fails on rows of shape {rows.shape} at lag={lag}: give it arrays that fit "
                f"the data and the lags, and use jax.numpy on them. {error}"
            ) from error
        if shape != (len(rows), *wanted[1:]):
            raise ValueError(
                f"{name} gives shape {shape} for rows of shape {rows.shape}: make its apply return "
                f"one response for each row, {(len(rows), *wanted[1:])}."
            )
    return term
