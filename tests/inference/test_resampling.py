import numpy as np
import pytest

from cpjax import inference


@pytest.fixture(scope="module")
def draws(tar):
    return inference.bootstrap(tar, 190)


def test_one_seed_gives_distinct_repeatable_draws(tar, draws):
    assert len(draws) == len(np.unique(draws.coef.weights[:, 0])) == 190
    np.testing.assert_array_equal(inference.bootstrap(tar, 5).coef.weights, draws.coef.weights[:5])
    assert not np.isin(tar.bootstrap(5, seed=1).coef.weights, draws.coef.weights).any()


@pytest.mark.parametrize("method", ["residual", "wild"])
def test_bootstrap_errors_agree_with_the_sandwich(regression, method):
    found = inference.bootstrap(regression, 300, method=method).standard_errors()
    expected = inference.standard_errors(regression, robust=method == "wild")
    ratios = np.vstack([found.weights, *found.factors]) / np.vstack([expected[0], *expected[1]])
    assert ratios.min() > 0.75 and ratios.max() < 1.3


def test_components_are_matched_to_the_estimate(tar, draws):
    for estimate, factor in zip(tar.coef.factors, draws.coef.factors, strict=True):
        assert np.median(np.sum(estimate * factor, axis=1), axis=0).min() > 0.9
    lower, upper = draws.confidence_intervals(level=0.9)
    inside = (lower.weights < draws.coef.weights) & (draws.coef.weights < upper.weights)
    np.testing.assert_allclose(inside.mean(axis=0), 0.9, atol=0.01)
    table = draws.interaction_interval("city", "lagged_item")
    ratio = table.standard_error / inference.interaction_interval(tar, 0, 3).standard_error
    assert ratio.dims == ("city", "lagged_item") and 0.7 < ratio.median() < 1.5


def test_bands_have_width_and_are_those_of_the_draws(tar, tar_data, draws):
    bands = draws.impulse_response((0, 1), 4)
    assert bands.estimate.equals(inference.impulse_response(tar, (0, 1), 4))
    assert (bands.upper > bands.lower)[1:].all()
    scale = tar_data[0].std("time").to_numpy()
    first = draws.coef.to_dense()[:, :, :, 0, 1, 0] * scale / scale[0, 1]
    np.testing.assert_allclose(bands.standard_error[1], first.std(axis=0, ddof=1))


def test_bootstrap_forecast_intervals_resemble_the_normal_ones(tar, draws):
    (lower, upper), normal = draws.forecast_interval(3), inference.forecast_interval(tar, 3)
    assert 0.9 < ((upper - lower) / (normal[1] - normal[0])).mean() < 1.2
    assert ((lower < tar.forecast(3)) & (tar.forecast(3) < upper)).all()


def test_a_level_beyond_the_draws_warns(draws):
    with pytest.warns(RuntimeWarning, match="make 199 draws"):
        draws.forecast_interval(level=0.99)


def test_bad_options_are_named(tar):
    with pytest.raises(ValueError, match="method is 'block'"):
        inference.bootstrap(tar, method="block")
    with pytest.raises(ValueError, match="draws is 1"):
        inference.bootstrap(tar, 1)


@pytest.mark.slow
def test_refits_side_by_side_equal_those_in_turn(tar, draws):
    found = tar.bootstrap(30, vectorize=True)
    np.testing.assert_allclose(found.coef.to_dense(), draws.coef.to_dense()[:30], atol=1e-4)
