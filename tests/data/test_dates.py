import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpjax.data import read_table


@pytest.fixture(scope="module")
def times(tmp_path_factory):
    path = tmp_path_factory.mktemp("dates") / "dates.csv"

    def run(dates, **options):
        dates = dates.split("|") if isinstance(dates, str) else dates
        path.write_text("date;x\n" + "".join(f"{date};{i}\n" for i, date in enumerate(dates)))
        data = read_table(path, **options)
        assert list(data[:, 0]) == list(range(len(dates)))
        return data.get_index("time")

    return run


@pytest.mark.parametrize(
    ("dates", "first", "freq"),
    [
        ("2006/11|2006/12|2007/01", "2006-11", "MS"),
        ("192611|192612|192701", "1926-11", "MS"),
        ("2006M11|2006M12|2007M1", "2006-11", "MS"),
        ("11/2006|12/2006|1/2007", "2006-11", "MS"),
        ("Nov-59|Dec-59|Jan-60", "1959-11", "MS"),
        ("September 2006|October 2006", "2006-09", "MS"),
        ("11/1/60|12/1/60|1/1/61", "1960-11", "MS"),
        ("11/1/99|12/1/99|1/1/00", "1999-11", "MS"),
        ("1.11.2006|1.12.2006|1.1.2007", "2006-11", "MS"),
        ("2006-11-15|2006-12-15|2007-01-15", "2006-11", "MS"),
        ("20061130|20061229|20070131", "2006-11-30", "ME"),
        ("1991-Q3|1991-Q4|1992-Q1", "1991-07", "QS"),
        ("Q3 1991|Q4 1991|Q1 1992", "1991-07", "QS"),
        ("1991q3|1991q4", "1991-07", "QS"),
        ("09-01-59|12-01-59|03-01-60", "1959-09", "QS-MAR"),
        ("2020-03-31|2020-06-30|2020-09-30", "2020-03-31", "QE"),
        ("1935.0|1936.0|1937.0", "1935", "YS"),
        ("1950|1955|1960", "1950", "5YS"),
        ("2020-W52|2020-W53|2021-W01", "2020-12-21", "W-MON"),
        ("2020-01-09|2020-01-10|2020-01-13", "2020-01-09", "B"),
        ("Jan 8, 2020|Jan 9, 2020|Jan 10, 2020", "2020-01-08", "D"),
        ("1/31/2020 11:00 PM|2/1/2020 12:00 AM|2/1/2020 1:00 AM", "2020-01-31 23:00", "h"),
        ("2020-03-29T00:00+01:00|2020-03-30T00:00+02:00", "2020-03-29", "D"),
        (
            "2020-03-29T00:00+01:00|2020-03-29T01:00+01:00|2020-03-29T03:00+02:00",
            "2020-03-28 23:00",
            "h",
        ),
    ],
)
def test_dates_and_their_frequency(times, dates, first, freq):
    found = times(dates)
    expected = pd.date_range(first, periods=len(found), freq=freq)
    assert list(found) == list(expected)
    assert found[-1] + found.freq == expected[-1] + expected.freq


def test_period_numbers_stay_numbers(times):
    assert list(times(range(1, 1100))) == list(range(1, 1100))


def test_day_or_month_first_is_asked_when_both_are_even(times):
    dates = "01/01/2020|01/02/2020|01/03/2020"
    with pytest.raises(ValueError, match=r"Line 3 has '01/02/2020'.*dayfirst="):
        times(dates)
    assert times(dates, dayfirst=True)[1] == pd.Timestamp("2020-02-01")
    assert times(dates, dayfirst=False)[1] == pd.Timestamp("2020-01-02")


def test_date_format(times):
    with pytest.raises(ValueError, match="'excel'"):
        times("43831|43862")
    assert times("43831|43862", date_format="excel")[1] == pd.Timestamp("2020-02-01")
    assert times("5912|6001", date_format="%y%m")[0] == pd.Timestamp("1959-12-01")


@pytest.mark.parametrize("dates", ["2020-01-30|2020-02-30", "2020-01|1/2/2020", "1991-Q4|1991-Q5"])
def test_an_impossible_or_odd_date_is_refused(times, dates):
    with pytest.raises(ValueError, match=r"Line \d has"):
        times(dates)


@given(
    first=st.integers(1935, 2015),
    freq=st.sampled_from(["MS", "ME", "QS", "QE", "W", "D", "B"]),
    form=st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%Y%m%d", "%d %b %Y", "%d-%b-%y"]),
)
def test_any_calendar_in_any_form_reads_back(times, first, freq, form):
    dates = pd.date_range(str(first), periods=30, freq=freq)
    assert list(times(dates.strftime(form))) == list(dates)
