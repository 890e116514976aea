"""Seasons, exog and given rows land on the right periods. Least squares in NumPy is the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cpjax
from cpjax import baselines
from cpjax.archive import read_archive, write_archive
from cpjax.core.terms import OwnLags, Regressors, Terms
from cpjax.fitting.tar import TARFit
from cpjax.labelled import times
from cpjax.labelled.labels import Axis
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.sample import Sample

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:Y's times are unevenly spaced",
)


def fitted(Y, own=0.0, **options):
    """Each series' regression on the columns, beside an own lag that is given."""
    sample = Sample.autoregression(Y, 1, **options)
    values, columns = sample.series(), sample.columns()[1:]
    target = values[1:] - own * np.nan_to_num(values[:-1])
    coef = [np.linalg.lstsq(columns[y == y], y[y == y], rcond=None)[0] for y in target.T]
    terms = Terms(None, Regressors(np.transpose(coef)), OwnLags(np.full((1, len(coef)), own)))
    return TARFit(Model.from_terms(sample, Options(0, own_lags=(1,)), terms))


def frame(values, index):
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(index), 2))
    return pd.DataFrame(np.asarray(values, float)[:, None] + noise, index, ["a", "b"])


def pattern(time):
    return 10 + np.asarray(time.hour) % 5 + 3 * np.asarray(time.day_of_week) ** 2


DAYS = pd.date_range("2023-01-02", periods=140)
HOURS = pd.date_range("2023-03-01", periods=24 * 35, freq="h", tz="Europe/Berlin")
SHOP = HOURS[(HOURS.hour >= 8) & (HOURS.hour < 18)]
MONTHS = pd.date_range("2010", periods=120, freq="MS")
OPEN = {
    "six days": (DAYS[DAYS.day_of_week < 6], pattern, [6, 7]),
    "Sunday to Thursday": (DAYS[~DAYS.day_of_week.isin([4, 5])], pattern, [5, 7]),
    "a holiday": (DAYS[DAYS.day_of_week < 6].delete([30, 71]), pattern, [6, 7]),
    "ten hours": (SHOP, lambda time: time.hour % 7, [10, 24]),
    "ten hours of six days": (SHOP[SHOP.day_of_week < 6], lambda time: time.hour % 7, [10, 24]),
    "a week of them": (SHOP[SHOP.day_of_week < 6], pattern, [{60: 30}]),
    "summers": (MONTHS[MONTHS.month.isin(range(4, 11))], lambda time: time.month**2, [7, 12]),
}


@pytest.mark.parametrize("name", OPEN)
def test_a_season_of_open_periods_counts_them_or_the_calendar(name):
    time, truth, seasons = OPEN[name]
    Y = frame(truth(time), time)
    for season in seasons:
        fit = fitted(Y[:-15], season=season)
        assert_allclose(fit.forecast(15), Y[-15:], atol=0.02)
        assert_allclose(fit.forecast(8, history=Y[-12:-8]), Y[-8:], atol=0.02)
        assert_allclose(fit.forecast(8, history=Y[:-8].to_numpy()), Y[-8:], atol=0.02)


def test_so_it_does_when_the_closed_periods_are_gaps():
    time = OPEN["six days"][0]
    Y = frame(pattern(time), time)
    with pytest.warns(cpjax.SpacingWarning, match="Ignore the forecasts for those"):
        fits = [
            kind(season=6).fit_tar(Y[:-9]) for kind in (baselines.Mean, baselines.SeasonalNaive)
        ]
        fits.append(fitted(Y[:-9], season=6, missing="model"))
    for fit in fits:
        assert_allclose(fit.forecast(10).loc[time[-9:]], Y[-9:], atol=0.05)


def test_a_season_that_would_drift_against_the_dates_is_pointed_out():
    days = pd.bdate_range("2019", periods=800)
    trading = days.delete(np.arange(10, 800, 29))
    with pytest.warns(cpjax.SpacingWarning, match="pass season=5"):
        fitted(frame(np.ones(800), days), season=7)
    with pytest.warns(cpjax.SpacingWarning, match="pass season=260.89"):
        fitted(frame(np.ones(len(trading)), trading), season=252)
    fitted(frame(np.ones(len(trading)), trading), season=[5, 260.89])
    office = frame(np.ones(400), pd.date_range("2024", periods=400, freq="bh"))
    with pytest.warns(cpjax.SpacingWarning, match="pass season=40"):
        fitted(office, season=168)
    fitted(office, season=[8, 40])


