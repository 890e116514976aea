"""Sizes beyond the limits are refused before any work, at every entry point."""

import jax
import numpy as np
import pytest

import cpjax
import theory
from cpjax import baselines, checks, montecarlo, simulate
from cpjax.core.terms import Terms
from cpjax.fitting.tar import TARFit
from cpjax.models.model import Model
from cpjax.models.options import Options
from cpjax.models.sample import Sample

Y = np.random.default_rng(0).normal(size=(96, 20, 20))
COEF = cpjax.CP(np.array([0.5]), (np.eye(20, 1),) * 4)
HUGE, KEY = 10**9, np.zeros(2, np.uint32)


@pytest.fixture(scope="module")
def fit():
    return TARFit(Model.from_terms(Sample.autoregression(Y, 1), Options(1), Terms(COEF)))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("rank", lambda _: cpjax.fit_tar(Y, 10**5)),
        ("rank", lambda _: cpjax.fit(Y, Y, 10**30)),
        ("rank", lambda _: cpjax.fit_many(Y[None], Y[None], 10**5)),
        ("ranks", lambda _: cpjax.select(Y, Y, ranks=range(1, HUGE))),
        ("ranks", lambda _: baselines.Tucker(ranks=(10**5,) * 4).fit(Y, Y)),
        ("terms", lambda _: baselines.Kronecker(terms=10**5).fit_tar(Y)),
        ("rank", lambda _: simulate.coefficient(KEY, (3, 3), 10**5)),
        ("max_sweeps", lambda _: cpjax.fit_tar(Y, 0, own_lags=True, max_sweeps=HUGE)),
        ("max_sweeps", lambda _: cpjax.fit_many(Y[None], Y[None], 1, max_sweeps=HUGE)),
        ("lags", lambda _: cpjax.select_tar(Y, lags=HUGE)),
        ("lags", lambda _: cpjax.fit_tar(Y, 1, lags=range(1, HUGE))),
        ("steps", lambda fit: fit.forecast(HUGE)),
        ("steps", lambda fit: fit.forecast_interval(HUGE)),
        ("steps", lambda fit: fit.impulse_response((0, 0), HUGE)),
        ("steps", lambda fit: fit.variance_decomposition(0, HUGE)),
        ("steps", lambda fit: cpjax.average([fit, fit]).forecast(HUGE)),
        ("steps", lambda _: cpjax.evaluate_tar(print, Y, test_rows=2, steps=HUGE)),
        ("paths", lambda fit: fit.simulate_paths(2, HUGE)),
        ("draws", lambda fit: fit.bootstrap(HUGE)),
        ("draws", lambda fit: fit.whiteness_test(draws=HUGE)),
        ("T", lambda _: simulate.tar(KEY, COEF, T=HUGE)),
        ("replications", lambda _: montecarlo.study(jax.random.normal, replications=HUGE)),
        ("points", lambda _: theory.tar_spectrum(COEF, points=HUGE)),
        # Each of these is within its own limit, and their product is not.
        ("steps times 100,000 paths", lambda fit: fit.simulate_paths(1000, 10**5)),
        ("steps times 160,000 pairs", lambda fit: fit.forecast_covariance(10**4)),
        ("periods times 400 series", lambda _: simulate.tar(KEY, COEF, T=10**7)),
    ],
)
def test_a_size_beyond_its_limit_is_refused_by_name(fit, name, call):
    with pytest.raises(ValueError, match=f"{name}.* above the limit"):
        call(fit)


def test_a_limit_is_itself_allowed():
    for name, limit in checks.LIMITS.items():
        assert checks.integer(limit, name) == limit
        with pytest.raises(ValueError, match=f"pass {limit:,} or less"):
            checks.integer(np.int64(limit + 1), f"{name}[0]")
