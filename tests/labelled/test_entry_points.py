"""Bad data is refused wherever it comes in, before anything is estimated."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import cpjax
from cpjax import baselines
from cpjax.interop import CPRegressor

VALUES = np.random.default_rng(0).normal(size=(48, 3))
MASKED = np.ma.masked_equal(np.where(np.arange(48)[:, None] == 10, -999, VALUES), -999)
AUTOREGRESSIONS = {
    "fit_tar": lambda Y: cpjax.fit_tar(Y, 1),
    "select_tar": lambda Y: cpjax.select_tar(Y, progress=False),
    "evaluate_tar": lambda Y: cpjax.evaluate_tar(baselines.Mean().fit_tar, Y, test_rows=2),
    "baseline": baselines.Mean().fit_tar,
    "history": lambda Y: baselines.Mean().fit_tar(VALUES).forecast(1, history=Y),
}
REGRESSIONS = {
    "fit": lambda X: cpjax.fit(X, VALUES, 1),
    "fit_many": lambda X: cpjax.fit_many([X, X], [VALUES] * 2, 1),
    "select": lambda X: cpjax.select(X, VALUES, progress=False),
    "scikit-learn": lambda X: CPRegressor().fit(X, VALUES),
}


@pytest.mark.parametrize("call", [*AUTOREGRESSIONS, "auto_tar"])
def test_rows_in_reverse(call):
    days = pd.date_range("2024", periods=48).strftime("%m/%d/%Y")
    with pytest.raises(ValueError, match="do not rise"):
        AUTOREGRESSIONS.get(call, cpjax.auto_tar)(pd.DataFrame(VALUES, days)[::-1])


@pytest.mark.parametrize("call", ["fit_tar", "select_tar", *REGRESSIONS])
def test_masks_in_a_list(call):
    with pytest.raises(ValueError, match=r"(?i)nan"):
        (AUTOREGRESSIONS | REGRESSIONS)[call](list(MASKED))


def test_a_baseline_takes_masks_as_gaps():
    forecast = baselines.Mean().fit_tar(list(MASKED)).forecast(1)
    np.testing.assert_allclose(forecast[0], MASKED[1:].mean(axis=0), atol=0.1)


def test_a_polars_table_is_aligned_and_dated():
    months = list(pd.date_range("2020", periods=48, freq="MS").date)
    table = pl.DataFrame(
        {"date": months, **dict(zip("abc", np.add(VALUES, [0, 5, 9]).T, strict=True))}
    )
    fit = baselines.Mean().fit_tar(table)
    assert CPRegressor().fit(table, VALUES).n_features_in_ == 3
    forecast = fit.forecast(1, history=table[:, ::-1])
    assert forecast.index[0] == pd.Timestamp("2024")
    np.testing.assert_allclose(forecast[["a", "b", "c"]].iloc[0], [0, 5, 9], atol=0.5)