def test_gaps_at_random_close_nothing():
    time = HOURS[np.random.default_rng(0).random(len(HOURS)) > 0.3][:280]
    clock = Sample.autoregression(frame(time.hour, time), 1, missing="model").clock
    assert clock.open_after(0, 168).tolist() == list(range(1, 169))


@pytest.mark.parametrize("end", ["2023-03-25", "2023-03-29"])
def test_a_daily_season_follows_the_local_clock(end, tmp_path):
    Y = frame(10 * (HOURS.hour == 8), HOURS)
    fitted(Y[:end], season=24).save(tmp_path / "model")
    for fit in (cpjax.load(tmp_path / "model"), baselines.Mean(season=24).fit_tar(Y[:end])):
        forecast = fit.forecast(48)
        assert_allclose(forecast, Y.loc[forecast.index], atol=0.02)
    with pytest.warns(cpjax.SpacingWarning, match="daylight saving"):
        fitted(Y.set_axis([hour.isoformat() for hour in HOURS]), season=24)


def numbered(years, parts, base):
    return [year * base + part for year in years for part in range(1, parts(year) + 1)]


NUMBERED = {
    "quarters": (numbered(range(2000, 2010), lambda _: 4, 10), 4),
    "padded quarters": (numbered(range(2000, 2010), lambda _: 4, 100), 4),
    "halves": (numbered(range(2000, 2010), lambda _: 2, 10), 2),
    "ISO weeks": (numbered(range(2018, 2022), lambda year: 52 + (year == 2020), 100), 4),
    "MMWR weeks": (numbered(range(2013, 2017), lambda year: 52 + (year == 2014), 100), 4),
    "days": (numbered([2023, 2024, 2025], lambda year: 365 + (year == 2024), 1000)[:-360], 7),
    "dotted quarters": (np.divide(numbered(range(2000, 2010), lambda _: 4, 10), 10), 4),
    "dotted months": (np.divide(numbered(range(2000, 2005), lambda _: 12, 100), 100), 12),
}


@pytest.mark.parametrize("missing", ["raise", "model"])
@pytest.mark.parametrize("name", NUMBERED)
def test_a_year_and_the_number_of_its_part_are_a_date(name, missing):
    index, season = NUMBERED[name]
    Y = frame((np.arange(len(index)) % season) ** 2, index)
    fit = fitted(Y.iloc[:-9], season=season, missing=missing)
    pd.testing.assert_frame_equal(fit.forecast(9), Y.iloc[-9:], atol=0.02)
    for rows in (1, 2):
        forecast = fit.forecast(3, history=Y.iloc[-3 - rows : -3])
        pd.testing.assert_frame_equal(forecast, Y.iloc[-3:], atol=0.02)


@pytest.mark.parametrize(
    "index", [range(20001, 20041), range(202301, 202341), range(2000, 2400, 10)]
)
def test_plain_numbers_still_count(index):
    assert fitted(frame(np.ones(40), list(index))).forecast(1).index[0] == index.stop


def test_a_model_stored_before_the_clock_keeps_its_periods(tmp_path):
    index, path = NUMBERED["quarters"][0], tmp_path / "model"
    fitted(frame(np.ones(40), index), season=4, trend=True).save(path)
    header, arrays = read_archive(path, kind="model", version=99)
    del header["fits"][0]["reads_clock"]
    write_archive(path, header, arrays, kind="model", version=header["format"])
    assert cpjax.load(path).sample.periods.tolist() == [number - 20001 for number in index]


def stamps(freq, shift="0s"):
    return pd.date_range("2021-01-01", periods=30, freq=freq) + pd.Timedelta(shift)


def periods(freq):
    return pd.period_range("2021-01-01", periods=30, freq=freq)


@pytest.mark.parametrize(
    ("training", "new"),
    [
        *((stamps(freq), stamps(freq).to_period("W-SUN")) for freq in ("W-SUN", "W-FRI", "W-MON")),
        (stamps("W-SAT"), stamps("W-SAT").to_period("W-SAT")),
        (stamps("QE-NOV"), stamps("QE-NOV").to_period("Q-NOV")),
        (stamps("YE-JUN"), stamps("YE-JUN").to_period("Y-JUN")),
        *(
            (periods(f), periods(f).end_time)
            for f in ("W-SUN", "W-WED", "D", "h", "Q-NOV", "Y-JUN")
        ),
        *((stamps("D"), stamps("D", shift)) for shift in ("12h", "18h", "23:59:59")),
        (stamps("D", "18h"), stamps("D")),
        (stamps("D", "18h"), periods("D")),
        (stamps("h"), stamps("h", "45min")),
        (stamps("h", "30min"), stamps("h")),
        (stamps("h"), stamps("h") + pd.to_timedelta(np.arange(30) % 3 - 1, "s")),
        (pd.Index(range(1900, 2050, 5)), pd.Index(range(1903, 2053, 5))),
        (pd.Index(2000 + np.arange(30) / 12), pd.Index(2000 + (np.arange(30) + 0.5) / 12)),
    ],
)
def test_a_time_falls_in_the_period_that_contains_it(training, new):
    known = Axis(30, None, training)
    assert times.positions(Axis(25, None, new[5:]), known).tolist() == list(range(5, 30))
    assert times.same_times(Axis(30, None, new), known)


