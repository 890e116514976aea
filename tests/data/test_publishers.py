"""Layouts that publishers ship. The files are made up."""

import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cpjax.data import DataWarning, handle_missing, read_fred, read_table, splitting
from experiments import benchmark_reading

pytestmark = pytest.mark.filterwarnings("error")

PANEL = xr.DataArray(
    np.arange(8.0).reshape(2, 2, 2) + 0.5,
    {
        "time": pd.date_range("2020", periods=2, freq="YS"),
        "station": ["north", "south"],
        "gas": ["CO", "O3"],
    },
)
BODY = "2020,0.5,1.5,2.5,3.5\n2021,4.5,5.5,6.5,7.5\n"
STACKED = """This file was made from the 202401 database, and has 3 tables.
Missing data are indicated by -99.99 or -999.

  Returns -- Monthly
,A,B
192611,  1.5,  2
192612,  3,  4


  Returns -- Annual, 1927
,B,A,C
  1927,  6,  5,  0
  1928,  8,  7,  0

  Number of Firms
,A,B
192611,  500,  600
192612,  501,  601

Copyright 2024 The Publisher
"""


def read(text, **options):
    return read_table(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("table", "a"),
    [(0, [1.5, 3]), ("annual", [5, 7]), (-1, [500, 501]), ("Number of Firms", [500, 501])],
)
def test_one_of_stacked_tables(table, a):
    assert_array_equal(read(STACKED, time="", table=table).sel(series="A"), a)


@pytest.mark.parametrize(
    "options", [{}, {"duplicates": "mean"}, {"table": "Returns"}, {"table": 3}]
)
def test_stacked_tables_are_listed(options):
    with pytest.raises(ValueError, match=r"table=.*0: 'Returns -- Monthly'.*2: 'Number of Firms'"):
        read(STACKED, time="", **options)


@pytest.mark.parametrize(
    "between", ["\ndate,A,B", "Firms", "Firms\ndate,A,B", "date,B,A", "year,C,D", "\n,C,D"]
)
def test_a_second_table_is_never_merged(between):
    text = f"date,A,B\n2020,1,2\n2021,3,4\n{between}\n2020,5,6\n2021,7,8\n"
    with pytest.raises(ValueError, match="starts another table"):
        read(text, duplicates="mean")
    assert_array_equal(read(text, table=1), [[5, 6], [7, 8]])


def test_pages_of_one_table_are_joined_and_a_bare_repeat_is_pointed_out():
    pages = "Page 1\ndate,A\n2020,1\nSource: us\nPage 2\ndate,A\n2021,2\nSource: us\n"
    assert_array_equal(read(pages)[:, 0], [1, 2])
    with pytest.warns(DataWarning, match="comes again at line 3"):
        read("date,A\n2020,1\ndate,A\n2020,3\n", duplicates="mean")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,north,north,south,south\n,CO,O3,CO,O3\n", {}),
        ("date,north,,south,\n,CO,O3,CO,O3\nUnit,ppm,ppb,ppm,ppb\n", {}),
        ("Air\n,north,,south,\ndate,CO,O3,CO,O3\n", {}),
        (",north,,south,\n,CO,O3,CO,O3\n", {"time": ""}),
        ("station,north,north,south,south\ngas,CO,O3,CO,O3\ndate,,,,\n", {}),
    ],
)
def test_two_rows_of_header_are_two_modes(text, options):
    assert_array_equal(read(text + BODY, **options), PANEL)
    xr.testing.assert_equal(read(text + BODY, header_modes=["station", "gas"], **options), PANEL)


