import numpy as np
import pandas as pd
import pytest

from experiments import (
    demo,
    study1_error,
    study2_tucker,
    study3_timing,
    study4_starts,
    study5_intervals,
    study6_weights,
)


def quick(script, folder, *options):
    script.main(["--quick", "--out", str(folder), *options])
    figures = list(folder.glob("*.png"))
    assert figures
    for figure in figures:
        figure.unlink()
    script.main(["--redraw", "--out", str(folder), *options])
    assert all(figure.exists() for figure in figures)
    (table,) = map(pd.read_csv, folder.glob("*.csv"))
    assert not table["failed"].any()
    return table


def test_study_1_lies_near_the_sharp_prediction(tmp_path):
    table = quick(study1_error, tmp_path, "--replications", "40")
    assert table[["dgp", "T"]].to_numpy().tolist() == [[1, 30], [1, 48], [2, 30], [2, 48]]
    assert table["recovered_mean"].min() > 0.6
    np.testing.assert_allclose(table["prediction_mean"], table["prediction_sharp_mean"], rtol=0.3)
    np.testing.assert_allclose(table["estimation_median"], table["estimation_sharp_median"], 0.3)
    assert (table["over_finite"] < table["over_sharp"]).all()
    np.testing.assert_allclose(table["over_finite"], 1, rtol=0.15)


def test_the_demo_shows_the_error_falling(tmp_path, capsys):
    table = quick(demo, tmp_path, "--replications", "40")
    assert table["median_error"].is_monotonic_decreasing
    assert "sharp_prediction" in capsys.readouterr().out


def test_study_2_finds_cp_ahead_on_a_cp_coefficient(tmp_path):
    table = quick(study2_tucker, tmp_path, "--replications", "40")
    assert (table["cp_median"] < table["tucker_median"]).all()
    assert (table["tucker_median"] < 2 * table["cp_median"]).all()


def test_study_3_reports_every_method(tmp_path):
    table = quick(study3_timing, tmp_path, "--replications", "3")
    assert len(table) == 5
    assert (table[["seconds_mean", "compile_seconds", "steps_median"]] > 0).all(axis=None)


def test_study_4_gives_every_start_the_same_samples(tmp_path):
    table = quick(study4_starts, tmp_path)
    yardsticks = table.pivot(index=["dgp", "T"], columns="start", values="yardstick_median")
    assert list(yardsticks) == ["automatic", "lasso", "random"]
    np.testing.assert_allclose(yardsticks["random"], yardsticks["automatic"], rtol=1e-3)


@pytest.mark.slow
def test_study_5_finds_that_batched_intervals_cover(tmp_path):
    study5_intervals.main(["--quick", "--out", str(tmp_path), "--replications", "200"])
    assert pd.read_csv(tmp_path / "study5_intervals.csv")["coverage"].between(0.91, 0.98).all()


def test_study_6_finds_the_weakest_component(tmp_path):
    assert quick(study6_weights, tmp_path, "--replications", "8")["reached"].min() > 0.8
