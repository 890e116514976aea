import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpjax
from cpjax import plot
from cpjax.core.terms import Regressors, Terms
from cpjax.fitting.tar import result
from cpjax.models.model import Model


def with_coef(fit, coef, **options):
    """The fit's sample with another CP term, and the intercept that suits it."""
    sample = fit.sample
    options = dataclasses.replace(fit.model.options, rank=coef.rank, **options)
    left = Model.from_terms(sample, options, Terms(coef)).residuals()
    terms = Terms(coef, Regressors(left.mean(axis=0)[None]))
    return result(Model.from_terms(sample, options, terms))


def chosen(coef, numbers, shares=1.0):
    return cpjax.CP(coef.weights[numbers] * shares, tuple(f[:, numbers] for f in coef.factors))


@pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
@pytest.mark.parametrize("ridge", [0.0, 50.0])
def test_noise_is_seldom_detected(regression_data, ridge):
    X, Y, coef = regression_data
    rng = np.random.default_rng(0)
    noises = rng.normal(size=(20, *Y.shape)) + rng.normal(size=(20, len(Y), 1, 1))
    fits = [cpjax.fit(X, noise, 2, init=coef, ridge=ridge) for noise in noises]
    assert sum(fit.detected.any() for fit in fits) <= 1


def test_a_component_of_noise_is_marked_everywhere(regression_data):
    X, Y, coef = regression_data
    second = np.tensordot(X, chosen(coef, [1]).to_dense(), ([1, 2], [2, 3]))
    fit = cpjax.fit(X, Y - second, 2, init=coef, ridge=1.0)
    assert fit.detected.tolist() == [True, False]
    with pytest.warns(cpjax.IdentificationWarning, match="Component 1 does not stand clear"):
        assert fit.standard_errors().loadings["response_1"].detected.values.tolist() == [1, 0]
    real, noise = (fit.interaction_interval(0, 1, component) for component in (0, 1))
    assert real.significant.any() and not noise.significant.any() and not noise.detected
    lower, upper = fit.confidence_intervals()
    assert lower.weights[0] > 0 == lower.weights[1] and (upper.factors[2][:, 1] == 1).all()
    assert "Component 1 does not stand clear" in fit.summary()
    assert "Not detected" in plot.loadings(fit, 0, 1).get_title()
    assert "Not detected" not in plot.loadings(fit, 0, 0).get_title()
    assert plot.scree(fit).lines[1].get_xdata().tolist() == [1]


def test_copies_are_one_component_with_a_smaller_ridge(regression):
    single = with_coef(regression, chosen(regression.coef, [0]), ridge=10.0)
    copies = with_coef(regression, chosen(regression.coef, [0, 0], 0.5), ridge=20.0)
    assert copies.coef.rank == 2 and copies.detected.tolist() == [True, False]
    assert copies.components["copies"].tolist() == [2]
    assert_allclose(copies.components["weight"], single.coef.weights)
    assert_allclose(copies.loadings["response_2"], single.loadings["response_2"])
    found, expected = copies.standard_errors(), single.standard_errors()
    assert_allclose(found.weights, [expected.weights[0] / 2] * 2)
    assert_allclose(found.loadings["predictor_1"], expected.loadings["predictor_1"])
    assert copies.interaction_interval(0, 1, 1).significant.any()
    assert "components 0 + 1" in " ".join(copies.summary().split())
    assert "in 2 copies" in plot.interaction(copies, 0, 1, 1).get_title()


def test_two_halves_of_a_component_are_detected_once(regression):
    weights, (first, *others) = chosen(regression.coef, [0, 0, 1], np.array([0.5, 0.5, 1]))
    first = first + np.outer(np.cross(first[:, 0], first[:, 2]), [0.6, -0.6, 0])
    lengths = np.linalg.norm(first, axis=0)
    split = with_coef(regression, cpjax.CP(weights * lengths, (first / lengths, *others)))
    assert split.detected.tolist() == [True, False, True]


