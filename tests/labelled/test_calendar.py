import datetime
import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cpjax import SpacingWarning
from cpjax.labelled import times
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.inputs import read, with_every_period

N = 40


def axis(index):
    return read(pd.Series(0.0, index), "Y")[1].time


def bare(*arguments, **options):
    return pd.DatetimeIndex(pd.date_range(*arguments, periods=N, **options), freq=None)


def climate(freq, calendar, size=N):
    return xr.date_range("0850-01-01", periods=size, freq=freq, calendar=calendar, use_cftime=True)


def middles(starts):
    return type(starts)([a + (b - a) / 2 for a, b in itertools.pairwise(starts)])


def local_days(end, zone):
    days = pd.date_range(end=end, periods=N)
    return days.tz_localize(zone, nonexistent="shift_forward", ambiguous=np.ones(N, bool))


EVEN = {
    "months": bare("2015", freq="MS"),
    "month ends": bare("2015", freq="ME"),
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2015-01-30") + pd.DateOffset(months=k) for k in range(N)]
    ),
    "last trading days": bare("2015", freq="BME"),
    "third Fridays": bare("2015", freq="WOM-3FRI"),
    "mid-month": middles(pd.date_range("2015", periods=N + 1, freq="MS")),
    "quarters": pd.period_range("2015Q2", periods=N, freq="Q"),
    "weeks": pd.period_range("2015", periods=N, freq="W"),
    "four weeks": bare("2015", freq="28D"),
    "weekdays": bare("2024", freq="B"),
    "half months": pd.date_range("2024", periods=N, freq="SMS"),
    "holidays": pd.bdate_range("2024", periods=N, freq="C", holidays=["2024-01-15", "2024-02-23"]),
    "a skipped midnight ahead": local_days("2024-09-09", "America/Santiago"),
    "a skipped midnight last": local_days("2024-09-11", "America/Santiago"),
    "a skipped midnight within": local_days("2024-09-20", "America/Santiago"),
    "a repeated midnight ahead": local_days("2024-11-04", "America/Havana"),
    "hours over a clock change": bare("2024-10-25 12:00", freq="h", tz="Europe/Berlin"),
    "six hours on the local clock": bare("2024-10-20", freq="6h").tz_localize("Europe/Berlin"),
    "milliseconds": bare("2024", freq="5ms"),
    "YYYYMM": bare("2014-11", freq="MS").strftime("%Y%m").astype(int),
    "YYYYMM as floats": bare("2014-11", freq="MS").strftime("%Y%m").astype(float),
    "YYYYMMDD": bare("2023-11-25", freq="D").strftime("%Y%m%d").astype(int),
    "large counts": pd.Index(np.arange(200_001, 200_001 + N)),
    "noleap months": climate("MS", "noleap"),
    "noleap middles": middles(climate("MS", "noleap", N + 1)),
    "360 days": climate("D", "360_day"),
    "julian hours": climate("6h", "julian"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", EVEN)
def test_even_times_are_continued_placed_and_saved(kind):
    index = EVEN[kind]
    labels = read(pd.Series(0.0, index[:-3]), "Y")[1]
    training = decode_labels(json.loads(json.dumps(encode_labels(labels)))).time
    assert not times.is_uneven(training)
    assert list(times.future(training, 3, training).index) == list(index[-3:])
    assert list(times.future(axis(index[-5:-2]), 2, training).index) == list(index[-2:])
    assert times.positions(axis(index[-6:]), training).tolist() == list(range(N - 6, N))
    with pytest.raises(ValueError, match="do not rise"):
        times.check_order(axis(index[::-1]), "Y")
    with pytest.warns(SpacingWarning, match="3 periods"):
        times.future(axis(index[[-7, -4]]), 1, training)


@pytest.mark.parametrize("kind", sorted(set(EVEN) - {"half months", "holidays"}))
def test_skipped_periods_become_rows_of_nan(kind):
    kept = np.delete(np.arange(N), [5, 6, 22])
    values, labels = read(pd.Series(kept, EVEN[kind][kept]), "Y")
    assert times.is_uneven(labels.time)
    assert times.positions(labels.time, labels.time).tolist() == kept.tolist()
    values, labels = with_every_period(values, labels)
    assert np.flatnonzero(np.isnan(values)).tolist() == [5, 6, 22]
    assert list(labels.time.index[kept]) == list(EVEN[kind][kept])
    assert not times.is_uneven(labels.time)


@given(
    form=st.sampled_from(["%m/%d/%Y", "%d.%m.%y", "%a, %d %b %Y", "%Y%m%d", "%B %d, %Y"]),
    clock=st.sampled_from(["", " %H:%M", " %I:%M:%S %p", " %H:%M:%S UTC"]),
    start=st.dates(datetime.date(1970, 1, 1), datetime.date(2020, 1, 1)),
    dtype=st.sampled_from([object, "category"]),
)
def test_text_in_reverse_is_refused(form, clock, start, dtype):
    dates = pd.date_range(start, periods=N, freq="7h" if clock else "D")
    index = pd.Index(dates.strftime(form + clock), dtype)
    times.check_order(axis(index), "Y")
    assert times.positions(axis(index[-2:]), axis(index[:-1])).tolist() == [N - 2, N - 1]
    with pytest.raises(ValueError, match="do not rise"):
        times.check_order(axis(index[::-1]), "Y")


@pytest.mark.parametrize("freq", ["h", "D"])
def test_offsets_that_change_with_daylight_saving(freq):
    dates = pd.date_range(end="2024-10-28", periods=N, freq=freq, tz="Europe/Berlin")
    time = axis(pd.Index([datetime.datetime.fromisoformat(t.isoformat()) for t in dates], object))
    expected = dates.shift(1)[-1]
    assert times.future(time, 1, time).index[0] == (
        expected if freq == "h" else expected.tz_localize(None)
    )


@pytest.mark.parametrize(
    "history",
    [
        pd.period_range("2023Q1", periods=1, freq="Q"),
        pd.period_range("2023Q1", periods=2, freq="Q"),
        pd.period_range("2023", periods=1, freq="D"),
        bare("2023", freq="QS"),
        bare("2023", freq="W")[:2],
        pd.Index(["2023Q1", "2023Q2", "2023Q3"]),
    ],
)
def test_a_history_of_another_frequency_is_refused(history):
    with pytest.raises(ValueError, match="frequency"):
        times.future(axis(history), 1, axis(EVEN["months"]))


def test_dates_that_are_not_the_index_are_checked_too():
    data = xr.DataArray(np.zeros(N), {"date": ("row", EVEN["months"][::-1])}, "row")
    with pytest.raises(ValueError, match="do not rise"):
        times.check_order(read(data, "Y")[1].time, "Y")


def test_a_history_may_stamp_its_months_otherwise():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ahead = times.future(axis(EVEN["months"][:1]), 1, axis(EVEN["month ends"]))
    assert ahead.index[0] == pd.Timestamp("2015-02-01")
    quarters = axis(pd.period_range("2015", periods=N, freq="Q"))
    assert times.same_times(axis(bare("2015", freq="QE")), quarters)
    assert not times.same_times(axis(bare("2015-04", freq="QS")), quarters)


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (EVEN["YYYYMM"], (12,)),
        (EVEN["quarters"], (4,)),
        (EVEN["months"][:20], ()),
        (EVEN["weekdays"], (5,)),
        (pd.date_range("2020", periods=200, freq="W"), (52.178571,)),
        (pd.date_range("2020", periods=800), (7, 365.25)),
        (pd.date_range("2020", periods=400, freq="h"), (24, 168)),
        (climate("D", "360_day", 720), (360,)),
        (pd.Index(np.round(2000 + np.arange(N) / 12, 3)), (12,)),
        (pd.RangeIndex(N), ()),
    ],
)
def test_seasons(index, periods):
    assert times.seasons(axis(index)) == periods


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series])
def test_rows_without_times_are_placed_only_from_the_start(wrap):
    values = np.arange(9.0)
    known, labels = read(wrap(values[:6]), "Y")

    def place(rows):
        return times.place(rows, read(wrap(rows), "history")[1].time, known, labels.time)

    assert place(values).tolist() == list(range(9))
    with pytest.raises(ValueError, match="begin it with the training rows"):
        place(values[3:])