def test_a_second_row_that_is_not_needed_is_kept_and_reported():
    text = "date,north,south\n,CO,O3\n2020,1,2\n"
    with pytest.warns(DataWarning, match="CO, O3.*header_modes="):
        assert list(read(text)["label"]) == ["CO", "O3"]
    data = read(text, header_modes=["station", "gas"], missing="keep")
    assert_array_equal(data[0], [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    "units", ["Unit,2015=100,%", ",ppm,\u00b5g/m3", "Units:,1000,1", ",(a),(b)"]
)
def test_units_are_skipped(units):
    assert_array_equal(read(f"date,A,B\n{units}\n2020,1,2\n"), [[1, 2]])


@pytest.mark.parametrize(
    "names",
    [
        "north_CO,south_CO,north_O3,south_O3",
        "CO north,CO South,O3 north,O3 South",
        "mean_north_CO,mean_south_CO,mean_north_O3,mean_south_O3",
    ],
)
def test_given_labels_follow_the_headers(names):
    labels = {"station": ["north", "south"], "gas": ["CO", "O3"]}
    text = f"date,{names}\n2020,1,2,3,4\n"
    assert_array_equal(read(text, header_modes=labels)[0], [[1, 3], [2, 4]])
    with pytest.raises(ValueError, match="names the station south"):
        read(text, header_modes=labels | {"gas": ["first", "second"]})


WORLD = """"Data Source","Indicators",

"Last Updated Date","2024-06-28",

"station","Code","gas","2020 [YR2020]","2021 [YR2021]",
"north","N","CO","0.5","4.5",
"north","N","O3","1.5","5.5",
"south","S","CO","2.5","6.5",
"south","S","O3","3.5","7.5",
"Data from a database",,,,,
"""


def test_dates_across():
    xr.testing.assert_equal(read(WORLD, dates_across=True, modes=["station", "gas"]), PANEL)
    late = read(WORLD, dates_across=True, modes=["station", "gas"], start=2021)
    xr.testing.assert_equal(late, PANEL[1:])
    with pytest.raises(ValueError, match="dates_across=True"):
        read(WORLD)
    with pytest.raises(ValueError, match="pass modes="):
        read(WORLD, dates_across=True)


def test_dates_across_with_flags_headings_and_a_second_table():
    text = "Exports\n,1982M01,1982M02\nAland,2000,:\nIslands,,\nBland,0.03 e,: c\n"
    text += "\nImports\n,1982M01,1982M02\nAland,5,6\n"
    with pytest.warns(DataWarning) as caught:
        data = read(text, dates_across=True, table="exports", modes="partner", missing="keep")
    assert_array_equal(data.sel(partner=["Aland", "Bland"]), [[2000, 0.03], [np.nan] * 2])
    assert "'Islands'" in str(caught[0].message)
    assert "1 with 'e', 1 with 'c'" in str(caught[1].message)
    assert_array_equal(read(text, dates_across=True, table=1), [[5], [6]])


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("k,2020,,2021,\n,Q3,Q4,Q1,Q2\na,1,2,3,4\n", (4, 1)),
        ("k,2020,2020,2021,2021\n,Q3,Q4,Q1,Q2\na,1,2,3,4\n", (4, 1)),
        ("k,Code,Base,Scale,Year,2020Q3,2020Q4\na,111,100,6,10,1,2\n", (2, 1)),
        ("unit,geo\\time\t2020Q4 \t2020Q3 \nPC,DE\t2 \t1 \n", (2, 1, 1)),
        ("k,Code,2020Q3,2020Q4\n,,(%),(%)\na,A,1,2\n", (2, 1)),
    ],
)
def test_other_headers_with_dates_across(text, shape):
    data = read(text, dates_across=True)
    assert (data.shape, data.get_index("time")[0]) == (shape, pd.Timestamp("2020-07"))
    assert_array_equal(data.values.ravel(), range(1, len(data) + 1))


def test_a_total_under_dates_across_is_left_out():
    with pytest.warns(DataWarning, match="'Total', was left out"):
        assert read("k,2020,2021\na,1,2\nTotal,1,2\n", dates_across=True).shape == (2, 1)


