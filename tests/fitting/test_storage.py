import datetime
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.archive import read_archive, write_archive
from cpjax.labelled.encoding import decode_labels, encode_labels
from cpjax.labelled.labels import Axis, Labels

VERSION_1 = Path(__file__).with_name("version1.cpjax")


def round_trip(model, folder):
    model.save(folder / "model")
    return cpjax.load(folder / "model")


def test_a_loaded_regression_is_identical(labelled, tmp_path):
    model = cpjax.fit(*labelled, rank=2, standardize=True, ridge=1)
    loaded = round_trip(model, tmp_path)
    xr.testing.assert_identical(loaded.predict(labelled[0]), model.predict(labelled[0]))
    xr.testing.assert_identical(loaded.residuals, model.residuals)
    xr.testing.assert_identical(loaded.loadings["station"], model.loadings["station"])
    assert loaded.summary() == model.summary()
    assert_array_equal(loaded.loss_history, model.loss_history)


def test_a_loaded_autoregression_forecasts_identically(labelled_series, tmp_path):
    frame = labelled_series.stack(cell=["station", "gas"]).to_pandas().iloc[:, ::-1]
    model = cpjax.fit_tar(frame, rank=2, standardize=True)
    loaded = round_trip(model, tmp_path)
    pd.testing.assert_frame_equal(loaded.forecast(5), model.forecast(5), check_exact=True)
    assert loaded.forecast(5).index[0] == pd.Timestamp("2014-02-01")


def test_an_average_is_the_mean_of_its_members_and_saves(labelled_series, data, model, tmp_path):
    fits = [cpjax.fit_tar(labelled_series, 2, ridge=r, standardize=r > 0) for r in (0, 50)]
    mean = cpjax.average(iter(fits))
    xr.testing.assert_allclose(mean.forecast(3), (fits[0].forecast(3) + fits[1].forecast(3)) / 2)
    xr.testing.assert_identical(round_trip(mean, tmp_path).forecast(3), mean.forecast(3))
    other = cpjax.fit(*data, rank=2, ridge=50)
    loaded = round_trip(cpjax.average([model, other]), tmp_path)
    assert_allclose(loaded.predict(data[0]), (model.fitted_values + other.fitted_values) / 2)


def test_only_fits_of_one_data_set_are_averaged(data, model):
    with pytest.raises(ValueError, match="different data"):
        cpjax.average([model, cpjax.fit(data[0], data[1] + 1, rank=2)])
    with pytest.raises(ValueError, match="one or more"):
        cpjax.average([])
    with pytest.raises(ValueError, match="use predict"):
        cpjax.average([model]).forecast()


def test_a_model_survives_being_sent_to_another_process(model):
    assert pickle.loads(pickle.dumps(model)).summary() == model.summary()


def test_the_version_1_file_still_loads():
    # It holds the AR(1) pair of a = 1 + a / 2 and b = 10 a, which ends at a = 2 - 2^-6.
    forecast = cpjax.load(VERSION_1).forecast(2)
    assert forecast.index.equals(pd.period_range("2022Q1", periods=2, freq="Q"))
    assert_allclose(forecast[["a", "b"]], np.outer([2 - 2**-7, 2 - 2**-8], [1, 10]))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 9, 2),
        pd.Index([2**60, 1], dtype="int64"),
        pd.Index([0.1, np.nan]),
        pd.Index(["ø", "PM₁₀"]),
        pd.Index([1, "1", None], dtype=object),
        pd.Index([("a", 1), ("b", pd.Timestamp("2020"))], tupleize_cols=False),
        pd.Index([datetime.time(9), datetime.date(2020, 1, 1), pd.Period("2020Q1")]),
        pd.CategoricalIndex(["low", "high"], ["low", "mid", "high"], ordered=True),
        pd.interval_range(0, 3),
        pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 5], "D"),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Oslo"),
        pd.date_range("2020-03-28T00:00+05:30", periods=3, freq="h"),
        pd.date_range("2020-01-15", periods=3, freq=pd.DateOffset(months=2)),
        pd.bdate_range("2020-12-23", periods=3, freq="C", holidays=["2020-12-25", "2021-01-01"]),
    ],
    ids=range(16),
)
def test_labels_survive_as_they_were(index):
    text = json.dumps(encode_labels(Labels(Axis(len(index), "time", index), ())))
    found = decode_labels(json.loads(text)).time.index
    pd.testing.assert_index_equal(found, index)
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


@given(st.integers(0, VERSION_1.stat().st_size - 1), st.booleans())
def test_damage_is_reported_or_harmless(tmp_path_factory, position, truncate):
    content = bytearray(VERSION_1.read_bytes())
    content[position] ^= 0xFF
    path = tmp_path_factory.mktemp("damaged") / "model"
    path.write_bytes(content[:position] if truncate else content)
    try:
        forecast = cpjax.load(path).forecast(2)
    except ValueError as error:
        assert "is damaged" in str(error)
    else:
        pd.testing.assert_frame_equal(forecast, cpjax.load(VERSION_1).forecast(2))


def test_other_files_are_named(tmp_path):
    header, arrays = read_archive(VERSION_1, kind="model", version=1)
    path = tmp_path / "file.npz"
    cases = {
        "version 4.*upgrade": lambda: write_archive(path, header, arrays, kind="model", version=4),
        "holds a cpjax checkpoint": lambda: write_archive(
            path, {}, {}, kind="checkpoint", version=1
        ),
        "is damaged": lambda: write_archive(path, header, {}, kind="model", version=1),
        "not a cpjax model": lambda: np.savez(path, weights=np.ones(2)),
    }
    for message, write in cases.items():
        write()
        with pytest.raises(ValueError, match=message):
            cpjax.load(path)
    with pytest.raises(FileNotFoundError):
        cpjax.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "model").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