def test_the_rank_test_sees_what_is_missing_and_not_what_is_shrunk(regression):
    assert regression.rank_test().pvalue > 0.05
    assert (
        with_coef(regression, chosen(regression.coef, [0, 1], 0.3), ridge=99.0).rank_test()[1]
        > 0.05
    )
    lacking = with_coef(regression, chosen(regression.coef, [0, 1], np.array([1, 0]))).model
    off = cpjax.CP(lacking.coef.weights, tuple(f * [1, 0] for f in lacking.coef.factors))
    assert with_coef(regression, off).rank_test().pvalue == 0.01


@pytest.mark.slow
def test_rank_test_and_screen_with_other_terms_and_gaps(panel):
    rng = np.random.default_rng(0)
    Y = np.where(rng.random(panel.Y.shape) < 0.05, np.nan, panel.Y)
    fit = panel.given_terms(Y)
    assert fit.rank_test().pvalue > 0.05
    # A large component that the own lags undo explains nothing.
    weights, factors = panel.terms.cp
    corner = tuple(np.c_[np.eye(len(f), 1), f[:, 1]] for f in factors)
    own = panel.terms.own.coef.copy()
    own[0, 0, 0] -= 5
    terms = fit.model.terms._replace(
        cp=cpjax.CP(np.array([5, weights[1]]), corner), own=panel.terms.own._replace(coef=own)
    )
    assert not result(dataclasses.replace(fit.model, terms=terms)).detected[0]


@pytest.mark.slow
def test_only_the_real_component_is_stable(regression_data):
    X, Y, coef = regression_data
    fit = cpjax.fit(X, Y - np.tensordot(X, chosen(coef, [1]).to_dense(), ([1, 2], [2, 3])), 2)
    found = fit.stability(blocks=2, seeds=1)
    assert found.refit.values.tolist() == ["without 0 to 23", "without 24 to 47", "seed 1"]
    assert (found.min("refit") > 0.9).values.tolist() == [True, False]
    with pytest.raises(ValueError, match="blocks is 1"):
        fit.stability(1)


def test_effect_maps_agree_with_the_dense_coefficient(panel):
    fit = panel.given_terms()
    B = panel.matrices(panel.terms)[[0, 2]].reshape(2, 3, 4, 3, 4)
    assert_allclose(fit.effect_map(0, 1), np.einsum("labcd->ad", B) / 4)
    assert_allclose(fit.effect_map(1, "lag", how="norm") ** 2, np.einsum("labcd->bl", B**2))
    assert fit.effect_map(1, "lag").lag.values.tolist() == [1, 3]
    with pytest.raises(ValueError, match="pass one of"):
        fit.effect_map("lag", 0)


@pytest.mark.parametrize("noise", ["diagonal", "modewise", "full"])
def test_series_that_only_move_together_transmit_nothing(panel, noise):
    model = panel.given_terms().model
    alone = result(dataclasses.replace(model, terms=model.terms._replace(cp=None, modes=None)))
    both, passed, together = (
        alone.variance_decomposition(1, 4, noise=noise, channel=channel)
        for channel in ("both", "transmission", "correlation")
    )
    assert_allclose(passed[-1], np.eye(4), atol=1e-12)
    assert_allclose(passed + together, both, atol=1e-12)
    assert (np.trace(both[-1]) < 3) == (noise != "diagonal")
    assert plot.heatmap(both[-1]).images[0].get_clim()[0] == 0


def test_transmitted_shares_agree_with_dense_matrices(tar, var):
    scale = tar.sample.y.scaling.scale.ravel()
    Psi, noise = var.ma_rep(3) / scale[:, None], var.sigma_u
    cities = np.repeat(np.eye(3), 4, axis=1)
    parts = [np.einsum("sij,jk,sik->i", Psi, noise * np.outer(c, c), Psi) for c in cities]
    parts = cities @ np.transpose(parts)
    found = tar.variance_decomposition("city", 4, noise="full", channel="transmission")
    assert_allclose(found[-1], parts / parts.sum(axis=1, keepdims=True), rtol=1e-6)


def test_a_summary_names_modes_and_signs_within_100_columns(tar):
    text = tar.summary()
    assert max(map(len, text.splitlines())) <= 100
    loading = tar.loadings["lagged_item"].sel(component=1).to_series()
    label = loading.abs().idxmax()
    assert f"lagged_item={label} ({loading[label]:+.2f})" in text
