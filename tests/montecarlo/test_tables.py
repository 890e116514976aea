import numpy as np
import pandas as pd
import pytest

from cpjax.montecarlo import to_latex, to_markdown


@pytest.fixture
def results():
    levels = {"T": [100, 50], "method": ["CP", "l_1 & 5%|x"], "measure": ["bias", "coverage"]}
    return pd.DataFrame(
        {
            "value": [-0.1234, 0.951, -0.001, np.nan, 1.5, 0.9, 12.0, np.nan],
            "mcse": [0.041, 0.007, 0.04, np.nan, 0.11, 0.0095, 2.0, np.nan],
        },
        pd.MultiIndex.from_product(levels.values(), names=levels),
    )


def test_latex_groups_its_columns_and_keeps_labels_as_text(results):
    assert to_latex(results, across=["measure", "T"], labels={"T": "$T$"}).splitlines() == [
        r"\begin{tabular}{lrrrr}",
        r"\hline",
        r" & \multicolumn{2}{c}{Bias} & \multicolumn{2}{c}{Coverage} \\",
        r"\cline{2-3} \cline{4-5}",
        "method" + r" & \multicolumn{1}{c}{$T$ = 100} & \multicolumn{1}{c}{$T$ = 50}" * 2 + r" \\",
        r"\hline",
        r"CP & $-$0.12 (0.04) & 1.50 (0.11) & 0.951 (0.007) & 0.900 (0.009) \\",
        r"l\_1 \& 5\%\textbar{}x & 0.00 (0.04) & 12.00 (2.00) & -- & -- \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_markdown_names_a_repeated_setting_once(results):
    assert to_markdown(results.iloc[4::2], across="measure", decimals=1).splitlines() == [
        r"| T   | method        |       Bias |",
        r"| :-- | :------------ | ---------: |",
        r"| 50  | CP            |  1.5 (0.1) |",
        r"|     | l\_1 \& 5%\|x | 12.0 (2.0) |",
    ]


def test_another_column_never_borrows_the_error_of_the_first(results):
    table = results.iloc[:1].assign(median=0.5, ratio=2.0, ratio_mcse=0.4)
    assert "| 0.500 |" in to_markdown(table, column="median")
    assert "2.0 (0.4)" in to_markdown(table, column="ratio")


def test_bad_input_is_named(results):
    with pytest.raises(ValueError, match="across is 'p'"):
        to_latex(results, across="p")
    with pytest.raises(ValueError, match="set_index"):
        to_latex(results.reset_index())
