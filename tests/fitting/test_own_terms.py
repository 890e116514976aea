"""A user's own term, against the same model as dense matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpjax
import theory
from cpjax import simulate
from cpjax.core.terms import Direct, Terms
from cpjax.models.operator import LagOperator

RING, LAGS = np.roll(np.eye(3), 1, axis=1), [1, 3]
SPREAD = np.kron(RING, np.eye(4))


class NetworkLag(cpjax.Term):
    coef: jax.Array
    adjacency: jax.Array

    def apply(self, rows, lag):
        return self.coef[lag] * jnp.einsum("ij,tjk->tik", self.adjacency, rows)


class Picked(cpjax.Term):
    """A regression on some predictors, with a ridge and with labels."""

    coef: jax.Array
    places: jax.Array
    ridge: float

    def apply(self, rows, lag):
        return self.coef * rows[:, self.places, :1]

    def penalty(self, data, penalties):
        return self.ridge * jnp.sum(self.coef**2)

    def labelled(self, axes):
        return {"slopes": (self.coef, axes.response)}


START = NetworkLag(np.zeros(2), RING)


def matrices(fit):
    shared = np.moveaxis(fit.coef.to_dense().reshape(12, 12, 2), -1, 0)
    return shared + np.multiply.outer(fit.terms["network_lag"].to_numpy(), SPREAD)


def companion(matrices):
    return np.block([[matrices[0], np.zeros((12, 12)), matrices[1]], [np.eye(24, 36)]])


@pytest.fixture(scope="module")
def Y():
    rng = np.random.default_rng(0)
    pattern = np.linalg.qr(rng.normal(size=(3, 1)))[0], np.linalg.qr(rng.normal(size=(4, 1)))[0]
    coef = cpjax.CP(np.array([-0.8]), (*pattern, *pattern, np.array([[1.0], [0.0]])))
    truth = NetworkLag(np.array([0.4, -0.2]), RING)
    return 1 + np.array(simulate.tar(jax.random.key(0), coef, 99, lags=LAGS, terms=[truth]), float)


@pytest.fixture(scope="module")
def fit(Y):
    return cpjax.fit_tar(Y, 1, lags=LAGS, terms=[START], tol=1e-12, init="random")


@pytest.mark.slow
def test_it_is_least_squares_given_the_cp_term(fit, Y):
    flat = Y.reshape(99, 12)
    past = np.stack([flat[2:-1], flat[:-3]], axis=-1)
    left = flat[3:] - past.reshape(96, -1) @ fit.coef.to_dense().reshape(12, -1).T
    design = np.c_[(SPREAD @ past).reshape(-1, 2), np.tile(np.eye(12), (96, 1))]
    found, (loss,), *_ = np.linalg.lstsq(design, left.ravel())
    assert_allclose(fit.terms["network_lag"], found[:2], atol=1e-6)
    assert_allclose(found[:2], [0.4, -0.2], atol=0.08)
    assert_allclose(fit.intercept.ravel(), found[2:], atol=1e-5)
    assert fit.loss == pytest.approx(loss)


@pytest.mark.slow
def test_the_dynamics_count_it(fit, Y):
    C, state = companion(matrices(fit)), Y[:-4:-1].ravel()
    powers = [np.linalg.matrix_power(C, step)[:12, :12] for step in range(5)]
    for forecast in fit.forecast(5):
        state = C @ state + np.r_[fit.intercept.ravel(), np.zeros(24)]
        assert_allclose(forecast.ravel(), state[:12])
    radius = np.abs(np.linalg.eigvals(C)).max()
    assert_allclose([fit.spectral_radius, theory.spectral_radius(fit)], radius, rtol=1e-6)
    responses = fit.impulse_response((0, 1), 5).to_numpy().reshape(-1, 12)[:5]
    assert_allclose(responses, [P @ responses[0] for P in powers], atol=1e-12)
    covariances = fit.forecast_covariance(5).reshape(5, 12, 12)
    assert_allclose(covariances[4], sum(P @ covariances[0] @ P.T for P in powers), atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fit)).forecast(2), fit.forecast(2))
    assert_allclose(cpjax.average([fit, fit]).forecast(2), fit.forecast(2))


@pytest.mark.slow
def test_the_bootstrap_estimates_it_again(fit):
    errors = fit.bootstrap(40).term_errors()["network_lag"]
    assert_allclose(errors, 1 / np.sqrt(96 * 12), rtol=0.4)


@pytest.mark.slow
def test_it_is_named_and_what_cannot_count_it_refuses(fit, tmp_path):
    summary = " ".join(fit.summary().split())
    assert "CP, network lag" in summary and "use its bootstrap()" in summary
    assert "the fit also has network lag" in cpjax.plot.loadings(fit, 0).get_title()
    for call in (fit.standard_errors, fit.term_errors, lambda: fit.granger_test({0: [0]})):
        with pytest.raises(ValueError, match=r"terms of your own.*bootstrap"):
            call()
    with pytest.raises(ValueError, match="your own NetworkLag"):
        fit.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_penalised_term_alone_in_a_batch_of_weighted_regressions(labelled):
    X, Y = (np.stack([side, side[::-1], 2 * side]) for side in labelled)
    weights, places = np.random.default_rng(0).uniform(0.5, 2, 48), np.array([3, 0, 1])
    term = Picked(np.zeros((3, 4)), places, 5.0)
    fits = cpjax.fit_many(X, Y, 0, terms=[term], row_weights=weights, tol=1e-14, batch_size=2)
    for fit, x, y in zip(fits, X[:, :, places, :1], Y, strict=True):
        x, y = (side - np.average(side, 0, weights) for side in (x, y))
        slopes = np.tensordot(weights, x * y, 1) / (np.tensordot(weights, x * x, 1) + 5)
        assert_allclose(fit.terms["slopes"], slopes, atol=1e-6)
        assert fit.terms["slopes"].dims == fit.modes[:2]


def changed(apply):
    return type("Changed", (NetworkLag,), {"apply": apply})(np.zeros(2), RING)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (START, "pass a list"),
        ([NetworkLag], "pass an instance"),
        ([NetworkLag(np.zeros(2), np.eye(4))], r"terms\[0\], a NetworkLag, fails on rows"),
        ([NetworkLag(np.zeros(1), RING)], "at lag=1"),
        ([NetworkLag(np.zeros(2), RING * np.nan)], "adjacency"),
        ([START, changed(lambda self, rows, lag: rows[:, 0])], r"terms\[1\].* gives shape"),
        ([changed(lambda self, rows, lag: self.coef[lag] * abs(rows))], "not linear in its rows"),
        ([changed(lambda self, rows, lag: self.coef[lag] ** 2 * rows)], "not linear in its coef"),
        ([changed(lambda self, rows, lag: self.coef[lag] * rows[::-1])], "mixes its rows"),
    ],
)
def test_a_bad_term_is_named(series, terms, message):
    with pytest.raises(ValueError, match=message):
        cpjax.fit_tar(series, 1, lags=2, terms=terms)


def test_an_init_method_is_refused():
    with pytest.raises(TypeError, match="list the fields"):
        type("Written", (cpjax.Term,), {"__init__": lambda self, coef: None})


def test_the_operator_counts_a_direct_term():
    links = 0.1 * np.random.default_rng(0).normal(size=(3, 4, 3, 4, 2))
    C = companion(np.moveaxis(links.reshape(12, 12, 2), -1, 0))
    operator, recent = LagOperator(Terms(None, direct=Direct(links)), LAGS), np.ones((3, 3, 4))
    assert_allclose(operator.continued(recent, 0 * recent[:1]).ravel(), C[:12].sum(axis=1))
    assert operator.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(C)).max())
