import json

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from cpjax.core.terms import Terms
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.labels import Axis, Labels
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.origin import forecast_origin
from cpjax.models.sample import Sample


def model(index):
    sample = Sample.autoregression(pd.Series(np.arange(len(index), dtype=float), index), 1)
    return Model.from_terms(sample, Options(0), Terms(None))


@pytest.mark.parametrize(
    "times",
    [
        ["2020-9", "2020-10", "2020-11"],
        ["2020Q3", "2020Q4", "2021Q1"],
        ["11/1/2020", "12/1/2020", "1/1/2021"],
        [1, 2, 3],
    ],
)
def test_newest_first_is_refused_though_the_times_are_text_or_objects(times):
    model(pd.Index(times, object))
    with pytest.raises(ValueError, match="do not rise"):
        model(pd.Index(times[::-1], object))


def test_history_of_another_frequency_is_refused():
    monthly = model(pd.date_range("2020", periods=12, freq="MS"))
    with pytest.raises(ValueError, match="frequency"):
        forecast_origin(monthly, 1, pd.Series(1.0, pd.period_range("2021", periods=4, freq="Q")))


def test_forecasts_of_quarters_have_no_fiscal_anchor():
    time = forecast_origin(model(pd.to_datetime(["2020-04", "2020-07", "2020-10"])), 8).time
    assert (time.index[0], time.index.freqstr) == (pd.Timestamp("2021"), "3MS")


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(
            {"tz": "dateutil/Europe/London"},
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="it fails on slim zone files"),
        ),
        {"tz": tz.tzoffset(None, -3600)},
        {"tz": tz.tzutc()},
        {"freq": pd.offsets.CustomBusinessMonthEnd(holidays=["2020-04-30"])},
        {"freq": pd.offsets.BusinessHour(start="08:00", end="12:00")},
    ],
)
def test_saved_times_continue_as_before(options):
    index = pd.date_range("2020", periods=3, **options)
    record = json.loads(json.dumps(encode_labels(Labels(Axis(3, "time", index), ()))))
    loaded = decode_labels(record).time.index
    assert list(map(str, loaded.shift(200))) == list(map(str, index.shift(200)))
    assert loaded.freq == index.freq


def test_a_zone_that_could_not_be_loaded_is_not_saved():
    index = pd.date_range("2020", periods=3, tz=tz.tzrange("ABC", 3600))
    with pytest.raises(ValueError, match="time zone"):
        encode_labels(Labels(Axis(3, "time", index), ()))
