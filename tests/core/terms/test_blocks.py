"""Each block update against weighted least squares on a dense design."""

import itertools
import types

import jax
import numpy as np
import pytest
import scipy.linalg

from cpjax.core import CP, terms
from cpjax.core.contractions import all_series
from cpjax.core.terms import low_rank
from cpjax.core.terms.own_lags import own_ridge
from cpjax.core.terms.posing import joint_objective
from cpjax.core.updates import predictor_step

PENALTIES = terms.Penalties(ridge=3.0, own=5.0, modes=4.0, direct=6.0)
SPARSE = PENALTIES._replace(sparsity=(2, 2, None, None, None))


@pytest.fixture(scope="module", params=["diagonal", "modewise"])
def case(request, panel):
    """The updates from one point: with gaps and unequal variances, or with correlated noise."""
    spec = terms.Spec(panel.lags, True, 1, True, request.param == "diagonal", request.param)
    Y = panel.gappy if spec.gaps else panel.Y
    data = terms.Data(Y, None, panel.columns, panel.weights, np.array([0, 2.0, 0]))

    def updates(data, start):
        problem = terms.refresh(terms.prepare(data, spec), start)
        E = problem.evaluate(start)[1]
        objective, (cp, _) = joint_objective(problem, PENALTIES, start)
        limits, sparse = objective.limits, joint_objective(problem, SPARSE, start)[0].limits
        F = problem.columns.net_rows(all_series(problem.view, cp.predictor))
        target, usable = E + low_rank.fitted(cp, F, problem), jax.numpy.ones((3, 4), bool)
        projection = low_rank.projection(cp.response, target, problem, usable)

        def repeated(count, *kinds):
            def sweep(_, state):
                found, E = [], state[1]
                for term in state[0]:
                    found, E = term.update_after(found, E, problem, PENALTIES)
                return found, E

            return jax.lax.fori_loop(0, count, sweep, (list(kinds), E))[0]

        return problem, {
            "regressors": problem.evaluate(start)[0],
            "own": repeated(1 if spec.gaps else 30, start.own)[0],
            "modes": terms.Terms(None, None, *repeated(200, start.own, start.modes)),
            "direct": repeated(1000, start.direct)[0],
            "predictor": limits.to_cp(predictor_step(cp, projection, limits)[0]),
            "response": limits.to_cp(low_rank.response_step(cp, F, target, problem, limits)),
            "sparse": limits.to_cp(low_rank.response_step(cp, F, target, problem, sparse)),
            "own_ridge": own_ridge(problem, PENALTIES),
        }

    with jax.enable_x64(True):
        problem, found = jax.tree.map(np.asarray, jax.jit(updates)(data, panel.terms))
    across = np.diag(problem.weights.cells.ravel())
    if not spec.gaps:
        across = np.kron(*((s.basis * s.values) @ s.basis.T for s in problem.weights.spectra))
    seen = np.vstack([~np.isnan(Y[3:]).reshape(-1, 12), np.ones((3, 12))])
    rows = np.append(panel.weights[3:], np.ones(3))
    root = scipy.linalg.sqrtm(across).real
    columns = np.vstack([panel.columns[3:], np.diag([0, 2**0.5, 0])])
    E = _padded(np.nan_to_num(Y - problem.panel.centre)[3:] - panel.terms.apply_lags(problem.past))
    return types.SimpleNamespace(
        **found,
        start=panel.terms,
        past=problem.past,
        whiten=scipy.linalg.block_diag(
            *(w**0.5 * root * s for w, s in zip(rows, seen, strict=True))
        ),
        columns=np.kron(columns, np.eye(12)),
        rows=rows * seen.any(axis=1),
        row_columns=columns,
        E=E,
    )


def _padded(rows):
    return np.append(rows, np.zeros(3 * 12))


