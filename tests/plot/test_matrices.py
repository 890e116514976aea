import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from cpjax import baselines, inference, plot

BY_GROUP = [0, 2, 1, 3]


def shown(ax):
    return ax.images[0].get_array().filled(np.nan)


def texts(labels):
    return [label.get_text() for label in labels]


def test_an_interaction_is_gathered_and_divided_by_its_groups(fit):
    ax = Figure().subplots()
    assert plot.interaction(fit, "site", "lagged_gas", 1, ax=ax) is ax
    expected = np.outer(fit.coef.factors[0][:, 1], fit.coef.factors[3][:, 1])
    np.testing.assert_array_equal(shown(ax), expected[:, BY_GROUP])
    assert texts(ax.get_xticklabels()) == list("wyxz")
    assert texts(ax.get_yticklabels()) == list("abc")
    assert texts(ax.child_axes[0].get_xticklabels()) == ["one", "two"]
    assert [line.get_xdata()[0] for line in ax.lines] == [1.5]
    assert ax.images[0].get_clim() == (-np.abs(expected).max(), np.abs(expected).max())


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda groups: list(groups.values())])
def test_given_groups_serve_both_sides_of_an_autoregression(fit, kind):
    groups = {"site": kind({"a": "N", "b": "S", "c": "N"}), "gas": None}
    ax = plot.interaction(fit, "lagged_site", "gas", groups=groups)
    assert texts(ax.get_yticklabels()) == list("acb")
    assert texts(ax.get_xticklabels()) == list("wxyz")


def test_numbered_labels_keep_their_order_and_many_give_way_to_groups():
    table = pd.DataFrame(np.ones((2, 40))).rename_axis(columns="week")
    ax = plot.heatmap(table, groups={"week": ["cold"] * 10 + ["warm"] * 20 + ["cold"] * 10})
    assert texts(ax.get_xticklabels()) == ["cold", "warm", "cold"]
    np.testing.assert_array_equal(ax.get_xticks(), [4.5, 19.5, 34.5])


def test_a_lone_entry_of_a_large_matrix_stays_visible_in_its_place():
    matrix = np.zeros((1000, 5))
    matrix[700, 3] = -2
    ax = plot.heatmap(matrix)
    ((row, column),) = np.argwhere(shown(ax) == -2)
    rows_per_cell = (ax.images[0].get_extent()[2] + 0.5) / len(shown(ax))
    assert (row, column) == (700 // rows_per_cell, 3) and rows_per_cell > 1


def test_the_mask_hides_exactly_the_insignificant_entries(fit):
    for level in (0.95, 0.5):
        interval = inference.interaction_interval(fit, 0, 2, level=level)
        hidden = np.isnan(shown(plot.interaction(fit, 0, 2, mask=level == 0.95 or interval)))
        np.testing.assert_array_equal(hidden, ~interval["significant"])
        assert not hidden.all() and (hidden.any() or level == 0.5)
    with pytest.raises(ValueError, match="mask must be"):
        plot.interaction(fit, 0, 2, component=1, mask=interval)


def test_the_coefficient_of_a_fit_and_of_a_baseline(fit, Y):
    for model in (fit, baselines.Ridge(ridge=1.0).fit_tar(Y)):
        ax = plot.coefficient(model)
        np.testing.assert_array_equal(shown(ax), model.coef.to_dense().reshape(12, 12))
        assert texts(ax.get_yticklabels())[5] == "b x"
    with pytest.raises(ValueError, match="Tucker or a CP"):
        plot.projection(model, 0)


def test_a_projection_fixes_the_loadings_and_has_their_rank(fit):
    matrix = shown(plot.projection(fit, "site"))
    np.testing.assert_allclose(matrix @ fit.coef.factors[0], fit.coef.factors[0], atol=1e-12)
    assert np.trace(matrix) == pytest.approx(2)


def test_loadings_with_intervals_and_the_scree(fit):
    ax = plot.loadings(fit, "gas", 1, level=0.9)
    assert [bar.get_height() for bar in ax.patches] == list(fit.coef.factors[1][BY_GROUP, 1])
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    errors = inference.standard_errors(fit).factors[1][BY_GROUP, 1]
    np.testing.assert_allclose(ends[:, 1] - ends[:, 0], 2 * 1.644854 * errors, rtol=1e-5)
    np.testing.assert_array_equal(plot.scree(fit).lines[0].get_ydata(), fit.coef.weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"city": []}}, "mode names"),
        ({"groups": {"site": {"a": 1}}}, r"lacks the labels \['b', 'c'\]"),
        ({"groups": {"site": [1, 2]}}, "one per label"),
        ({"groups": {"site": "region"}}, "coordinate"),
        ({"limit": -1}, "limit"),
        ({"component": 2}, "0 to 1"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises(ValueError, match=message):
        plot.interaction(fit, "site", "gas", **options)
