"""From a problem and the terms to start from, to the objective and its first point."""

import jax
import jax.numpy as jnp

from cpjax.core.iterate import restrictions
from cpjax.core.terms.extended import added_terms, with_added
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
    rows = jax.ShapeDtypeStruct((problem.rows, *problem.predictors.shape[1:]), dtype)
    terms = terms.with_others(others)._replace(cp=given.cp)
    terms = with_added(terms, added_terms(given), rows, shape, len(problem.spec.lags))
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
