"""A user's constraints and terms in selection, backtests, nowcasts and scikit-learn."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import cpjax
from cpjax.constraints import NonNegative
from cpjax.inference import holdout
from cpjax.interop import CPRegressor

pytestmark = pytest.mark.filterwarnings("ignore::cpjax.FitWarning")
POSITIVE = {0: NonNegative()}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(48, 4, 3))
# The first mode's loading has both signs, so the constraint binds.
SIGNAL = np.einsum("a,b,t->tab", [2.0, 1.0, -1.0], np.ones(4), X.sum(axis=(1, 2))) / 3
Y = SIGNAL + 0.1 * RNG.normal(size=(48, 3, 4))


class Mirror(cpjax.Term):
    """One coefficient on the transposed predictors."""

    coef: np.ndarray

    def apply(self, rows, lag):
        return self.coef * jnp.swapaxes(rows, 1, 2)

    def adjoint(self, errors, lag=None):
        return self.apply(errors, lag)


def held_out_score(rank, Y, **options):
    fit = cpjax.fit(X[:40], Y[:40], rank, **options)
    return np.linalg.norm((Y[40:] - fit.predict(X[40:])).reshape(8, -1), axis=1).mean()


@pytest.mark.slow
def test_select_scores_and_returns_constrained_fits():
    grid = {"ranks": [1, 2], "ridges": 1.0, "validation_rows": 8, "folds": 1, "progress": False}
    chosen = cpjax.select(X, Y, constraints=POSITIVE, **grid)
    assert chosen.fit.coef.factors[0].min() == 0
    assert chosen.fit.model.options.constraints[0]
    score = chosen.scores.set_index("rank")["score"][2]
    assert score == pytest.approx(held_out_score(2, Y, ridge=1.0, constraints=POSITIVE), rel=0.05)


@pytest.mark.slow
def test_a_users_term_goes_through_select_a_nowcast_and_a_backtest():
    y, terms = Y + 2 * X.swapaxes(1, 2), [Mirror(np.zeros(()))]
    grid = {"ranks": 1, "ridges": 1.0, "sparsities": [None], "progress": False}
    chosen = cpjax.select(X, y, terms=terms, validation_rows=8, folds=1, **grid)
    assert chosen.terms["mirror"] == pytest.approx(2, abs=0.05)
    assert chosen.scores["score"][0] == pytest.approx(
        held_out_score(1, y, ridge=1.0, terms=terms), rel=0.05
    )
    nowcast = chosen.nowcast(X[:2])
    assert_allclose(nowcast.baseline, chosen.predict(X.mean(axis=0)[None].repeat(2, 0)), atol=1e-9)
    result = cpjax.evaluate(
        lambda X, Y: cpjax.fit(X, Y, 1, terms=terms), X, y, test_rows=1, levels=[0.05, 0.95]
    )
    table = result.table()
    assert result.scores()["rmse"][1] < 0.2
    assert (table["q0.95"] - table["q0.05"]).between(0.2, 0.6).all()


@pytest.mark.slow
def test_no_refit_drops_the_constraint():
    estimator = clone(CPRegressor(2, ridge=1.0, constraints=POSITIVE)).fit(X, Y)
    assert estimator.coef_.factors[0].min() == 0
    own = cpjax.average([cpjax.fit(X, Y, 2, standardize=True, constraints=POSITIVE)])
    with pytest.raises(ValueError, match="an average of your own"):
        cpjax.auto_fit(X, Y, like=own, progress=False)
    refits = holdout._refits(estimator.model_.model)
    assert all(refit.coef.factors[0].min() == 0 for _, refit in refits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": POSITIVE}, "one set of lags"),
        ({"terms": [Mirror(np.zeros(()))], "lags": [1, 2]}, "one set of lags"),
        ({"constraints": POSITIVE, "lags": 1, "criterion": "bic"}, "unknown number"),
        ({"constraints": POSITIVE, "lags": 1, "sparsities": [None, (1, 2, 1, 2)]}, "is dense"),
        ({"constraints": {"age": NonNegative()}, "lags": 1}, "which is no mode"),
    ],
)
def test_select_refuses_what_it_cannot_honour(options, message):
    with pytest.raises(ValueError, match=message):
        cpjax.select_tar(Y, progress=False, **options)


@pytest.mark.parametrize("name", ["constraints", "terms"])
def test_the_baselines_take_neither(name):
    for call in (cpjax.baselines.Ridge, lambda **given: cpjax.baselines.Ridge().fit(X, Y, **given)):
        with pytest.raises(TypeError, match=name):
            call(**{name: None})