def test_exog_and_given_land_in_their_weeks():
    weeks = stamps("W-SUN")
    Z = pd.Series(np.random.default_rng(1).normal(size=30), weeks)
    Y = frame(5 * Z, weeks)
    fit, by_period = fitted(Y[:24], exog=Z[:24]), Z.to_period("W-SUN")
    assert_allclose(fit.forecast(3, exog=by_period), Y[24:27], atol=0.02)
    given = pd.DataFrame({"a": 99.0, "b": np.nan}, by_period.index[25:26])
    assert fit.forecast(3, exog=Z, given=given)["a"].idxmax() == weeks[25]
    with pytest.warns(cpjax.SpacingWarning, match="Sundays.*Mondays"):
        forecast = fit.forecast(3, exog=by_period.to_timestamp())
    assert_allclose(forecast, Y[24:27], atol=0.02)


def test_a_mistyped_year_is_not_filled_in_silence():
    time = MONTHS[:-1].append(pd.DatetimeIndex(["2091-12-01"]))
    with pytest.warns(cpjax.SpacingWarning, match="2091-12.*mistyped"):
        Sample.autoregression(frame(np.ones(120), time), 1, missing="model")


def test_a_season_that_a_series_never_saw_is_a_guess_and_says_so():
    weeks, rng = pd.date_range("2019-01-06", periods=208, freq="W"), np.random.default_rng(0)
    wave = 100 + 10 * np.cos(2 * np.pi * (weeks.day_of_year.to_numpy() - 200) / 365.25)
    whole = frame(wave, weeks) + rng.normal(size=(208, 2))
    Y = whole.assign(a=whole["a"].where(weeks.month.isin([6, 7, 8])))
    fit = fitted(Y, season=52.18, missing="model")
    assert np.abs(fit.model.drift(fit.sample.columns()) - 100).max() > 500
    assert "season_52.18" in fit.model.problems[0].message
    for each in (fit, baselines.Mean(season=52.18).fit_tar(Y)):
        with pytest.warns(cpjax.FitWarning, match=r"series \[a\].*season_52.18.*2023-01-01"):
            forecast = each.forecast(52)
        assert np.abs(forecast["a"] - 100).max() < 25
        assert np.abs(each.fitted_values["a"] - 100).max() < 25
        assert_allclose(forecast["a"]["2023-06-15":"2023-08-15"], 109, atol=2)
        assert_allclose(forecast["b"], wave[-52:], atol=1)


def test_an_exog_that_a_series_never_saw_is_warned_of_only_where_it_acts():
    rng = np.random.default_rng(0)
    Z = (
        pd.DataFrame({"price": rng.normal(size=120), "offer": np.arange(120) % 9 == 0}, MONTHS)
        + 0.0
    )
    Y = frame(50 + 2 * Z["price"] + 30 * Z["offer"], MONTHS)
    Y.loc[Z["offer"] > 0, "a"] = np.nan
    fit = fitted(Y[:114], exog=Z[:114], missing="model")
    assert_allclose(fit.forecast(3, exog=Z), Y[114:117], atol=0.02)
    with pytest.warns(cpjax.FitWarning, match=r"series \[a\].*term exog.*\(2019-10-01\)"):
        last = fit.forecast(4, exog=Z).iloc[-1]
    assert last["a"] == pytest.approx(50 + 2 * Z["price"].iloc[117], abs=2)
    assert last["b"] == pytest.approx(Y["b"].iloc[117], abs=0.02)


def test_a_trend_is_followed_while_the_rows_determine_it():
    Y = frame(np.arange(120), MONTHS)
    Y.iloc[:100, 0] = np.nan
    fit = fitted(Y, trend=True, missing="model")
    assert_allclose(fit.forecast(24), 120 + np.arange(24)[:, None] + [0, 0], atol=0.02)
    with pytest.warns(cpjax.FitWarning, match=r"series \[a\].*trend"):
        assert fit.forecast(90)["b"].iloc[-1] == pytest.approx(209, abs=0.02)
