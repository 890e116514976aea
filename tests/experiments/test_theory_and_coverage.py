"""The quick modes of the scripts that measure theory and inference."""

import pandas as pd
import pytest

from experiments import (
    benchmark_theory,
    components,
    coverage,
    detection_power,
    ridge_path,
    sharp_prediction,
)
from experiments.timing.benchmarking import peak_bytes


def test_the_measured_error_is_near_the_sharp_prediction(tmp_path):
    sharp_prediction.main(["--quick", "--out", str(tmp_path)])
    row = pd.read_csv(tmp_path / "sharp_prediction.csv", index_col="moments").loc["sample"]
    assert row["estimation_ratio"] == pytest.approx(1, abs=0.15)
    assert row["prediction_ratio"] == pytest.approx(1, abs=0.25)


def test_the_measured_error_follows_the_ridge_prediction(tmp_path):
    ridge_path.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "ridge_path.csv")
    assert table["rms_error"].iloc[-1] > 3 * table["rms_error"].iloc[0]
    assert table["over_finite"].tolist() == pytest.approx([1] * len(table), abs=0.2)


def test_the_benchmark_compares_equal_spectra(tmp_path):
    benchmark_theory.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "benchmark_theory.csv", index_col="quantity")
    assert table.loc["largest_relative_difference", "value"] < 1e-8


def test_the_study_of_components_finds_nothing_in_noise(tmp_path):
    table = components.main(["--quick", "--parts", "white_noise", "--out", str(tmp_path)])
    assert table["count"].max() == 4 and (table["share"] <= 0.25).all()


def test_coverage_writes_its_tables(tmp_path):
    before = peak_bytes() / 1e9
    coverage.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "coverage.csv", index_col="quantity")
    assert table.loc["forecast, step 1", "share"] > 0.75
    assert pd.read_csv(tmp_path / "whiteness.csv")["design"].tolist() == ["correct", "omitted lag"]
    peaks = pd.read_csv(tmp_path / "inference_memory.csv", index_col="after")["peak_gb"]
    assert {"standard errors", "bootstrap bands", "whiteness test"} <= set(peaks.index)
    assert peaks.between(0.99 * before, 1.01 * peak_bytes() / 1e9).all()


def test_the_measured_power_is_near_the_predicted(tmp_path):
    detection_power.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "detection_power.csv")
    assert table["value"].tolist() == pytest.approx(table["predicted"].tolist(), abs=0.25)
