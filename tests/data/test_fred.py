import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpjax.data import fold, read_fred

LEVELS = pd.Series([2.0, 3, 5, 4, 8, 9])
MONTHS = [f"{month}/1/1959" for month in range(1, 7)]
CODES = "Transform:,1,2,3,4,5,6,7\n"


def write(path, dates=MONTHS, codes=CODES, levels=LEVELS):
    rows = "".join(f"{date}{f',{x}' * 7}\n" for date, x in zip(dates, levels, strict=True))
    path.write_text(f"sasdate,A,B,C,D,E,F,G\n{codes}{rows},,,,,,,\n")
    return path


@pytest.fixture
def clean(tmp_path):
    return write(tmp_path / "clean.csv")


def test_the_seven_codes(clean):
    x, log = LEVELS, np.log(LEVELS)
    expected = [x, x.diff(), x.diff().diff(), log, log.diff(), log.diff().diff()]
    data = read_fred(clean)
    np.testing.assert_allclose(data.T, [*expected, x.pct_change().diff()])
    assert data.dims == ("time", "series")
    assert list(data.get_index("time")) == list(pd.date_range("1959", periods=6, freq="MS"))
    np.testing.assert_array_equal(read_fred(clean, transform=False).T, [x] * 7)


def test_rows_are_sorted_before_differencing(tmp_path, clean):
    path = write(tmp_path / "reversed.csv", MONTHS[::-1], levels=LEVELS[::-1])
    xr.testing.assert_equal(read_fred(path), read_fred(clean))


def test_quarters_line_up_with_folded_months(tmp_path, clean):
    codes = "factors,0,1,1,0,0,1,1\ntransform,1,2,3,4,5,6,7\n"
    data = read_fred(write(tmp_path / "qd.csv", ["03-01-59", "06-01-59"], codes, [2, 3]))
    assert data.get_index("time").equals(fold(read_fred(clean), "quarter").get_index("time"))
    assert data.sel(series="B")[1] == 1


@pytest.mark.parametrize(
    ("codes", "message", "cure"),
    [(CODES.replace("6", "0"), "F has 0.*codes=", {"f": 6}), ("", "no row of.*codes=", {})],
)
def test_unknown_and_absent_codes(tmp_path, clean, codes, message, cure):
    path = write(tmp_path / "bad.csv", codes=codes)
    with pytest.raises(ValueError, match=message):
        read_fred(path)
    for given in [cure or clean, clean, [clean, {"A": 1}]]:
        xr.testing.assert_equal(read_fred(path, codes=given), read_fred(clean))
    assert read_fred(path, transform=False).shape == (6, 7)


def test_given_codes_override_but_another_vintage_does_not(tmp_path, clean):
    assert read_fred(clean, codes={"A": 2})[2, 0] == 2
    assert (
        read_fred(clean, codes=write(tmp_path / "b.csv", codes=CODES.replace("1", "2")))[2, 0] == 5
    )
    with pytest.raises(ValueError, match="codes names Z"):
        read_fred(clean, codes={"Z": 2})


def test_the_log_of_a_negative_level_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"D is -1 at 1959-03-01.*codes="):
        read_fred(write(tmp_path / "bad.csv", levels=[1, 2, -1, 3, 4, 5]))


def test_the_missing_policy_applies_after_the_cut(clean):
    with pytest.raises(ValueError, match="B at 1959-01-01"):
        read_fred(clean, missing="raise")
    assert list(read_fred(clean, start="1959-02", missing="drop")["series"]) == list("ABDE")
    assert len(read_fred(clean, start="1959-03", end="1959-05", missing="raise")) == 3
    with pytest.raises(ValueError, match="No period"):
        read_fred(clean, start="1970")


def test_a_quarter_by_name_is_the_calendar_quarter(tmp_path):
    rows = [f"{3 * (i % 4 + 1)}/1/{1966 + i // 4},{i}" for i in range(12)]
    (path := tmp_path / "qd.csv").write_text("\n".join(["sasdate,A", "transform,1", *rows]))
    assert read_fred(path, start="1967Q2", end=1967)[:, 0].to_numpy().tolist() == [5, 6, 7]
    assert read_fred(path).get_index("time").freqstr == "3MS"
    with pytest.raises(ValueError, match="start='soon'"):
        read_fred(path, start="soon")
