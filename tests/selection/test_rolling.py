from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cpjax

COORDS = {
    "time": pd.period_range("2000", periods=49, freq="Y"),
    "city": list("abc"),
    "gas": range(4),
}
Y = xr.DataArray(np.random.default_rng(0).normal(size=(49, 3, 4)), COORDS, list(COORDS))
Y = Y.assign_coords(region=("city", ["west", "east", "west"]))


def mean_model(X, Y):
    return SimpleNamespace(predict=lambda _: Y.mean(axis=0)[None])


def random_walk(Y):
    return SimpleNamespace(forecast=lambda steps: Y[[-1] * steps][:, ::-1].drop_vars("time"))


def mean_norm(errors):
    return np.mean([np.linalg.norm(row) for row in np.asarray(errors)])


@pytest.mark.parametrize("window", [None, 5])
def test_each_row_is_predicted_from_earlier_rows_only(window):
    y = Y.values
    result = cpjax.evaluate(mean_model, y, y, test_rows=6, window=window, progress=False)
    expected = np.array([y[t - (window or t) : t].mean(axis=0) for t in range(43, 49)])
    assert_allclose(result.predictions, expected)
    assert_allclose(result.error, mean_norm(y[43:] - expected))


def test_forecasts_are_aligned_by_label_at_their_horizon():
    result = cpjax.evaluate_tar(random_walk, Y, test_rows=4, steps=3, progress=False)
    xr.testing.assert_allclose(result.errors, (Y - Y.shift(time=3))[-4:])


def test_it_takes_our_own_fits():
    result = cpjax.evaluate_tar(lambda y: cpjax.fit_tar(y, 2, ridge=9), Y, test_rows=2)
    xr.testing.assert_allclose(result.predictions[1:], cpjax.fit_tar(Y[:-1], 2, ridge=9).forecast())


def test_errors_by_group():
    result = cpjax.evaluate_tar(random_walk, Y, test_rows=4, progress=False)
    expected = {"west": mean_norm(result.errors[:, [0, 2]]), "east": mean_norm(result.errors[:, 1])}
    mapping = {"c": "west", "b": "east", "a": "west"}
    assert result.by_group("region").to_dict() == pytest.approx(expected)
    for groups in (mapping, pd.Series(mapping), Y.region[::-1], ["west", "east", "west"]):
        assert result.by_group(groups, mode="city").to_dict() == pytest.approx(expected)
    assert_allclose(result.by_group("gas")[3], mean_norm(result.errors[..., 3]))
    for groups, mode, message in [
        ("country", None, "pass one of"),
        (mapping, None, "mode is None"),
        ({"a": 1}, 0, "lacks the labels"),
        ([1, 2], 0, "pass 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.by_group(groups, mode=mode)


@pytest.mark.parametrize(
    ("fitter", "data", "test_rows", "message"),
    [
        (random_walk, Y, 48, "fewer than 2"),
        (random_walk, Y[::-1], 2, "do not rise"),
        (lambda y: None, Y, 2, "has no forecast"),
        (lambda y: random_walk(y * np.nan), Y, 2, "prediction for row 47.* is nan"),
        (lambda y: SimpleNamespace(forecast=lambda _: y), Y, 2, "must give 1"),
    ],
)
def test_bad_input_is_named(fitter, data, test_rows, message):
    with pytest.raises(ValueError, match=message):
        cpjax.evaluate_tar(fitter, data, test_rows=test_rows, progress=False)


def test_gaps_are_left_out_of_the_error():
    Y = np.arange(20.0).reshape(10, 2) ** 2
    Y[8], Y[9, 0] = np.nan, np.nan
    fitter = cpjax.baselines.Mean().fit_tar
    found = cpjax.evaluate_tar(fitter, Y, test_rows=3, missing="model", progress=False)
    first = np.linalg.norm(Y[7] - Y[1:7].mean(axis=0))
    last = Y[9, 1] - np.mean([*Y[1:8, 1], Y[:8, 1].mean()])
    assert found.error == pytest.approx((first + last) / 2)
    with pytest.raises(ValueError, match="nan"):
        cpjax.evaluate_tar(fitter, Y, test_rows=3)
