"""Dynamics and conditional forecasts of a model with every term, against dense Gaussian algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from cpjax import inference
from cpjax.inference import dynamics, gaps

close = np.testing.assert_allclose
STEPS, Z = 5, 1.959963984540054


def shock_map(B, masks):
    """The errors of consecutive rows from their shocks. A cell that is masked out has none."""
    rows = len(masks)
    feedback = sum(np.kron(np.eye(rows, k=-lag), B[lag - 1]) for lag in (1, 2, 3))
    mask = np.diag(np.ravel(masks).astype(float))
    return np.linalg.solve(np.eye(12 * rows) - mask @ feedback, mask)


def dense_noise(fit, form):
    found, varies = fit.noise_covariance(form), fit.sample.varies.ravel()
    dense = {"diagonal": lambda v: np.diag(v.ravel()), "modewise": lambda m: np.kron(*m)}
    return dense.get(form, np.asarray)(found) * np.outer(varies, varies)


def joint_covariance(panel, fit, form="full", window=0):
    """Of the next rows in the data's units, after a history whose last rows may have gaps."""
    sample = fit.sample
    gaps = np.isnan(sample.series()[len(sample.y.values) - window :]).reshape(-1, 12)
    masks = np.vstack([gaps, np.ones((STEPS, 12))])
    scale = np.tile(np.broadcast_to(sample.y.scaling.scale, (3, 4)).ravel(), len(masks))
    errors = scale[:, None] * shock_map(panel.matrices(fit.model.terms), masks)
    if sample.transform.differences:
        unseen = np.isnan(sample.given.values[len(sample.given.values) - window :]).reshape(-1, 12)
        errors = (
            shock_map(np.eye(3, 1)[..., None] * np.eye(12), [*unseen, *masks[window:]]) @ errors
        )
    errors = errors[12 * window :]
    return errors @ block_diag(*[dense_noise(fit, form)] * len(masks)) @ errors.T


@pytest.fixture(scope="module")
def fits(panel):
    ragged = panel.Y.copy()
    ragged[-1, 0], ragged[-3:, 1, 1], ragged[-4, 2] = np.nan, np.nan, np.nan
    holed = panel.Y.copy()
    holed[:, 0, 0], holed[:, 1, 2] = np.nan, 0.25
    return {
        "complete": panel.given_terms(standardize=True),
        "ragged": panel.given_terms(ragged),
        "holed": panel.given_terms(holed),
        "levels": panel.given_terms(panel.Y.cumsum(axis=0), difference=1, standardize=True),
        "ragged logs": panel.given_terms(ragged, log=True, difference=1, standardize=True),
    }


@pytest.mark.parametrize("form", ["full", "modewise", "diagonal"])
@pytest.mark.parametrize("name", ["complete", "ragged", "holed", "levels", "ragged logs"])
def test_intervals_and_conditional_forecasts(panel, fits, name, form, monkeypatch):
    monkeypatch.setattr(dynamics, "_ROOM", 2**22 if "ragged" in name else 2000)
    fit, exog = fits[name], panel.exog[96 : 96 + STEPS]
    into, back = (np.log, np.exp) if "logs" in name else (np.asarray,) * 2
    cov = joint_covariance(panel, fit, form, window=6 * ("ragged" in name))
    mean = into(fit.forecast(STEPS, exog=exog)).ravel()
    lower, upper = map(into, fit.forecast_interval(STEPS, exog=exog, noise=form))
    close(upper.ravel(), mean + Z * np.sqrt(np.diag(cov)), rtol=1e-10)
    close(lower.ravel(), mean - Z * np.sqrt(np.diag(cov)), rtol=1e-10)

    cells, known = [1, 2, 7, 17, 40, 47], np.full(12 * STEPS, np.nan)
    known[cells] = mean[cells] + np.sqrt(np.diag(cov))[cells] * [1, -2, 0.5, 1, 2, -1]
    gain = cov[:, cells] @ np.linalg.inv(cov[np.ix_(cells, cells)])
    mean, cov = mean + gain @ (known - mean)[cells], cov - gain @ cov[cells]
    options = {"exog": exog, "given": back(known).reshape(-1, 3, 4)[:4], "noise": form}
    close(into(inference.conditional_forecast(fit, STEPS, **options)).ravel(), mean, rtol=1e-10)
    deviations = np.where(np.isnan(known), np.sqrt(np.abs(np.diag(cov))), 0)
    upper = into(fit.forecast_interval(STEPS, **options)[1])
    close(upper.ravel(), mean + Z * deviations, rtol=1e-10)

    paths = into(fit.simulate_paths(STEPS, 2000, **options).to_numpy()).reshape(2000, -1)
    noisy = deviations > 0
    close((paths.mean(axis=0) - mean)[noisy] / deviations[noisy], 0, atol=0.1)
    close(paths.std(axis=0)[noisy], deviations[noisy], rtol=0.07)
    close(paths[:, cells], np.tile(known[cells], (2000, 1)))


