import datetime
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cpjax.data import read_table

VALUES = np.array([[[1.5, -2.25], [1234.5, 4]], [[5, 6], [7, -0.125]], [[9, 10], [11, 12.75]]])
CLEAN = xr.DataArray(
    VALUES,
    coords={
        "time": pd.date_range("2006-11", periods=3, freq="MS"),
        "station": ["NA", "Zürich"],
        "gas": ["CO", "O3"],
    },
)
ROWS = [[f"{t:%Y-%m}", s, g, f"{v:g}"] for (t, s, g), v in CLEAN.to_series().items()]
HEADER = ["date", "station", "gas", "value"]
LONG = {"modes": ["station", "gas"], "value": "value"}


def text(rows=ROWS, header=HEADER, sep=","):
    return "".join(sep.join(row) + "\n" for row in [header, *rows])


TEXT = text()


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return run


SAVED = {
    "clean": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16 with tabs": text(sep="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "cp1252": TEXT.encode("cp1252"),
    "decomposed accents": TEXT.replace("ü", "u\u0308", 1),
    "windows lines": TEXT.replace("\n", "\r\n"),
    "mac lines": TEXT.replace("\n", "\r"),
    "decimal commas": text(sep=";").replace("1234", "1 234").replace(".", ","),
    "thousands points": text(sep=";").replace(".", ",").replace("1234", "1.234"),
    "thousands commas": TEXT.replace("1234.5", '"1,234.5"'),
    "other minus signs": TEXT.replace("-2.25", "(2.25)").replace("-0.125", "\u22120.125"),
    "titles": "Air quality, by date\n,,,\nDate,2021-01-10\n" + TEXT,
    "separator line": "sep=;\n" + text(sep=";"),
    "empty rows": TEXT.replace("\n", "\n\n , ,,\n"),
    "units and notes": text([["", "", "", "ppm"], *ROWS, ["Total", "", "", "9"], ["Source: EPA"]]),
    "joined files": text(ROWS[:4]) + text(ROWS[4:]),
    "padding": text(sep="  , "),
    "spaces": text(sep=" "),
    "letter case": text(header=["DATE", "Station ", "GAS", "Value"]),
    "shuffled": text(random.Random(0).sample(ROWS, len(ROWS))),
    "row numbers": text([[str(i), *row] for i, row in enumerate(ROWS)], ['""', *HEADER]),
    "remarks": text([[*row, "checked"] for row in ROWS], [*HEADER, "remark"]),
    "trailing separator": TEXT.replace("\n", ",\n"),
}


@pytest.mark.parametrize("kind", SAVED)
@pytest.mark.parametrize("value", ["value", None])
def test_files_as_people_save_them_give_the_clean_result(read, kind, value):
    data = read(SAVED[kind], modes=["station", "gas"], value=value)
    xr.testing.assert_equal(data, CLEAN)
    assert data.get_index("time").freqstr == "MS"


def test_wide_and_mixed_tables_give_the_long_result(read):
    wide = CLEAN.to_series().unstack(["station", "gas"])
    wide.columns = ["_".join(labels) for labels in wide.columns]
    content = wide.to_csv(index_label="")
    assert list(read(content, time="")["series"]) == list(wide.columns)
    xr.testing.assert_equal(read(content, time="", header_modes=["station", "gas"]), CLEAN)
    labels = {"station": ["NA", "Zürich"], "gas": ["CO", "O3"]}
    xr.testing.assert_equal(read(content, time="", header_modes=labels), CLEAN)
    mixed = CLEAN.to_series().unstack("gas").to_csv()
    data = read(mixed, time="time", modes="station", value=["O3", "CO"], header_modes="gas")
    xr.testing.assert_equal(data, CLEAN.sel(gas=["O3", "CO"]))


def test_workbook_with_stored_dates_and_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    page = book.create_sheet("data")
    for row in [["A title"], [], HEADER]:
        page.append(row)
    for date, station, gas, value in ROWS:
        page.append([datetime.date.fromisoformat(date + "-01"), station, gas, float(value)])
    book.save(path := tmp_path / "book.xlsx")
    xr.testing.assert_equal(read_table(path, **LONG), CLEAN)
    xr.testing.assert_equal(read_table(path, decimal=",", **LONG), CLEAN)
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(ValueError, match="choose one with sheet="):
        read_table(path, **LONG)
    xr.testing.assert_equal(read_table(path, sheet="data", **LONG), CLEAN)


def series(*values, sep=","):
    return text([[str(2000 + i), str(v)] for i, v in enumerate(values)], ["date", "x"], sep)


