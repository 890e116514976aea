"""Files that publishers and spreadsheets write, and the slips that people make in them."""

import calendar
import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, to_excel

from cpjax.data import DataWarning, read_fred, read_table

pytestmark = pytest.mark.filterwarnings("error")
DAYS = [datetime.datetime(2020, 1, day) for day in range(1, 7)]


def read(lines, **options):
    return read_table(io.StringIO("\n".join(lines)), **options)


def dated(dates, **options):
    return read(["date,x", *(f"{date},{n}" for n, date in enumerate(dates))], **options)


def times(data):
    return list(data.get_index("time"))


def workbook(rows, epoch=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_surveillance_weeks_start_on_sunday():
    weeks = [(2014, 52), (2014, 53), *((2015, week) for week in range(1, 53)), (2016, 1)]
    sundays = list(pd.date_range("2014-12-21", periods=55, freq="W-SUN"))
    with pytest.warns(DataWarning, match="MMWR"):
        assert times(dated([f"{year}-W{week:02}" for year, week in weeks])) == sundays
    assert times(dated([f"{year}{week:02}" for year, week in weeks])) == sundays
    with pytest.raises(ValueError, match=r"ISO weeks.*gaps='ignore'"):
        dated(["2015W51", "2015W52", "2016W01"])
    with pytest.raises(ValueError, match=r"Line 3 has '2017W53'.*ISO"):
        dated(["2017W52", "2017W53", "2018W01"])


def test_numbered_quarters_are_dates():
    quarters = list(pd.date_range("2022-04", periods=5, freq="QS"))
    assert times(dated([20222, 20223, 20224, 20231, 20232])) == quarters
    assert times(dated([202202, 202203, 202204, 202301, 202302])) == quarters


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("month", ["{} JAN|{} FEB", "{}M01|{}M02"])
def test_several_frequencies_are_named_and_each_can_be_kept(across, month):
    dates = ["2018", "2019", "2019 Q1", "2019 Q2", *month.format(2019, 2019).split("|")]

    def result(**options):
        if across:
            return read([",".join(["k", *dates]), "x,0,1,2,3,4,5"], dates_across=True, **options)
        return dated(dates, **options)

    with pytest.raises(ValueError, match=r"several frequencies.*frequency='quarter'"):
        result(duplicates="mean")
    for frequency, values in {"year": [0, 1], "quarter": [2, 3], "month": [4, 5]}.items():
        assert result(frequency=frequency).values.ravel().tolist() == values
    with pytest.raises(ValueError, match="No date is written as a week"):
        result(frequency="week")


def test_quarters_never_pass_for_months_nor_a_total_for_a_month():
    with pytest.raises(ValueError, match="several frequencies"):
        dated(["2019Q1", "2019M01", "2019M02"], duplicates="mean")
    lines = ["year,period,x", "2019,M11,1", "2019,M12,2", "2019,M13,9", "2020,M01,3"]
    with pytest.raises(ValueError, match="Line 4 has the year"):
        read(lines, time=["year", "period"])
    assert read(lines, time=["year", "period"], frequency="month").values.ravel().tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(
    ("parts", "freq", "time"),
    [
        (calendar.month_name[1:], "MS", ""),
        (calendar.month_abbr[1:], "MS", ["", ""]),
        (range(1, 13), "MS", ["", ""]),
        (np.arange(1.0, 5), "QS", ["", ""]),
        (["Q1", "Q2", "Q3", "Q4"], "QS", ""),
    ],
)
def test_years_and_their_parts_in_unnamed_columns(parts, freq, time, merged):
    rows = [
        f"{'' if merged and n else year};{part};{n};7"
        for year in (2020, 2021)
        for n, part in enumerate(parts)
    ]
    data = read(["Sales;;;", ";;boats;bikes", *rows], time=time)
    assert times(data) == list(pd.date_range("2020", "2021-12", freq=freq))
    assert data.sel(series="boats").values.tolist() == [*range(len(parts))] * 2


@pytest.mark.parametrize(("year", "freq"), [(2031, "h"), (1013, "D"), (2103, "MS"), (2014, "h")])
def test_a_mistyped_year_is_pointed_at_under_every_policy(year, freq):
    dates = list(pd.date_range("2013", periods=200, freq=freq).strftime("%Y-%m-%d %H:%M"))
    dates[8] = f"{year + 700 * (year < 1500)}{dates[8][4:]}"
    with pytest.raises(ValueError, match=r"Line 10 has.*mistyped"):
        dated(dates)
    for gaps in ("fill", "ignore"):
        with pytest.warns(DataWarning, match=r"Line 10 has.*mistyped"):
            dated(dates, gaps=gaps, missing="keep")


def test_closed_hours_are_no_mistyped_year():
    hours = pd.date_range("2024-01-05 16:00", periods=500, freq="h")
    hours = hours[(hours.hour > 8) & (hours.hour < 18) & (hours.day_of_week < 5)]
    assert len(dated(hours, gaps="ignore")) == len(hours)


@pytest.mark.parametrize(
    ("values", "outcome"),
    [
        ([-9.99, 0.3, 0.4, 0.5], "error"),
        ([-9, 3, -9, 0], "error"),
        ([-9.9, -9.9, -9.9, -0.5, 0.5, 1], "error"),
        ([-9.9, 2, 3, 1], "warning"),
        ([-200, 1, 2, -200, 3, 4, 5, 6, -200], "warning"),
        ([-9.99, -4, 3, 8], None),
        ([-9, -9, -9, -8, 0, 4], None),
        ([-1, -1, -1, 0, 1, 2, 3, 4, 5], None),
    ],
)
def test_small_codes_for_missing_values(values, outcome):
    lines = ["date,x", *(f"{2000 + n},{value}" for n, value in enumerate(values))]
    if outcome:
        expected = pytest.raises(ValueError) if outcome == "error" else pytest.warns(DataWarning)
        with expected as caught:
            read(lines)
        assert f"{values[0]}, which looks like a code" in str(
            getattr(caught, "value", 0) or caught[0]
        )
    assert read(lines, na_values=[] if outcome else None).values.ravel().tolist() == values


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("2021-13,2021-04,2021-03,2021-02", "Line 1 has '2021-13'"),
        ("2021W77,2021W04,2021W03,2021W02", "Line 1 has '2021W77'"),
        ("2021Q1,2021Q1,2021Q2,2021Q3", "duplicates"),
    ],
)
def test_an_odd_first_date_leaves_the_header_where_it_is(header, message):
    with pytest.raises(ValueError, match=message):
        read([f"k,{header}", "a,1,2,3,4", "b,5,6,7,8", "c,9,8,7,6"], dates_across=True)


