import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cpjax.labelled.inputs import numbers, read, read_like, unmasked
from cpjax.labelled.labels import Axis, warn_if_labels
from cpjax.labelled.scaling import Scaling

HOURS = pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin")
MASKED = np.ma.masked_equal([[1, 2], [-999, 4]], -999)


@pytest.mark.parametrize(
    "data", [MASKED, list(MASKED), [list(row) for row in MASKED], [[1, 2], MASKED[1]]]
)
def test_masks_are_gaps_however_they_are_nested(data):
    expected = [[1, 2], [np.nan, 4]]
    with pytest.raises(ValueError, match=r"Y\[1, 0\] is nan"):
        read(data, "Y")
    assert_array_equal(read(data, "Y", allow_missing=True)[0], expected)
    assert_array_equal(numbers((data, data), "Ys"), [expected] * 2)
    assert_array_equal(np.asarray(unmasked(data)), expected)


def test_infinity_is_no_gap():
    with pytest.raises(ValueError, match=r"Y\[1\] is inf"):
        read([np.nan, np.inf], "Y", allow_missing=True)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "time",
    [
        list(HOURS.to_pydatetime()),
        list(pd.date_range("2024", periods=3).date),
        ["2024-01", "2024-02", "2024-03"],
        [2021, 2022, 2023],
    ],
)
def test_other_tables_keep_their_labels(table, time):
    columns = {"date": time, "a": [1, 2, 3], "b": [4.0, None, 6.0]}
    values, labels = read(table(columns), "Y", allow_missing=True)
    expected = pd.DataFrame(columns).set_index("date")
    assert_array_equal(values, expected)
    assert list(labels.wrap(values).columns) == ["a", "b"]
    assert list(labels.time.index) == list(read(expected["a"], "Y")[1].time.index)
    swapped = table({key: columns[key] for key in ("date", "b", "a")})
    assert_array_equal(read_like(swapped, labels, "history", allow_missing=True)[0], values)
    assert numbers([table(columns)], "Ys").shape == (1, 3, 2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.LazyFrame({"a": [1.0]}), "collect"),
        (pl.DataFrame({"city": ["x", "y"], "a": [1, 2]}), "'city'.*read_table"),
    ],
)
def test_tables_that_hold_no_panel_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        read(data, "Y")


def test_a_column_of_years_in_pandas_is_pointed_out():
    with pytest.warns(UserWarning, match="'year' is taken as a series"):
        read(pd.DataFrame({"year": [2020, 2021], "a": [1.0, 2.0]}), "Y")


def test_absent_combinations_of_columns_are_series_that_never_exist():
    trade = pd.DataFrame([[1.0, 2.0]], columns=pd.MultiIndex.from_tuples([("a", "b"), ("b", "a")]))
    values, labels = read(trade, "Y", allow_missing=True)
    assert_array_equal(values, [[[1, np.nan], [np.nan, 2]]])
    pd.testing.assert_frame_equal(labels.wrap(values), trade)


@pytest.mark.filterwarnings("error")
def test_scaling_pins_constant_series_and_skips_gaps():
    values = np.array([[1, 0.005, np.nan], [np.nan, 0.005, np.nan], [3, np.nan, np.nan]])
    scaling = Scaling.learn(values)
    assert_allclose(scaling.apply(np.array([3, 7.0, 1])), [1, 0, np.nan])
    assert_allclose(scaling.undo(np.ones(3)), [3, 0.005, np.nan])
    assert_allclose(scaling.inverse, [1, 0, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", [[1, 2], ["1", "2"], [1.0, 2.0]])
def test_positions_that_are_also_labels(labels):
    modes = [Axis(2, "size", pd.Index(labels)), Axis(2, "bm", pd.RangeIndex(2))]
    warn_if_labels((0, 1), modes, "series")
    with pytest.warns(UserWarning, match="labelled 2.*{'size': 1, 'bm': 1}"):
        warn_if_labels((1, 1), modes, "series")