def test_random_shocks_stand_for_the_gaps_of_a_large_model(panel, monkeypatch):
    Y = panel.Y.copy()
    Y[-12:][np.random.default_rng(0).random(Y[-12:].shape) < 0.6] = np.nan

    def widths():
        return np.ptp(panel.given_terms(Y).forecast_interval(3, exog=panel.exog[96:99]), axis=0)

    exact = widths()
    monkeypatch.setattr(gaps, "_SHOCKS", (64, 64))
    monkeypatch.setattr(gaps, "_MATRIX_SPEED", 0)
    assert 0 < np.abs(widths() / exact - 1).max() < 0.05


@pytest.mark.parametrize("name", ["complete", "levels"])
def test_covariances_are_the_diagonal_blocks(panel, fits, name):
    blocks = joint_covariance(panel, fits[name]).reshape(STEPS, 12, STEPS, 12)
    close(fits[name].forecast_covariance(STEPS), np.einsum("hihj->hij", blocks), atol=1e-10)


@given(st.integers(0, 2), st.integers(0, 3))
def test_responses_and_their_sums(panel, fits, row, column):
    fit = fits["ragged"]
    errors = shock_map(panel.matrices(fit.model.terms), np.ones((9, 12)))
    expected = errors[:, 4 * row + column].reshape(9, 3, 4)
    close(fit.impulse_response((row, column), 8), expected, atol=1e-12)
    close(fit.impulse_response((row, column), 8, cumulative=True), expected.cumsum(0), atol=1e-12)


@pytest.mark.parametrize("form", ["full", "modewise"])
def test_variance_decomposition(panel, fits, form):
    fit = fits["complete"]
    terms = shock_map(panel.matrices(fit.model.terms), np.ones((6, 12)))[:, :12].reshape(6, 12, 12)
    cov = dense_noise(fit, form)

    def variances(noise):
        return np.einsum("hij,jk,hik->hi", terms, noise, terms).cumsum(axis=0)

    groups = np.arange(12).reshape(3, 4)
    parts = [variances(cov[:, g] @ np.linalg.solve(cov[np.ix_(g, g)], cov[g])) for g in groups]
    found = fit.variance_decomposition(0, 6, keep=[0, 1], noise=form, normalize=False)
    close(found.to_numpy().reshape(6, 12, 3), np.stack(parts / variances(cov), axis=-1), rtol=1e-9)


def test_a_constant_series_is_certain_and_an_absent_one_is_nan(panel, fits):
    fit = fits["holed"]
    for limit in fit.forecast_interval(3, exog=panel.exog[96:99]):
        assert (limit[:, 1, 2] == 0.25).all() and np.isnan(limit).sum() == 3
    responses = fit.impulse_response((2, 2), 3, generalized=True)
    assert (responses[:, 1, 2] == 0).all() and np.isnan(responses[:, 0, 0]).all()
    shares = fit.variance_decomposition(0, 2, keep=[0, 1]).sum("shock", skipna=False)
    close(shares, np.broadcast_to(np.where(fit.sample.varies, 1, np.nan), (2, 3, 4)))
    with pytest.raises(ValueError, match="shock a series that varies"):
        fit.impulse_response((1, 2))


def test_a_nowcast_is_aligned_by_label_and_date(tar, var):
    later = tar.forecast(3)
    known = (later + 10).where((later.city == "b") & (later["item"] == "x"))[1:2]
    found = tar.forecast(3, given=known.transpose("time", "item", "city")[:, ::-1])
    cov = var.forecast_cov(2)[1]
    close((found - later)[1].to_numpy().ravel(), 10 * cov[5] / cov[5, 5], rtol=1e-8)


def test_gaps_do_not_weaken_the_correlations(panel):
    long = type(panel)(rows=1500)
    gappy = np.where(np.random.default_rng(0).random(long.Y.shape) < 0.3, np.nan, long.Y)
    whole, part = (long.given_terms(Y).noise_covariance("full") for Y in (long.Y, gappy))
    within = np.kron(np.eye(3), 1 - np.eye(4)) > 0
    assert part[within].mean() == pytest.approx(whole[within].mean(), rel=0.1)


def test_few_rows_for_many_given_series_use_the_modewise_covariance(panel):
    short = type(panel)(rows=40)
    fit, known = short.given_terms(), short.Y[-1:].copy()
    known[0, 0, 0] = np.nan
    options = {"given": known, "exog": short.exog[40:41]}
    expected = inference.conditional_forecast(fit, 1, noise="modewise", **options)
    close(fit.forecast(1, **options), expected)
