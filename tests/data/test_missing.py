import numpy as np
import pytest
import xarray as xr

from cpjax.data import handle_missing

NAN = np.nan
DATA = xr.DataArray(
    [[NAN, 1], [2, 2], [NAN, 3], [6, 4], [NAN, 5]], {"time": range(10, 15), "series": ["a", "b"]}
)


@pytest.mark.parametrize(
    ("policy", "first_series"),
    [
        ("keep", [NAN, 2, NAN, 6, NAN]),
        ("drop", [1, 2, 3, 4, 5]),
        (["trim", "keep"], [2, NAN, 6]),
        (["trim", "ffill"], [2, 2, 6]),
        (["ffill", "trim"], [2, 2, 6, 6]),
        (["interpolate", "keep"], [NAN, 2, 4, 6, NAN]),
    ],
)
def test_policies(policy, first_series):
    np.testing.assert_array_equal(handle_missing(DATA, policy)[:, 0], first_series)
    assert DATA.count() == 7


@pytest.mark.parametrize(
    ("policy", "place"), [("raise", "10, 12"), ("trim", "12"), ("ffill", "10")]
)
def test_what_remains_is_named(policy, place):
    with pytest.raises(ValueError, match=f"a at {place}.*missing="):
        handle_missing(DATA, policy)


def test_drop_takes_a_mode_and_never_leaves_nothing():
    data = DATA.expand_dims(site=["x", "y"], axis=1)
    assert handle_missing(data, "drop", mode="series").shape == (5, 2, 1)
    with pytest.raises(ValueError, match="leaves nothing"):
        handle_missing(data, "drop")
