import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cpjax
from cpjax.inference import holdout
from cpjax.models import unreleased
from experiments import nowcast as experiment

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
WITHIN = 0.8 ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
COVARIANCE = np.kron(0.6 * np.eye(4) + 0.4, WITHIN)


def months(rows, seed=0):
    draws = np.random.default_rng(seed).multivariate_normal(np.zeros(12), COVARIANCE, rows)
    return draws.reshape(rows, 4, 3)


@pytest.fixture(scope="module")
def quarters():
    """448 quarters, of which the fits see 48."""
    rng, X = np.random.default_rng(1), months(448)
    factors = tuple(np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in (3, 4, 4, 3))
    Y = np.einsum("abcd,tcd->tab", cpjax.CP(np.array([9.0, 6.0]), factors).to_dense(), X)
    time = {"time": pd.period_range("1900Q1", periods=448, freq="Q")}
    X = xr.DataArray(5 + 2 * X, time | {"driver": list("wxyz"), "month": [1, 2, 3]})
    Y = (Y + 0.3 * rng.normal(size=Y.shape)) * [1, 1, 10, 100]
    Y = xr.DataArray(Y, time | {"station": list("abc"), "gas": range(4)})
    return X.assign_coords(kind=("driver", ["real", "price", "real", "real"])), Y


@pytest.fixture(scope="module")
def fit(quarters):
    return cpjax.fit(*(part[:48] for part in quarters), 2, standardize=True, missing="model")


def test_the_low_rank_solve_is_the_dense_conditional_mean():
    Z, seen = months(30).reshape(30, 12), np.random.default_rng(0).random(12) < 0.6
    for each in unreleased._correlations(Z, (4, 3)):
        blocks = np.zeros((12, 12))
        blocks[each.cells[:, :, None], each.cells[:, None]] = each.blocks
        dense = blocks + 0.7 * Z.T @ Z / 30
        expected = Z[:, seen] @ np.linalg.solve(dense[seen][:, seen], dense[seen])
        assert_allclose(next(each.expected(Z, seen, [0.7])), expected, atol=1e-10)


@pytest.mark.parametrize("hidden", [np.s_[:, 1:], np.s_[:, 2], np.s_[0], np.s_[1:3, 1:]])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_the_fill_is_nearly_as_good_as_that_of_the_true_covariance(hidden, order):
    training, truth, gaps = months(200), months(500, seed=1), np.zeros((4, 3), bool)
    training[np.random.default_rng(0).random(training.shape) < 0.03] = np.nan
    gaps[hidden] = True
    new, seen = np.where(gaps, np.nan, truth), ~gaps.ravel()
    found = unreleased.Imputer(training.transpose(order)).fill(new.transpose(order))
    best = truth[:, ~gaps] @ np.linalg.solve(COVARIANCE[seen][:, seen], COVARIANCE[seen])
    assert_array_equal(found.transpose(order)[:, ~gaps], truth[:, ~gaps])
    error = np.sum((found.transpose(order) - truth) ** 2)
    assert error < 1.1 * np.sum((best.reshape(truth.shape) - truth) ** 2)


def test_constant_unseen_and_empty_cells_and_tiny_samples():
    training = months(20)
    training[:, 0], training[:, 1] = 7, np.nan
    for rows in (2, 20):
        found = unreleased.Imputer(training[:rows]).fill(np.full((1, 4, 3), np.nan))
        assert_allclose(found[0], training[:rows].mean(axis=0))


def test_predict_and_the_baselines_fill_as_the_nowcast_does(fit, quarters):
    X, Y = quarters
    ragged = X.where(X.month == 1)[48:52]
    found = fit.nowcast(ragged.transpose("time", "month", "driver"))
    xr.testing.assert_allclose(found.mean, fit.predict(ragged))
    xr.testing.assert_allclose(found.mean, fit.predict(found.predictors))
    later, means = X.where(X.month == 1)[48:], X[:48].mean("time")
    misses = [((fit.predict(rows) - Y) ** 2).sum() for rows in (later, later.fillna(means))]
    assert misses[0] < 0.8 * misses[1]
    ridge = cpjax.baselines.Ridge(ridge=1.0).fit(X[:48], Y[:48])
    xr.testing.assert_allclose(ridge.predict(ragged), ridge.predict(found.predictors))


def test_contributions_are_the_dense_ones_and_add_up(fit, quarters):
    X, Y = quarters
    found = fit.nowcast(X.where(X.month < 3)[48:50])
    standard = (found.predictors - X[:48].mean("time")) / X[:48].std("time")
    cells = np.einsum("abcd,tcd,ab->cdtab", fit.coef.to_dense(), standard, Y[:48].std("time"))
    assert_allclose(found.contributions(), cells.sum(axis=1))
    assert_allclose(found.contributions(mode="month"), cells.sum(axis=0))
    assert_allclose(found.contributions("kind").sel(source="price"), cells[1].sum(axis=0))
    assert_allclose(found.baseline, fit.predict(X[:48].mean("time").values[None].repeat(2, 0)))
    assert_allclose(found.baseline + found.contributions("kind").sum("source"), found.mean)