def test_numbers_in_titles_and_headers():
    with pytest.raises(ValueError, match="1: 'Table 2'"):
        read("Table 1\ndate,A\n2020,1\nTable 2\ndate,A\n2021,300\n")
    text = "date,ME1 BM1,ME2 BM1,ME1 BM2,ME2 BM2\n2020,1,2,3,4\n"
    with pytest.raises(ValueError, match="'ME2 BM1' names the bm 1"):
        read(text, header_modes={"size": [1, 2], "bm": [1, 2]})
    assert read(text, header_modes={"me": [1, 2], "bm": [1, 2]}).sel(me=2, bm=1) == 2


@pytest.mark.parametrize("cell", ["1.5 e", "1.5 bp", "1.5p", "1.5 (r)", "1.5*", "1.5 [x]"])
def test_flags_keep_their_number(cell):
    with pytest.warns(DataWarning, match="flags.*Line 2, column 'A'"):
        assert read(f"date,A\n2020,{cell}\n").item() == 1.5


@pytest.mark.parametrize("cell", ["5k", "5 m", "5 bn", "5b", "5 kg", "5e", "1_0", "inf"])
def test_multiples_are_no_flags(cell):
    with pytest.raises(ValueError, match="not a number"):
        read(f"date,A\n2020,1\n2021,{cell}\n")


def test_metadata_is_left_out_or_pointed_out():
    text = "k,date,{},UNIT_MULT,month\na,2020-01,1,6,1\na,2020-02,2,6,2\n"
    for name in ("OBS_VALUE", "x"):
        with pytest.warns(DataWarning, match="'UNIT_MULT', 'month' were left out"):
            assert list(read(text.format(name), modes="k")["series"]) == [name]
    with pytest.warns(DataWarning, match="'latitude' never change"):
        read("k,date,x,latitude\na,2020,1,52\na,2021,2,52\n", modes="k")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (",A,B\n192607,1.5,2.5\n", {}, "time=''"),
        ("Date,Station,x\n2020,a,1\n", {"modes": "staton"}, "Did you mean 'Station'"),
        ("date,id,v\n2000,a,0\n2001,b,1\n2002,c,2\n", {"modes": "id"}, "'id'.*is no mode"),
        (
            "date,k,v\n2000,north,0\n2001,nrth,1\n2002,north,2\n",
            {"modes": "k"},
            "Line 3 has the k 'nrth'.*'north'",
        ),
        (
            "date,a,b,v\n2020,A,x,1\n2020,A,y,\n2020,B,x,1\n2020,B,y,\n",
            {"modes": ["a", "b"], "missing": "drop"},
            "mode='b'",
        ),
    ],
)
def test_messages_name_the_cause(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("drop", "dropped 1 of the 2 labels of station: north"),
        ("trim", "cut 1 of 2 periods"),
        ("ffill", r"filled values \(1, in 1 series\): north CO at 2021"),
    ],
)
def test_every_policy_reports(policy, message):
    with pytest.warns(DataWarning, match=message):
        handle_missing(PANEL.where(PANEL != 4.5), policy)
    handle_missing(PANEL, policy)


def test_dropping_from_fred_keeps_differenced_series():
    rows = "".join(f"{month}/1/1959,{month},{month},{month}\n" for month in range(1, 6))
    with pytest.warns(DataWarning, match="start at 1959-03-01"):
        data = read_fred(io.StringIO(f"sasdate,A,B,C\nTransform:,5,6,1\n{rows}"), missing="drop")
    assert data.shape == (3, 3)


def test_start_and_end_come_before_the_checks():
    text = "date,A\n201901,-99.99\n202001,1\n202002,2\n202003,3\n202004,\n"
    assert_array_equal(read(text, start=2020, end=202003)[:, 0], [1, 2, 3])
    assert_array_equal(read(text, start=pd.Timestamp("2020-02"), end="2020Q1")[:, 0], [2, 3])


def test_hours_in_a_column_of_their_own():
    data = read(
        "year,month,day,hour,x\n2020,1,31,23,1\n2020,2,1,0,2\n",
        time=["year", "month", "day", "hour"],
    )
    assert list(data.get_index("time")) == list(
        pd.date_range("2020-01-31 23:00", periods=2, freq="h")
    )