@pytest.mark.parametrize(
    ("content", "message", "cure", "expected"),
    [
        (series(1, -99.99, 3), "Line 3.*na_values=\\[-99.99\\]", {"na_values": []}, [1, -99.99, 3]),
        (series(1, 9999, 3), "na_values", {"na_values": 9999, "missing": "ffill"}, [1, 1, 3]),
        (
            series(1, "#REF!", 3),
            "Line 3.*na_values",
            {"na_values": "#REF!", "missing": "ffill"},
            [1, 1, 3],
        ),
        (series(1, "n/a", 3), "x at 2001-01-01.*missing=", {"missing": "interpolate"}, [1, 2, 3]),
        (series("1,234", 5, sep=";"), "Line 2.*decimal=", {"decimal": ","}, [1.234, 5]),
        (series("1.234", 5, sep=";"), "Line 2.*decimal=", {"decimal": ","}, [1234, 5]),
        (series(1, 2) + "2001,4\n", "Lines 3 and 4.*duplicates=", {"duplicates": "mean"}, [1, 3]),
        (series(1, 2) + "2001,4\n", "duplicates=", {"duplicates": "last"}, [1, 4]),
        (series(1, 2) + "2003,4\n", "2002-01-01.*gaps=", {"gaps": "ignore"}, [1, 2, 4]),
        (
            series(1, 2) + "2003,4\n",
            "gaps=",
            {"gaps": "fill", "missing": "keep"},
            [1, 2, np.nan, 4],
        ),
        (series(1).replace("x", "Озон").encode("cp1251"), "encoding=", {"encoding": "cp1251"}, [1]),
        (series(1).replace("date", "year"), "'year', 'x'.*time=", {"time": "year"}, [1]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(
    read, content, message, cure, expected
):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read(content)
    np.testing.assert_array_equal(read(content, **cure)[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,x\n", "No row"),
        ("date,x\n2000,1,5\n", "Line 2 has 3 cells"),
        ("date,x,y\n2000,1,5\n2001,2", "Line 3 has 2 cells"),
        ("date,x,x\n2000,1,5\n", "2 columns called 'x'"),
        ("date,,x\n2000,1,5\n", "Column 2 has numbers but no name"),
        ("date,x\n2000,1\n,2\n", "Line 3 has ''"),
        ("date,x,y\n2000,1,5%\n", "Line 2, column 'y', has '5%'"),
        ("date;x\n2000;1.5\n2001;1,5\n", "not a number"),
        (series("1e999"), "too large"),
        (b"PK\x03\x04 broken", "damaged workbook"),
    ],
)
def test_a_damaged_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_nines_among_similar_values_are_numbers(read):
    np.testing.assert_array_equal(read(series(-120, -99, 500, 999))[:, 0], [-120, -99, 500, 999])


def test_a_code_is_judged_against_its_own_series(read):
    with pytest.raises(ValueError, match="na_values"):
        read(TEXT.replace("1234.5", "-5000").replace("1.5\n", "-99\n"), **LONG)


def test_labels_are_in_natural_order(read):
    data = read("date,k,x\n2000,s10,1\n2000,s2,2\n2000,10,3\n2000,9.5,4\n", modes="k")
    assert list(data["k"]) == ["9.5", "10", "s2", "s10"]


def test_modes_that_multiply_past_the_limit_are_refused(read):
    rows = [["2000", *[str(i)] * 4] for i in range(3000)]
    with pytest.raises(ValueError, match=r"27,000,000,000 cells.*max_cells"):
        read(text(rows, ["date", *"abcx"]), modes=list("abc"))


@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=6),
    sep=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
)
def test_what_pandas_writes_reads_back_exactly(tmp_path_factory, values, sep, decimal):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    table = pd.DataFrame({"date": range(len(values) + 1), "x": [0.5, *values]})
    table.to_csv(path, sep=sep, decimal=decimal, index=False)
    np.testing.assert_array_equal(read_table(path, na_values=[])[:, 0], table["x"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('date,x,note\n2000,1,ok\n2001,2,"5 inch\n2002,3,ok\n', "Line 3 opens a quotation"),
        ("date,x,y\n2000,1,2\n\ndate,y,x\n2001,2,1\n", "Line 4 starts another table"),
        ("date,x\n2000,1.5\n2001,2.5\u00b9\n", "Line 3.*not a number"),
        ("date,x,y\n2000,1,5 tonnes\n", "column 'y'"),
        ("date,x,y\n2000,1,USD 5\n", "column 'y'"),
        ("date,x,y\n2000,1,#DIV/0!\n", "column 'y'"),
        ("date\tx\n2000\t987\n2001\t1.234\n", "decimal="),
        ("gas,CO,O3\ndate,,\n2000,1,2\n", "several rows"),
        (b"\x1f\x8b\x08", "gzip"),
        ("<!DOCTYPE html>\n<html>", "web page"),
    ],
)
def test_what_would_lose_or_change_values_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_label_in_two_letter_cases_is_refused_unless_both_occur_together(read):
    with pytest.raises(ValueError, match="'US' and line 3 has 'us'"):
        read("date,k,x\n2000,US,1\n2001,us,2\n", modes="k", missing="keep")
    assert read("date,k,x\n2000,CO,1\n2000,Co,2\n", modes="k").shape == (1, 2)


def test_other_marks_do_not_hide_a_likely_code(read):
    with pytest.warns(UserWarning, match="add -99.99 to na_values"):
        read(series(1, "x", -99.99, 2), na_values={"x"}, missing="keep")
    data = read(series("1,5", "-99,9900", sep=";"), na_values="-99,990", missing="keep")
    np.testing.assert_array_equal(data[:, 0], [1.5, np.nan])


@pytest.mark.parametrize(
    ("cells", "first", "freq"),
    [
        ("2020.09 2020.1 2020.11", "2020-09", "MS"),
        ("2020:11 2020:12 2021:01", "2020-11", "MS"),
        ("2020:2 2020:3 2020:4 2021:1", "2020-04", "3MS"),
        ("2020.2 2020.3 2020.4 2021.1", "2020-04", "3MS"),
        ("2020.5 2020.75 2021", "2020-07", "3MS"),
        ("2020.917 2021.000 2021.083", "2020-12", "MS"),
        ("2001/02 2002/03", "2001", "YS"),
    ],
)
def test_what_follows_a_year_is_read_from_the_whole_column(read, cells, first, freq):
    time = read(text([[cell, "1"] for cell in cells.split()], ["date", "x"])).get_index("time")
    assert list(time) == list(pd.date_range(first, periods=len(cells.split()), freq=freq))


@pytest.mark.parametrize(("part", "second"), [("month", "2020-02"), ("Quarter", "2020-04")])
def test_a_date_in_several_columns(read, part, second):
    data = read(f"year,{part},k,x\n2020,1,a,5\n2020,2,a,6\n", time=[part, "year"], modes="k")
    assert data.sel(time=pd.Timestamp(second)).item() == 6
