"""What `outliers="downweight"` must discard, and what it must keep. All share one program."""

import numpy as np
import pytest

import cpjax

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.StationarityWarning")
ROWS = np.arange(96)[:, None, None]


def fitted(Y, **options):
    return cpjax.fit_tar(Y, 0, own_lags=True, season=4, outliers="downweight", **options)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def Y(rng):
    Y = rng.normal(size=(96, 3, 4))
    for t in range(1, 96):
        Y[t] += 0.6 * Y[t - 1]
    return Y


@pytest.mark.parametrize("rows", [10, 25, 45])
@pytest.mark.parametrize("size", [10, 1000])
def test_a_lasting_shift_is_kept(Y, rows, size):
    fit = fitted(Y + size * (96 - rows <= ROWS))
    assert fit.forecast(4)[-1].mean() == pytest.approx(size, rel=0.25)
    assert len(fit.wild_rows) <= 2


def test_a_lasting_rise_in_variance_is_kept_and_a_wild_row_within_it_is_not(Y):
    Y = Y * np.where(ROWS >= 66, 8, 1)
    Y[80, 0, 0] = 9999
    assert fitted(Y).wild_rows.tolist() == [80]


@pytest.mark.parametrize("rate", [0.03, 0.1, 0.4])
@pytest.mark.parametrize("sparse", [np.s_[:], np.s_[:, 0, 0]], ids=["all", "one"])
def test_rare_counts_are_kept_and_a_wild_one_is_not(Y, rng, rate, sparse):
    Y[sparse] = rng.poisson(rate, Y[sparse].shape)
    Y[[20, 70], 0, 0], Y[50, 0, 0] = 1, 9999
    fit = fitted(Y)
    lower, upper = fit.forecast_interval(1)
    assert fit.wild_rows.tolist() == [50]
    assert np.median((upper - lower)[sparse]) > 2 * np.sqrt(rate)


def test_a_seasonal_peak_is_kept_and_a_wild_row_at_the_peak_is_not(Y):
    Y = Y + 100 * (ROWS % 4 == 1)
    Y[49, 0, 0] = 1e9
    fit = fitted(Y)
    assert fit.wild_rows.tolist() == [49]
    assert fit.forecast(2)[1].mean() == pytest.approx(100, abs=1)


@pytest.mark.filterwarnings("ignore::cpjax.OutlierWarning")
def test_an_episode_that_has_ended_is_discarded(Y):
    Y[60:75] += 30
    assert fitted(Y).wild_rows.tolist() == list(range(60, 75))