def _design(case, term_of, shape):
    """One column for each entry of a coefficient of this `shape`."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.column_stack([_padded(term_of(unit).apply_lags(case.past)) for unit in units])


def _solve(case, design, target, penalty_rows, free=None):
    """Penalised weighted least squares, with any `free` columns unpenalised."""
    free = np.zeros((len(design), 0)) if free is None else free
    top = case.whiten @ np.hstack([design, free])
    bottom = np.hstack([penalty_rows, np.zeros((len(penalty_rows), free.shape[1]))])
    right = np.append(case.whiten @ target, np.zeros(len(bottom)))
    solution = np.linalg.lstsq(np.vstack([top, bottom]), right, rcond=None)[0]
    return solution[: design.shape[1]], np.sum((np.vstack([top, bottom]) @ solution - right) ** 2)


def _own(case):
    design = _design(case, lambda coef: terms.Terms(None, own=terms.OwnLags(coef)), (2, 3, 4))
    ridge = case.own_ridge.ravel()
    unpooled = np.sqrt(ridge)[:, None] * (np.eye(12) - ridge / ridge.sum())
    return design, np.kron(np.eye(2), unpooled), case.start.own.coef.ravel()


def test_regressors(case):
    expected, _ = _solve(case, case.columns, case.E, np.zeros((0, 36)))
    np.testing.assert_allclose(case.regressors.coef.ravel(), expected, atol=1e-10)


def test_own_lags_with_their_pooled_coefficients_and_the_regressors(case):
    design, penalty, now = _own(case)
    expected, _ = _solve(case, design, case.E + design @ now, penalty, case.columns)
    np.testing.assert_allclose(case.own.coef.ravel(), expected, atol=1e-8)


def test_mode_terms_with_the_own_lags_and_the_regressors(case):
    def term_of(flat):
        matrices = flat[:9].reshape(1, 3, 3), flat[9:].reshape(1, 4, 4)
        return terms.Terms(None, modes=terms.ModeLags(matrices))

    def flatten(model):
        return np.concatenate([matrices.ravel() for matrices in model.modes.matrices])

    free = np.append(1 - np.eye(3), 1 - np.eye(4)) > 0
    own, unpooled, now = _own(case)
    design = np.hstack([_design(case, term_of, (25,))[:, free], own])
    target = case.E + design @ np.append(flatten(case.start)[free], now)
    penalty = scipy.linalg.block_diag(2 * np.eye(18), unpooled)
    expected, _ = _solve(case, design, target, penalty, case.columns)
    found = np.append(flatten(case.modes)[free], case.modes.own.coef)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert not flatten(case.modes)[~free].any()


def _netted(case, design):
    """A design as the CP and direct terms see it, and the residuals that they start from."""
    weighted = case.row_columns.T * case.rows
    hat = case.row_columns @ np.linalg.solve(weighted @ case.row_columns, weighted)
    net = design - np.kron(hat, np.eye(12)) @ design
    return net, case.E - case.columns @ case.regressors.coef.ravel()


def test_the_direct_term_meets_the_conditions_of_a_lasso(case):
    design = _design(case, lambda S: terms.Terms(None, direct=terms.Direct(S)), (3, 4, 3, 4, 2))
    design, E = _netted(case, design)
    S = case.direct.coef.ravel()
    E = E - design @ (S - case.start.direct.coef.ravel())
    slope = (case.whiten @ design).T @ (case.whiten @ E)
    assert 0 < np.count_nonzero(S) < S.size
    np.testing.assert_allclose(slope[S != 0], 6 * np.sign(S[S != 0]), atol=1e-3)
    assert np.abs(slope[S == 0]).max() <= 6 + 1e-3


def _refit(case, blocks, level=None):
    """The CP term after exact updates of these (mode, components) blocks, in turn."""
    weights, factors = case.start.cp.weights.copy(), [f.copy() for f in case.start.cp.factors]
    E = _netted(case, case.columns)[1]
    for mode, chosen in blocks:

        def term_of(loadings, mode=mode, chosen=chosen):
            parts = [loadings if d == mode else f[:, chosen] for d, f in enumerate(factors)]
            return terms.Terms(CP(np.ones(len(chosen)), tuple(parts)))

        shape = (len(factors[mode]), len(chosen))
        design = _netted(case, _design(case, term_of, shape))[0]
        target = E + design @ (factors[mode] * weights)[:, chosen].ravel()
        size = design.shape[1]
        fits = {
            kept: _solve(case, design[:, kept], target, 3**0.5 * np.eye(len(kept)))
            for kept in itertools.combinations(range(size), level or size)
        }
        best, new = min(fits, key=lambda kept: fits[kept][1]), np.zeros(size)
        new[list(best)] = fits[best][0]
        E, new = target - design @ new, new.reshape(shape)
        weights[chosen] = np.linalg.norm(new, axis=0)
        factors[mode][:, chosen] = new / weights[chosen]
    return CP(weights, tuple(factors)).to_dense()


def test_predictor_loadings(case):
    expected = _refit(case, [(mode, [r]) for mode in (2, 3, 4) for r in (0, 1)])
    np.testing.assert_allclose(case.predictor.to_dense(), expected, atol=1e-10)


def test_response_loadings(case):
    expected = _refit(case, [(0, [0, 1]), (1, [0, 1])])
    np.testing.assert_allclose(case.response.to_dense(), expected, atol=1e-10)


def test_sparse_response_loadings_are_the_best_of_all_supports(case):
    expected = _refit(case, [(mode, [r]) for mode in (0, 1) for r in (0, 1)], level=2)
    np.testing.assert_allclose(case.sparse.to_dense(), expected, atol=1e-10)
