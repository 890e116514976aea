import collections

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from cpjax import plot
from cpjax.montecarlo import performance, summarize

Record = collections.namedtuple("Record", ["estimation", "prediction"])
T, NOISE = np.array([100, 25, 50]), np.array([1.0, 4.0])
DRAWS = np.random.default_rng(0).exponential(size=(3, 2, 20))
RUNS = xr.Dataset({"error": (("T", "noise", "replication"), DRAWS)}, {"T": T, "noise": NOISE})


def drawn(*arguments, **options):
    return plot.study(*arguments, **options, ax=Figure().subplots())


@pytest.mark.parametrize("results", [RUNS, RUNS["error"], summarize(RUNS), performance(RUNS)])
def test_points_are_means_with_two_errors_each_way(results):
    ax = drawn(results, measure="mean" if "value" in getattr(results, "columns", ()) else None)
    for (points, _, (bars,)), draws in zip(
        ax.containers, DRAWS[[1, 2, 0]].swapaxes(0, 1), strict=True
    ):
        assert_allclose(points.get_xydata().T, [[25, 50, 100], draws.mean(axis=1)])
        assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 4 * stats.sem(draws, axis=1))
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["noise = 1", "noise = 4"]


@pytest.mark.parametrize(
    ("theory", "scales"),
    [
        (lambda noise, T: Record(noise / T, 0), NOISE),
        (RUNS["noise"] / RUNS["T"], NOISE),
        (lambda rows: 1 / rows, [1]),
        ({"first order": Record(1 / T, 0 * T)}, [1]),
    ],
)
def test_a_prediction_gets_a_line_for_each_setting_that_it_depends_on(theory, scales):
    ax = drawn(RUNS, "error", measure="rmse", theory=theory)
    curves = [x.get_ydata() for x in ax.lines if x.get_linestyle() == "-" and len(x.get_ydata())]
    assert_allclose(curves, np.outer(scales, 1 / np.sort(T)))
    assert ax.get_ylabel() == "RMSE, error"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"x": "p"}, "x is 'p'"), ({"theory": [1, 2]}, "3 points"), ({"measure": "bias"}, "truth")],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(RUNS, **options)
