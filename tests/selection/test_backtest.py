"""Horizons, exogenous series, fixed coefficients, scores and dates, mostly on NumPy models."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.metrics import mean_pinball_loss

import cpjax
from cpjax.selection.comparison import diebold_mariano

MONTHS = pd.date_range("2010-01-01", periods=49, freq="MS")
VALUES = np.random.default_rng(0).normal(size=(49, 3, 4))
Y = xr.DataArray(VALUES, {"time": MONTHS, "city": list("abc"), "gas": range(4)})
Y = Y.assign_coords(region=("city", ["west", "east", "west"]))
LEVELS = (0.9, 0.1, 0.5)


class Blend:
    """Step `h` is the training mean, plus the last row over `h`, plus any exogenous series."""

    def __init__(self, train, exog=None):
        self.train = np.asarray(train)

    def forecast(self, steps, history=None, exog=None):
        last = np.asarray(self.train if history is None else history)[-1]
        path = self.train.mean(axis=0) + np.multiply.outer(1 / np.arange(1, steps + 1), last)
        return path if exog is None else path + np.asarray(exog)[-steps:, None, None]

    def forecast_quantiles(self, steps, levels, **given):
        return np.add.outer(stats.norm.ppf(levels), self.forecast(steps, **given))


def zero(train):
    return SimpleNamespace(forecast=lambda steps: np.zeros((steps, *train.shape[1:])))


def backtest(fitter=Blend, data=Y, **options):
    return cpjax.evaluate_tar(fitter, data, **{"test_rows": 9, "progress": False} | options)


@pytest.mark.parametrize(("refit", "every"), [(True, 1), (False, 9), (4, 4)])
@pytest.mark.parametrize("window", [None, 7])
def test_every_step_comes_from_the_right_rows(refit, every, window):
    Z = pd.Series(np.arange(49.0), MONTHS)
    table = backtest(steps=3, refit=refit, window=window, exog=Z).table()
    assert len(table) == 9 * 3 * 12
    for row in table[::7].itertuples():
        end, cell = MONTHS.get_loc(row.cutoff) + 1, ("abc".index(row.city), row.gas)
        fitted, series = end - (end - 38) % every, VALUES[:, *cell]
        mean = series[fitted - (window or fitted) : fitted].mean()
        target = end + row.step - 1
        assert (row.time, row.actual) == (MONTHS[target], series[target])
        assert row.forecast == pytest.approx(mean + series[end - 1] / row.step + target)
        assert row.region == ("east" if row.city == "b" else "west")


def test_the_fitter_gets_its_own_rows_of_exog_by_name_or_by_place():
    seen, Z = [], np.arange(49.0)
    for fitter in (
        lambda y, rank=2, exog=None: seen.append(exog) or Blend(y),
        lambda y, z: seen.append(z) or Blend(y),
    ):
        backtest(fitter, test_rows=1, window=5, exog=Z)
    assert_array_equal(seen, [Z[43:48]] * 2)


def test_scores_are_those_of_scikit_learn_and_skip_gaps():
    gappy = Y.copy()
    gappy[-1, 0] = np.nan
    result = backtest(data=gappy, steps=2, levels=LEVELS, missing="model")
    scores, table = result.scores(["step", "region"]), result.table().dropna()
    for key, part in table.groupby(["step", "region"]):
        losses = [mean_pinball_loss(part.actual, part[f"q{p}"], alpha=p) for p in LEVELS]
        inside = part.actual.between(part["q0.1"], part["q0.9"]).mean()
        sizes = part.error.abs().mean(), np.sqrt(np.mean(part.error**2))
        assert_allclose(scores.loc[key], [len(part), *sizes, np.mean(losses), inside])
    assert list(scores) == ["count", "mae", "rmse", "pinball", "coverage_80"]
    assert result.scores(None)["count"].item() == 9 * 2 * 12 - 4


def test_standard_units_come_from_the_rows_before_the_first_cutoff():
    found = backtest(zero, VALUES * [1, 10, 100, 1000]).scores("mode_1", standardize=True)
    assert_allclose(found["mae"], np.abs(VALUES[40:] / VALUES[:40].std(axis=0)).mean(axis=(0, 1)))


def test_a_mode_may_have_the_name_of_a_column():
    table = backtest(data=Y.rename(gas="step")).table()
    assert (set(table["step"]), set(table["step_label"])) == ({1}, {0, 1, 2, 3})


def test_our_fits_give_their_own_quantiles_with_fixed_coefficients():
    fit = cpjax.fit_tar(Y[:-3], 2, ridge=9)
    table = backtest(lambda _: fit, test_rows=2, steps=2, refit=False, levels=LEVELS).table()
    expected = fit.forecast_quantiles(2, [0.9], history=Y[:-2])
    assert_allclose(table["q0.9"][24:], expected.values.ravel())
    with pytest.raises(ValueError, match="has data up to the time 2013-10"):
        backtest(lambda _: fit)


def dated(shift, form=lambda index: index):
    def fitter(train):
        def forecast(steps):
            index = pd.date_range(train.index[-1], periods=steps + 3, freq="MS")[1 + shift :]
            return pd.DataFrame(0.0, form(index[:steps]), train.columns)

        return SimpleNamespace(forecast=forecast)

    return fitter


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(
    "form", [lambda i: i, lambda i: i.to_period("M"), lambda i: i + pd.offsets.MonthEnd()]
)
def test_a_forecast_must_bear_the_period_of_its_row(steps, form):
    frame = pd.DataFrame(VALUES[:, 0], MONTHS)
    assert_allclose(backtest(dated(0, form), frame, steps=steps).errors, frame[-9:])
    for shift in (-1, 1):
        with pytest.raises(ValueError, match=r"is dated 2013.* would be scored on 2013"):
            backtest(dated(shift, form), frame, steps=steps)


def test_skipped_periods_and_dropped_rows_are_not_scored_on_another_date():
    frame, mean = pd.DataFrame(VALUES[:, 0], MONTHS), cpjax.baselines.Mean().fit_tar
    with pytest.warns(cpjax.SpacingWarning), pytest.raises(ValueError, match="dated 2013-12"):
        backtest(mean, frame.drop(MONTHS[47]), test_rows=1)
    gappy = Y.copy()
    gappy[[5, 47]] = np.nan  # After the first gap, forecasts are labelled by step.
    with pytest.warns(cpjax.SpacingWarning), pytest.raises(ValueError, match="other dates"):
        backtest(
            lambda y: cpjax.fit_tar(y.dropna("time"), 2, ridge=9),
            gappy,
            test_rows=1,
            missing="model",
        )


def test_a_regression_sees_only_what_was_known_and_keeps_its_dates():
    def fitter(X, Y):
        assert not X.isnull().any()
        return SimpleNamespace(predict=lambda new: new.fillna(0))

    options = {"test_rows": 3, "progress": False}
    known = Y.where(Y.gas < 2)
    found = cpjax.evaluate(fitter, Y, Y, known=known, **options)
    assert_allclose(found.predictions, known.fillna(0)[-3:])
    with pytest.raises(ValueError, match="known has other rows"):
        cpjax.evaluate(fitter, Y, Y, known=known[1:], **options)
    with pytest.raises(ValueError, match="is dated"):
        cpjax.evaluate(lambda X, Y: SimpleNamespace(predict=lambda _: Y[-1:]), Y, Y, **options)


def test_at_one_step_diebold_mariano_is_the_paired_t_test():
    first, second = backtest(), backtest(zero)
    losses = [np.abs(each.errors.values).mean(axis=(1, 2)) for each in (first, second)]
    found = first.diebold_mariano(second, loss="absolute")
    assert_allclose(found[:2], stats.ttest_rel(*losses))
    assert first.diebold_mariano(first)[:3] == (0, 1, 0)


def test_at_longer_steps_it_is_harvey_leybourne_and_newbolds():
    walk = np.cumsum(VALUES[:, 0, 0])
    first, second = (backtest(f, walk, test_rows=30, steps=4) for f in (Blend, zero))
    errors = [each.table().query("step == 3")["error"].to_numpy() for each in (first, second)]
    d, n, h = errors[0] ** 2 - errors[1] ** 2, 30, 3
    band = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) < h
    plain = d.mean() / np.sqrt((d - d.mean()) @ band @ (d - d.mean()) / n**2)
    statistic = plain * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    expected = statistic, 2 * stats.t.sf(abs(statistic), n - 1), d.mean(), n
    assert_allclose(first.diebold_mariano(second, step=3), expected)


@pytest.mark.parametrize("periods", [40, 120])
@pytest.mark.parametrize("step", [1, 2, 4, 8, 12])
def test_it_rejects_about_5_percent_of_true_nulls(periods, step):
    shocks = np.random.default_rng(step).normal(size=(2, 2000, periods + step))
    errors = signal.lfilter(0.9 ** np.arange(step), 1, shocks)[..., step:]
    pvalues = np.array([diebold_mariano(d, step).pvalue for d in errors[0] ** 2 - errors[1] ** 2])
    assert 0.03 <= np.mean(pvalues < 0.05) <= 0.08


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: backtest(refit=0), "refit is 0"),
        (lambda: backtest(levels=[10, 90]), "levels is"),
        (lambda: backtest(zero, levels=[0.5]), "has no forecast_quantiles: leave out levels"),
        (lambda: backtest(zero, refit=False), "takes no history"),
        (lambda: backtest(zero, exog=np.ones(49)), "takes no exog"),
        (lambda: backtest(exog=np.ones(48)), "exog has 48 rows"),
        (lambda: backtest(Blend(Y)), "pass a function"),
        (lambda: backtest().scores("country"), "by is 'country'"),
        (lambda: backtest().diebold_mariano(backtest(steps=2)), "with the same"),
        (lambda: backtest().diebold_mariano(backtest(data=Y + 1)), "other values"),
        (lambda: backtest().diebold_mariano(backtest(), loss="pinball"), "same levels"),
        (lambda: backtest().diebold_mariano(backtest(), step=2), "step is 2"),
        (lambda: backtest(steps=4).diebold_mariano(backtest(zero, steps=4)), "needs 12"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
