import numpy as np
import pandas as pd
import pytest

import cpjax
from cpjax import plot

SCORES = {
    "rank": [10, 2, 2, 1, 1],
    "ridge": [0.0, 0.5, 0, 0, 0.5],
    "sparsity": pd.Series([None, 3, (1, 2), None, 3], dtype=object),
    "score": [1.0, 1.5, 2, 3, np.inf],
    "chosen": [False, True, False, False, False],
}
SELECTION = cpjax.Selection(None, pd.DataFrame(SCORES), "cv")


@pytest.mark.parametrize(
    ("by", "labels", "best", "chosen"),
    [
        ("rank", ["1", "2", "10"], [3, 1.5, 1], 1),
        ("ridge", ["0", "0.5"], [1, 1.5], 1),
        ("sparsity", ["3", "(1, 2)", "dense"], [1.5, 2, 1], 0),
    ],
)
def test_the_line_runs_through_the_best_at_each_value(by, labels, best, chosen):
    ax = plot.scores(SELECTION, by)
    assert [label.get_text() for label in ax.get_xticklabels()] == labels
    assert list(ax.lines[1].get_ydata()) == best
    assert ax.lines[2].get_xydata().tolist() == [[chosen, 1.5]]


def test_a_setting_that_was_not_searched():
    with pytest.raises(ValueError, match="by is 'lags'"):
        plot.scores(SELECTION, "lags")