def test_frames_archives_and_open_files():
    long = PANEL.to_series().rename("v")
    text, zipped = long.to_csv(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("about.csv", "name,note\na,b\n")
        archive.writestr("data.csv", text)
    packed = [text.encode("utf-16"), gzip.compress(text.encode()), zipped.getvalue()]
    frames = [long, long.reset_index(), pl.from_pandas(long.reset_index())]
    for source in [*frames, *map(io.BytesIO, packed)]:
        xr.testing.assert_equal(read_table(source, time="time", modes=["station", "gas"]), PANEL)
    wide = long.unstack(["station", "gas"]).rename_axis(None)
    xr.testing.assert_equal(read_table(wide), PANEL)
    across = read_table(long.unstack("time"), dates_across=True, modes=["station", "gas"])
    xr.testing.assert_equal(across, PANEL)


def test_several_files_are_a_mode(tmp_path):
    (tmp_path / "north.csv").write_text("date,CO,O3\n2020,0.5,1.5\n2021,4.5,5.5\n")
    (tmp_path / "south.csv").write_text("date;O3;CO\n2021;7,5;6,5\n2020;3,5;2,5\n")
    paths = sorted(tmp_path.iterdir())
    data = read_table(paths, file_mode="station", header_modes="gas")
    xr.testing.assert_equal(data, PANEL)
    assert data.get_index("time").freq is not None
    files = {"a": paths[0], "b": io.StringIO("date,CO,O3\n2020-01,1,2\n2020-02,1,2\n")}
    with pytest.raises(ValueError, match="differ in frequency"):
        read_table(files, missing="keep")


@given(
    separator=st.sampled_from(",;\t"),
    odd=st.sampled_from(
        ["NA", "", " 2.5 ", "2.5 e", "(2.5)", "x", "inf", "1;2", '"', "\n", "-99.99", "True"]
    ),
    label=st.sampled_from(["007", "1.10", '"a{0} b"', "NA", " a  b ", "Z\u00fcrich"]),
    stranger=st.sampled_from([None, "a much longer label than any before it"]),
    short=st.booleans(),
)
def test_bulk_parsing_changes_nothing(separator, odd, label, stranger, short):
    rows = [[str(n), label.format(separator), repr(n / 7), "0.25"] for n in range(40)]
    rows[15][1] = stranger or rows[15][1]
    rows[20][2:] = [odd] if short else [odd, "1"]
    text = "\n".join(["Title", *map(separator.join, [["date", "k", "x", "y"], *rows]), "Note"])

    def outcome(margin):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            patch.setattr(splitting, "_MARGIN", margin)
            try:
                data = read(text, modes="k", missing="keep")
            except ValueError as error:
                return str(error).replace(" has 'inf',", "")[:30]
        return repr(data.to_dict()), [str(warning.message) for warning in said]

    assert outcome(10) == outcome(1000)


def test_the_benchmark_reads_what_it_writes(tmp_path):
    benchmark_reading.write_long(path := tmp_path / "long.csv", 3000)
    data = read_table(path, modes=["station", "gas"])
    assert_array_equal(data.values.ravel(), pd.read_csv(path)["value"])
    benchmark_reading.main(["--quick", "--out", str(tmp_path)])
    assert len(pd.read_csv(tmp_path / "benchmark_reading.csv")) == 6


def test_a_very_wide_table_keeps_its_names_gaps_and_flags():
    names = [f"{n:05}" for n in range(2100)]
    values = np.random.default_rng(0).normal(size=(3, len(names)))
    rows = [[str(2000 + t), *map(repr, row)] for t, row in enumerate(values.tolist())]
    rows[1][5], rows[2][7], values[1, 4] = "NA", rows[2][7] + " e", np.nan
    text = "\n".join(map(",".join, [["A title"], ["date", *names], *rows, ["A note"]]))
    with pytest.warns(DataWarning, match="Line 5, column '00006'"):
        data = read(text, missing="keep")
    assert_array_equal(data, values)
    assert list(data["series"].values) == names
