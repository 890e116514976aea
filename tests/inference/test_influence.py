"""Standard errors, the bootstrap and the Granger test of models with every term."""

import dataclasses
import functools

import numpy as np
import pytest
from scipy import linalg

import cpjax
from cpjax import inference
from cpjax.inference import influence
from cpjax.inference.residuals import Residuals

close = np.testing.assert_allclose


def dense_errors(model):
    """White's errors of the CP term, own lags and exog, from one explicit design matrix."""
    X, options, coef = model.design()[0].reshape(93, 12, 2), model.options, model.coef
    designs, lifts, eye = [], [], np.eye(12)
    for r, weight in enumerate(coef.weights):
        parts = [factor[:, r] for factor in coef.factors]
        bases = [linalg.null_space(part[None]) for part in parts]
        lifts += [np.ones((1, 1)), *(basis / weight for basis in bases)]
        steps = [[*parts[:d], s, *parts[d + 1 :]] for d, b in enumerate(bases) for s in b.T]
        for step in [parts, *steps]:
            designs.append(X.reshape(93, -1) @ functools.reduce(np.kron, step).reshape(12, -1).T)
    cp = len(designs)
    for dim, place in [(3, lambda m: np.kron(m, np.eye(4))), (4, lambda m: np.kron(np.eye(3), m))]:
        units = np.eye(dim * dim)[~np.eye(dim, dtype=bool).ravel()].reshape(-1, dim, dim)
        designs += [X[..., 0] @ place(unit).T for unit in units]
    designs += [X[..., lag] * unit for lag in range(2) for unit in eye]
    designs += [np.outer(column, unit) for column in model.sample.columns()[3:].T for unit in eye]
    shrink = model.own_ridge.ravel()
    own = np.diag(shrink) - np.outer(shrink, shrink) / shrink.sum()
    ridges = options.ridge * np.eye(cp), options.mode_ridge * np.eye(18)
    cov = np.kron(*model.noise_cov)
    J = np.array(designs) * model.sample.observed.reshape(93, 12)
    WJ = J @ np.linalg.inv(cov) * np.diag(cov).mean() * model.row_weights[:, None]
    H = np.einsum("kti,lti->kl", J, WJ) + linalg.block_diag(*ridges, own, own, np.zeros((72, 72)))
    errors = Residuals.inflated(model).values.reshape(93, 12)
    changes = np.linalg.solve(H, np.einsum("kti,ti->kt", WJ, errors))
    parts = linalg.block_diag(*lifts) @ changes[:cp], changes[cp + 18 : cp + 42], changes[-12:]
    waves = model.sample.calendar.columns(np.arange(4))[:, 1:]
    parts += ((waves @ changes[-48:-12].reshape(3, -1)).reshape(48, -1),)
    return [np.linalg.norm(part, axis=1) for part in parts]


def test_errors_match_a_dense_sandwich(joint, monkeypatch):
    monkeypatch.setattr(influence, "_leverage_factors", lambda *_: np.ones(34))
    cp, own, exog, season = dense_errors(joint.model)
    model = dataclasses.replace(joint.model)  # A copy, for which nothing is remembered.
    others, errors = inference.term_errors(model), inference.standard_errors(model)
    close(np.vstack([errors.weights, *errors.factors]).T.ravel(), cp, rtol=1e-6)
    assert others.keys() == joint.terms.keys()
    close(others["own_lags"].to_numpy().ravel(), own, rtol=1e-6)
    close(others["exog"].to_numpy().ravel(), exog, rtol=1e-6)
    close(next(x for x in others.values() if "phase" in x.dims).to_numpy().ravel(), season, 1e-6)


def test_the_papers_model_gets_whites_errors_by_either_road(regression):
    changes = influence.influence(regression.model).shared.cp[:, :, 0]
    close(np.linalg.norm(changes, axis=0), regression.standard_errors(robust=True).weights, 0.03)