def test_the_unknown_week_is_left_out():
    with pytest.warns(DataWarning, match="2021W99"):
        data = read(["k,2021W99,2021W02,2021W01", "a,:,1,2", "b,7,3,4"], dates_across=True)
    assert data.values.tolist() == [[2, 4], [1, 3]]


def test_day_numbers_follow_the_workbooks_epoch():
    numbers = [to_excel(day, CALENDAR_MAC_1904) for day in DAYS]
    for dates in (numbers, DAYS, numbers[:3] + DAYS[3:]):
        file = workbook([["date", "x"], *([date, 1] for date in dates)], CALENDAR_MAC_1904)
        assert times(read_table(file, date_format="excel")) == DAYS
    assert times(dated(numbers, date_format="excel1904")) == DAYS
    months = list(pd.date_range("2020", periods=3, freq="MS"))
    rows = [["sasdate", "x"], *([to_excel(month, CALENDAR_MAC_1904), 1] for month in months)]
    file = workbook(rows, CALENDAR_MAC_1904)
    assert times(read_fred(file, date_format="excel", transform=False)) == months


def test_formulas_with_no_stored_value_are_named():
    rows = [["date", "x"], *([day, 1] for day in DAYS)]
    with pytest.raises(ValueError, match="A8, B8 have formulas with no stored value"):
        read_table(workbook([*rows, ["=A7+1", "=B7"]]))
    with pytest.warns(DataWarning, match="B8 have formulas"):
        assert len(read_table(workbook([*rows, ["Total", "=SUM(B2:B7)"]]))) == 6


@pytest.mark.parametrize(("drift", "form"), [(1e-4, ":%S.%f"), (5e-3, ":%S"), (5e-3, "")])
def test_hours_that_were_filled_down_are_even(drift, form):
    hours = pd.date_range("2020", periods=500, freq="h")
    stamps = (hours - pd.to_timedelta(drift * np.arange(500), "s")).strftime(
        f"%Y-%m-%d %H:%M{form}"
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert times(dated(stamps, start="2020-01-02")) == list(hours[24:])
    assert len(said) == (drift > 1e-3)


def test_local_times_that_become_utc_are_reported():
    hours = pd.date_range("2023-03-26", periods=6, freq="h", tz="Europe/Berlin")
    with pytest.warns(DataWarning, match="read as UTC"):
        assert times(dated([hour.isoformat() for hour in hours])) == list(hours.tz_convert(None))
