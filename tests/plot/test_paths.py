import numpy as np
import pandas as pd
import pytest

from cpjax import inference, plot
from cpjax.inference.errors import interval_table

SERIES = {"gas": "x", "site": "c"}


def heights(band):
    return np.unique(band.get_paths()[0].vertices[:, 1])


@pytest.mark.parametrize("series", [SERIES, (2, 1)])
def test_a_forecast_follows_its_past_at_the_right_dates(fit, Y, series):
    past, predicted = plot.forecast(fit.forecast(3), series, past=Y[:, ::-1]).lines
    np.testing.assert_array_equal(past.get_ydata(), Y[:, 2, 1])
    np.testing.assert_array_equal(predicted.get_ydata(), fit.forecast(3)[:, 2, 1])
    np.testing.assert_array_equal(
        predicted.get_xdata(), pd.date_range("2012-04", periods=3, freq="QS")
    )


def test_plain_arrays_are_counted_on_from_the_past():
    ax = plot.forecast(np.ones(2), past=np.zeros(5), actual=np.array([2, np.nan]))
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 1, 2, 3, 4], [5, 6], [5, 6]]


def test_a_data_frame_of_periods():
    table = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]}, pd.period_range("2020", "2021", freq="Y"))
    ax = plot.forecast(table, "b")
    assert (ax.get_title(), list(ax.lines[0].get_ydata())) == ("b", [3, 4])


@pytest.mark.parametrize("series", [None, "c", {"site": "c"}, {"site": "q", "gas": "x"}, (3, 0)])
def test_a_series_that_is_not_one_gets_an_example(Y, series):
    with pytest.raises(ValueError, match=r"such as {'site': 'a', 'gas': 'w'}"):
        plot.forecast(Y, series)


def test_the_fan_is_the_forecast_intervals(fit, Y):
    ax = plot.fan_chart(fit, 4, SERIES, levels=[0.5, 0.9], past_rows=6)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), Y[-6:, 2, 1])
    for band, level in zip(ax.collections, [0.9, 0.5], strict=True):
        ends = np.array(inference.forecast_interval(fit, 4, level))[:, :, 2, 1]
        np.testing.assert_array_equal(heights(band), np.unique(np.append(ends, Y[-1, 2, 1])))


def test_impulse_responses_with_and_without_bands(fit):
    response = inference.impulse_response(fit, (0, 0), 5)
    own = response[:, 2, 1].values
    ax = plot.impulse_response(response, SERIES)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [range(6), own])
    assert not ax.collections
    ax = plot.impulse_response(
        interval_table(response, response, response - 1, response + 2, 0.9), SERIES
    )
    np.testing.assert_array_equal(heights(ax.collections[0]), np.unique([own - 1, own + 2]))


def test_forecasts_of_text_labels():
    columns = pd.MultiIndex.from_product([["north", "south"], ["CO", "O3"]])
    rows = pd.DataFrame(np.ones((40, 4)), [f"week {i}" for i in range(40)], columns)
    ax = None
    for label in "ab":
        ax = plot.forecast(rows[30:], ("south", "CO"), past=rows[:30], label=label, ax=ax)
    assert ax.get_title() == "south, CO"
    assert [entry.get_text() for entry in ax.get_legend().get_texts()] == ["data", "a", "b"]
    assert len(ax.get_xticks()) < 10
    with pytest.raises(ValueError, match="'O2' is not among CO, O3"):
        plot.forecast(rows, ("south", "O2"))


def test_undated_actual_values_cannot_outnumber_the_forecasts():
    with pytest.raises(ValueError, match="only the predicted periods"):
        plot.forecast(np.ones(3), past=np.ones(9), actual=np.ones(12))