@pytest.fixture(scope="module")
def draws(joint):
    return joint.bootstrap(60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpjax.ConvergenceWarning")
def test_the_bootstrap_follows_every_term(joint, draws, panel):
    found, expected = draws.term_errors(), joint.term_errors()
    for name in expected:
        assert 0.8 < (found[name] / expected[name]).median() < 1.25, name
    options = {"level": 0.8, "exog": panel.exog[96:99], "given": np.full((1, 3, 4), np.nan)}
    options["given"][0, 1, 1] = 25
    ours, normal = (np.array(x.forecast_interval(3, **options)) for x in (draws, joint))
    close(ours[:, 0, 1, 1], 25)
    assert 0.9 < np.ptp(ours, axis=0).mean() / np.ptp(normal, axis=0).mean() < 1.3
    assert np.abs(ours - normal).mean() < 0.5
    bands = draws.impulse_response((0, 1), 1, level=0.8, cumulative=True)
    first = [
        panel.matrices(inference.resampling.member(draws.terms, i))[0, :, 1] for i in range(60)
    ]
    close(bands.standard_error[1].to_numpy().ravel(), np.std(first, axis=0, ddof=1))
    assert bands.estimate.equals(joint.impulse_response((0, 1), 1, cumulative=True))


def test_rows_of_no_weight_do_not_reach_the_noise(joint):
    model, rows = joint.model, np.flatnonzero(joint.model.row_weights == 0)
    kept = inference.refits._resampled_rows(
        inference.refits.centred_errors(model)[1], "residual", 9, np.random.default_rng(0)
    )[0]
    assert (kept[:, rows] == rows).all() and np.isin(kept, rows).sum() == 9 * len(rows)
    errors, seen = np.nan_to_num(joint.residuals), model.sample.observed
    expected = np.tensordot(model.row_weights, errors**2, 1) / np.tensordot(
        model.row_weights, seen, 1
    )
    ratio = joint.noise_covariance() / expected
    assert 1.1 < ratio.min() <= ratio.max() < 1.2


def linked(kind, seed):
    """Label 0 of the first mode drives the others, only itself, or nothing."""
    rng = np.random.default_rng(seed)
    response = np.array(
        [[1, 0.6], [0, 0.8], [0, 0]] if kind == "itself" else [[0.6, 0], [0.8, 0.6], [0, 0.8]]
    )
    predictor = np.array(
        [[{"others": 0.5, "itself": 1, "nothing": 0}[kind], 0], [0.6, -0.8], [0.8, 0.6]]
    )
    other = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 2)))[0]
    coef = cpjax.CP(np.array([0.7, 0.8]), (response, other, predictor, other))
    Y, B = rng.normal(size=(193, 3, 4)), coef.to_dense()
    for t in range(1, len(Y)):
        Y[t] += np.tensordot(B, Y[t - 1])
    return cpjax.fit_tar(Y, 2, init=coef)


@pytest.mark.filterwarnings("ignore:The loadings of component")
def test_granger_sees_a_link_and_neither_kind_of_null():
    pvalues = {
        kind: np.array([linked(kind, seed).granger_test({0: 0}).pvalue for seed in range(30)])
        for kind in ("others", "itself", "nothing")
    }
    assert np.mean(pvalues.pop("others") < 0.05) > 0.8
    assert all(0.35 < null.mean() < 0.65 for null in pvalues.values())


def test_granger_of_a_full_rank_vector_is_the_usual_wald_test():
    import statsmodels.api as sm

    Y = np.random.default_rng(0).normal(size=(97, 2))
    for t in range(1, len(Y)):
        Y[t] += np.array([[0.6, 0.2], [0.1, -0.5]]) @ Y[t - 1]
    start = cpjax.CP(np.ones(2), (np.eye(2), np.eye(2)))
    test = cpjax.fit_tar(Y, 2, init=start, tol=1e-12).granger_test({0: [1]})
    peer = sm.OLS(Y[1:, 0], sm.add_constant(Y[:-1])).fit(cov_type="HC1")
    assert test.df == 1 and test.statistic == pytest.approx(peer.tvalues[2] ** 2, rel=0.02)


def test_granger_counts_mode_terms_and_names_bad_causes(joint, tar):
    with pytest.warns(cpjax.FitWarning, match="poorly determined"):
        assert joint.granger_test({1: [0, 1]}).df == 2 * 2 + 2 * 2
    for cause, message in [
        ("a", "pass a dict of one mode"),
        ({"city": "q"}, "cause has 'q' for city"),
        ({"city": list("abc")}, "leave some to be predicted"),
    ]:
        with pytest.raises(ValueError, match=message):
            tar.granger_test(cause)
    options = dataclasses.replace(tar.model.options, sparsity=(2, 2, 2, 2, None))
    with pytest.raises(ValueError, match="sparse fit"):
        inference.granger_test(dataclasses.replace(tar.model, options=options), {"city": "a"})
