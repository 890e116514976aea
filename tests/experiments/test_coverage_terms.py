import pandas as pd

from experiments import coverage_terms


def test_the_test_finds_a_link_that_is_kept(tmp_path):
    options = ["--replications", "3", "--T", "193", "--out", str(tmp_path)]
    coverage_terms.main([*options, "--designs", "CP, kept"])
    assert pd.read_csv(tmp_path / "granger.csv")["share"].item() > 0.5
