import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import cpjax
from cpjax import plot
from cpjax.core.terms import OwnLags, Terms
from cpjax.fitting.tar import result
from cpjax.models.model import Model
from cpjax.models.options import check_options
from cpjax.models.sample import Sample

ODD = "US$ % of A$"


def with_own_lags(Y, rank=1, **options):
    """A model that is put together, not estimated, so that nothing compiles."""
    sample, rng = Sample.autoregression(Y, 1, **options), np.random.default_rng(0)
    factors = [rng.normal(size=(mode.size, 1)) for mode in sample.modes]
    cp = cpjax.CP(np.array([0.3]), tuple(f / np.linalg.norm(f) for f in factors))
    terms = Terms(cp if rank else None, own=OwnLags(np.full((1, *Y.shape[1:]), 0.4)))
    checked = check_options(sample.modes, rank, lags=sample.lag_list, own_lags=True)
    return result(Model.from_terms(sample, checked, terms))


def test_users_text_stays_text_everywhere(Y):
    odd = Y.rename(site=ODD).assign_coords({ODD: [ODD, "b", "c"], "group": ("gas", [ODD] * 4)})
    fit = with_own_lags(odd.rename(ODD))
    drawn = [
        plot.interaction(fit, ODD, "gas"),
        plot.loadings(fit, ODD),
        plot.projection(fit, ODD),
        plot.coefficient(fit),
        plot.fan_chart(fit, 2, (0, 0)),
        plot.forecast(fit.forecast(2), (0, 0), label=f"_{ODD}"),
        plot.impulse_response(fit.impulse_response({ODD: ODD}, 2), (0, 0)),
    ]
    for ax in drawn:
        ax.figure.savefig(io.BytesIO(), dpi=30)
        assert any(ODD in text.get_text() for text in ax.figure.findobj(Text))
    assert drawn[5].get_legend().get_texts()[0].get_text() == f"_{ODD}"
    plot.forecast(pd.Series([1.0, 2], [ODD, "b"])).figure.savefig(io.BytesIO(), dpi=30)


def test_titles_name_the_modes_and_the_shock(fit):
    assert plot.fan_chart(fit, 2, (2, 1)).get_title() == "site: c, gas: x"
    assert plot.loadings(fit, "gas").get_title().startswith("gas, component 0")
    title = plot.impulse_response(fit.impulse_response((0, 3), 2), (2, 1)).get_title()
    assert title == "Response of site: c, gas: x\nto a shock in site: a, gas: z"


def test_the_cp_term_is_never_shown_as_the_whole(Y):
    fit = with_own_lags(Y)
    expected = fit.coef.to_dense().reshape(12, 12) + 0.4 * np.eye(12)
    np.testing.assert_allclose(plot.coefficient(fit).images[0].get_array(), expected, atol=1e-12)
    for ax in (plot.scree(fit), plot.loadings(fit, 0), plot.interaction(fit, 0, 1)):
        assert "CP term only: the fit also has own lags" in ax.get_title()
    with pytest.raises(ValueError, match="no CP term"):
        plot.scree(with_own_lags(Y, rank=0))


def test_fans_of_averages_with_gaps_and_differences_are_in_levels(Y):
    levels = Y.cumsum("time").where((Y.site != "a") | (Y.gas != "w"))
    levels[-1, 2, 1] = np.nan
    both = cpjax.average([with_own_lags(levels, r, missing="model", difference=1) for r in (0, 1)])
    ax = plot.fan_chart(both, 3, (2, 1), past_rows=5)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), levels[-5:, 2, 1])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), both.forecast(3)[:, 2, 1])
    with pytest.raises(ValueError, match="never exists"):
        plot.fan_chart(both, 3, (0, 0))
    with pytest.raises(ValueError, match=r"fit.fits\[0\]"):
        plot.loadings(both, 0)


def test_the_legend_is_above_the_data(fit):
    ax = plot.fan_chart(fit, 8, (0, 0))
    ax.figure.draw_without_rendering()
    top = ax.transData.transform((0, ax.dataLim.y1))[1]
    assert top < ax.get_legend().get_window_extent().y0


def test_a_long_mode_names_its_largest_loadings():
    names = [f"s{i}" for i in range(100)]
    fit = with_own_lags(pd.DataFrame(np.random.default_rng(0).normal(size=(9, 100)), columns=names))
    largest = np.argsort(-np.abs(fit.coef.factors[0][:, 0]))[:8]
    assert {text.get_text() for text in plot.loadings(fit, 0).texts} == {names[i] for i in largest}


def test_positions_that_could_be_labels_warn():
    data = xr.DataArray(np.ones((2, 2, 2)), {"time": [0, 1], "size": [1, 2], "bm": [1, 2]})
    with pytest.warns(UserWarning, match="{'size': 1, 'bm': 1}"):
        assert plot.forecast(data, (1, 1)).get_title() == "size: 2, bm: 2"
    with pytest.raises(ValueError, match="Did you mean 'size'"):
        plot.forecast(data, {"sise": 1, "bm": 1})


@pytest.mark.parametrize(
    ("index", "first"),
    [
        (pd.Index([202012, 202101]), np.datetime64("2020-12-01")),
        (xr.date_range("0850-07", periods=2, calendar="360_day", use_cftime=True), 850.5),
    ],
)
def test_other_kinds_of_time(index, first):
    assert plot.forecast(pd.Series(1.0, index)).lines[0].get_xdata()[0] == first
