"""Write a release's files for these tests: run it in the folder that is to hold them.

It must import the release itself, so each model is written only by the releases that have it.
"""

import jax
import numpy as np
import pandas as pd

import cpjax
from cpjax import core, simulate

STORED_REPLICATIONS = 10


def replicate(key):
    coef_key, data_key, fit_key = jax.random.split(key, 3)
    truth = simulate.tar_coefficient(coef_key, (3, 4), rank=2)
    fit = core.fit_tar(fit_key, simulate.tar(data_key, truth, 401), rank=2)
    return {"error": core.distance(fit.coef, truth), "loss": fit.loss, "sweeps": fit.sweeps}


def models():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(49, 3, 4))
    for t in range(1, 49):
        Y[t] += 0.8 * Y[t - 1].mean()
    columns = pd.MultiIndex.from_product([list("xyz"), list("abcd")], names=["site", "gas"])
    frame = pd.DataFrame(Y.reshape(49, 12), pd.period_range("2020-01", periods=49), columns)
    pegged = (0.001 * frame).mask(np.arange(12) == np.zeros((49, 1)), 0.005)
    yield "regression", cpjax.fit(Y[:-1], Y[1:], 2, ridge=3, sparsity=2, standardize=True)
    yield "average", cpjax.average(cpjax.fit_tar(frame, 2, lags=n, ridge=5) for n in (1, 2))
    yield "pegged", cpjax.fit_tar(pegged, 2, ridge=5, standardize=True)
    if cpjax.__version__ == "0.1.0":
        return
    gappy = np.exp(frame / 4).mask(rng.random(frame.shape) < 0.03)
    terms = {"lags": 2, "own_lags": True, "mode_lags": 1, "mode_ridge": 5, "season": 12}
    yield "joint", cpjax.fit_tar(gappy, 1, ridge=5, log=True, missing="model", **terms)
    weighted = {"noise": "modewise", "outliers": "downweight", "row_weights": np.linspace(1, 2, 48)}
    yield "direct", cpjax.fit(Y[:-1], Y[1:], 1, direct=8.0, trend=True, **weighted)
    yield "automatic", cpjax.auto_tar(frame, progress=False)
    if cpjax.__version__ != "0.2.0":
        yield "constrained", constrained(frame)


def constrained(frame):
    from cpjax.constraints import NonNegative, Smooth

    constraints = {"site": NonNegative(), 3: [NonNegative(), Smooth(2.0)]}
    options = {"power": 0.5, "moving_level": 0.1, "init": "random"}
    return cpjax.fit_tar(frame.abs(), 1, constraints=constraints, **options)


def answers(name, model):
    """What a model must say again once it is loaded."""
    if name in ("regression", "direct"):
        return np.stack([model.fitted_values, model.residuals])
    return model.forecast(3).to_numpy()


if __name__ == "__main__":
    said = {}
    for name, model in models():
        model.save(f"{name}.cpjax")
        said[name] = answers(name, model)
    runs = cpjax.monte_carlo(replicate, STORED_REPLICATIONS, checkpoint="checkpoint.npz")
    np.savez("answers.npz", **said, errors=runs["error"].to_numpy())