def test_intervals_cover_and_narrow_as_months_come_in(fit, quarters):
    (X, Y), widths = (part[48:] for part in quarters), []
    for known in (1, 2, 3):
        lower, upper = fit.nowcast(X.where(X.month <= known)).interval(0.9)
        assert 0.84 < ((lower < Y) & (upper > Y)).mean() < 0.96
        widths.append((upper - lower)[0])
    assert widths[0].sum() > widths[1].sum() > widths[2].sum()
    lower, upper = fit.nowcast(X[:2].where(X.month <= xr.DataArray([1, 3], dims="time"))).interval(
        0.9
    )
    assert_allclose(upper - lower, widths[::2])


def test_history_widens_the_intervals_of_the_series_that_err_more(fit, quarters):
    X, Y = (part[:81].copy() for part in quarters)
    Y[48:, 0, 0] += 5 * (-1) ** np.arange(33)

    def width(history, form=lambda part: part):
        lower, upper = fit.nowcast(
            form(X[80:]), history=history and [*map(form, history)]
        ).interval()
        return (upper - lower).values[0]

    growth = width((X[:80], Y[:80])) / width(None)
    assert growth[0, 0] > 5 and growth[1:].max() < 1.5
    assert_allclose(width((X[:48], Y[:48])), width(None))
    for rows in (np.s_[:80], np.s_[48:80]):
        assert_allclose(width((X[rows], Y[rows]), np.asarray), width((X[40:80], Y[40:80])))
    options = {"test_rows": 33, "refit": False, "levels": [0.025, 0.975], "progress": False}
    last = cpjax.evaluate(lambda X, Y: fit, X, Y, **options).table()[-12:]
    assert_allclose(last["q0.975"] - last["q0.025"], width((X[:80], Y[:80])).ravel())


def test_no_refit_has_seen_the_rows_that_it_is_scored_on(fit):
    refits = holdout._refits(fit.model)
    assert_array_equal(sum(held for held, _ in refits), 1)
    assert all(np.array_equal(refit.sample.weights, ~held) for held, refit in refits)


def test_error_quantiles_follow_the_shape_and_each_series_scale():
    levels, scales = [0.05, 0.25, 0.5, 0.95], np.geomspace(1, 100, 300)
    errors = np.random.default_rng(0).standard_t(4, size=(100, 300)) * scales
    errors[2:, 0] = np.nan
    found = holdout.error_quantiles(errors, errors, levels)
    assert_allclose(stats.t.cdf(found / scales, 4).mean(axis=1), levels, atol=0.01)
    assert np.isfinite(found).all()
    few = errors[:12, 1]
    assert np.all(np.diff(holdout.error_quantiles(few, few, [0.9, 0.99, 0.999])) > 0)


def test_an_average_and_the_study(fit, quarters):
    X, Y = (part[:52] for part in quarters)
    own, mean = (each.nowcast(X[48:]) for each in (fit, cpjax.average([fit, fit], [1, 3])))
    xr.testing.assert_allclose(own.quantiles(), mean.quantiles())
    xr.testing.assert_allclose(own.contributions(), mean.contributions())
    lower, upper = own.interval(0.9)
    table = experiment.study(lambda X, Y: fit, X, Y, 4)
    assert table["coverage_90_without_history"].iloc[-1] == ((lower <= Y) & (upper >= Y)).mean()
    assert table["error"][0] != table["error_by_means"][0]
    assert table["error"][2] == pytest.approx(table["error_by_means"][2])


def test_bad_input_is_named(fit, quarters):
    X, Y = quarters
    found = fit.nowcast(X[:1])
    for call, message in [
        (lambda: found.interval(90), "level is 90"),
        (lambda: found.quantiles([0.5, 1.0]), "levels is"),
        (lambda: found.contributions("sector"), "pass one of"),
        (lambda: fit.nowcast(X[50:51], history=Y[:50]), r"tuple \(X, Y\)"),
        (lambda: fit.nowcast(X[50:51], history=(X[:49], Y[1:50])), "different times"),
        (lambda: fit.nowcast(X[50:51], history=(X[:51], Y[:51])), "end it before them"),
        (lambda: fit.nowcast(X[:1, :2]), "lacks 2"),
        (lambda: fit.nowcast(X[:1], exog=np.ones(1)), "fitted without it"),
        (lambda: cpjax.fit_tar(Y[:49], 2, ridge=9).nowcast(Y[:1]), r"forecast\(given="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
