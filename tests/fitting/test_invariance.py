"""Whatever the options, a forecast ignores units, the order of labels, and rows of no weight.

The options that are drawn share one compiled program. `CPJAX_ROUNDS` draws more, and then also
those that compile anew.
"""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cpjax
from cpjax.labelled.labels import Axis
from cpjax.models.diagnostics import discard_problems, wild_sentence
from cpjax.models.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
ROUNDS = int(os.environ.get("CPJAX_ROUNDS", 0))
COORDS = {
    "time": pd.period_range("2000Q1", periods=96, freq="Q"),
    "place": ["north", "east", "south"],
    "good": list("abcd"),
}


def drawn(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    Y, pattern = rng.normal(size=(96, 3, 4)), np.outer([1, -1, 1], [1, 1, -1, 1]) / np.sqrt(12)
    for t in range(1, 96):
        Y[t] += 0.3 * Y[t - 1] + 0.6 * pattern * np.sum(pattern * Y[t - 1])
    Y = 30 + Y * rng.uniform(0.5, 2, (3, 4))
    Y[rng.integers(4, 40, 5), rng.integers(3, size=5), rng.integers(4, size=5)] = np.nan
    weights = rng.uniform(0.5, 2, 96) ** pick(0, 1)
    weights[50:54] = 0  # Row 50 is out as a response and as a lag, and so are its differences.
    exog = rng.normal(size=(99, 3))
    options = {
        **pick({"season": 4}, {"exog": exog}, {"trend": True, "season": 2, "exog": exog[:, 0]}),
        "standardize": pick(True, False),
        "log": pick(True, False),
        "difference": pick(0, 1),
        "own_ridge": pick(0.0, 10.0),
        "ridge": pick(0.0, 5.0),
        "row_weights": weights,
        "outliers": pick("keep", "downweight") if ROUNDS else "downweight",
        "noise": pick("scalar", "diagonal") if ROUNDS else "scalar",
    }
    return xr.DataArray(Y, COORDS, list(COORDS)), options, rng


def forecast(Y, options, **changes):
    options = options | changes
    exog = options.pop("exog", None)
    past, ahead = (None, None) if exog is None else np.split(exog, [96])
    fit = cpjax.fit_tar(Y, 1, own_lags=True, missing="model", exog=past, tol=1e-10, **options)
    return (
        fit.forecast(3, exog=ahead)
        .transpose(*COORDS)
        .sel(place=COORDS["place"], good=COORDS["good"])
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(ROUNDS or 12))
def test_units_label_order_and_rows_of_no_weight_change_no_forecast(seed):
    Y, options, rng = drawn(seed)
    expected = forecast(Y, options)

    # Without standardize the series share a unit, and ridge is in its square.
    is_free = options["standardize"] or options["log"]
    unit = 10 ** rng.uniform(-3, 3, (3, 4) if is_free else ())
    zero = 0 if options["log"] else 100 * unit * rng.normal(size=(3, 4))
    changes = {"ridge": options["ridge"] * (1 if is_free else unit**2)}
    changes |= {"exog": 1e4 * options["exog"] + 7} if "exog" in options else {}
    assert_allclose(
        (forecast(Y * unit + zero, options, **changes) - zero) / unit, expected, atol=2e-3
    )

    shuffled = Y[:, rng.permutation(3), rng.permutation(4)]
    assert_allclose(forecast(shuffled, options), expected, atol=2e-3)

    spoilt, changes = Y.copy(), {}
    spoilt[50] = 10 ** rng.uniform(-2, 6, (3, 4))
    if "exog" in options:
        changes["exog"] = options["exog"].copy()
        changes["exog"][50] = 1e6
    assert_allclose(forecast(spoilt, options, **changes), expected, atol=2e-3)


@pytest.mark.parametrize(
    "guard", [{"row_weights": np.arange(96) != 50}, {"outliers": "downweight"}], ids=str
)
def test_no_mean_or_scale_is_learned_from_a_value_that_the_fit_leaves_out(guard):
    X = np.random.default_rng(0).normal(size=(96, 3))
    X[:, 2], X[50] = 4, [9999, -1e9, 4 + 5 * ("row_weights" in guard)]
    clean = np.delete(X, 50, axis=0)
    sample = Sample.regression(X, X, exog=X, standardize=True, **guard)
    for part, rows in ((sample, 95), (sample.head(60), 59)):
        for series in (part.x, part.y, part.exog):
            assert_allclose(series.scaling, [clean[:rows].mean(axis=0), clean[:rows].std(axis=0)])
    assert_array_equal(sample.varies, [True, True, False])
    assert_allclose(Sample.regression(X, X, **guard).x.level, clean.mean(axis=0))


@pytest.mark.parametrize("entry", ["fit", "fit_tar", "fit_many", "select", "select_tar"])
def test_every_entry_point_scales_without_an_extreme_value(entry, monkeypatch):
    def stop(sample, *_):
        raise StopIteration(sample.y.scaling.scale.max())

    Y = np.random.default_rng(0).normal(size=(96, 3, 4))
    Y[50, 0, 0] = 9999
    data = {
        "fit": (Y, Y, 1),
        "fit_tar": (Y, 1),
        "fit_many": (Y[None], Y[None], 1),
        "select": (Y, Y),
    }
    monkeypatch.setattr(Sample, "with_calendar", stop)
    with pytest.raises(StopIteration) as stopped:
        getattr(cpjax, entry)(*data.get(entry, [Y]), standardize=True, outliers="downweight")
    assert stopped.value.value < 1.3


def test_wild_rows_are_counted_and_named_and_a_run_of_them_is_warned_of():
    rows, time = np.arange(95), Axis(95)
    assert wild_sentence(rows == 88, time, 1) == "1 row is wild (row 89)"
    assert wild_sentence(rows % 60 == 3, time, 1) == "2 rows are wild (rows 4, 64)"
    assert not discard_problems(rows % 10 == 4, time, 1)
    for wild in (rows // 10 == 4, rows % 4 == 0, rows > 91):
        assert "outliers='keep'" in discard_problems(wild, time, 1)[0].message
