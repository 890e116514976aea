"""The scripts that measure the joint estimator, on small designs."""

import pandas as pd
import pytest

from experiments import smooth_loadings, terms_rate, weighted_fits


def test_the_weighted_fit_is_near_its_prediction(tmp_path):
    weighted_fits.main(["--quick", "--out", str(tmp_path)])
    errors = pd.read_csv(tmp_path / "weighted_fits.csv", index_col="fit")["rms"]
    assert errors["modewise"] == pytest.approx(errors["prediction"], rel=0.25)
    assert errors["modewise"] < errors["default"]


def test_all_terms_are_recovered_with_a_fifth_missing(tmp_path):
    options = ["--T", "1600", "--missing", "0.2", "--replications", "2"]
    terms_rate.main([*options, "--out", str(tmp_path)])
    # The operator itself has a norm of about 2.5.
    assert pd.read_csv(tmp_path / "terms_rate.csv")["rms"].item() < 0.5


def test_smoothing_lowers_the_error_of_smooth_loadings(tmp_path):
    smooth_loadings.main(["--replications", "2", "--out", str(tmp_path)])
    errors = pd.read_csv(tmp_path / "smooth_loadings.csv", index_col="truth").loc["smooth"]
    assert errors["smooth"] < 0.8 * min(errors["plain"], errors["ridge"])
