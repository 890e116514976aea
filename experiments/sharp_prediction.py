"""Measured error over the sharp prediction, for the default fit on the paper's designs.

Each replication draws its own coefficient and gets its own prediction. The estimation ratio is
that of root mean squares, and the prediction ratio that of means. The fit has an intercept, so its
prediction error is measured on centred predictors. DGP 1 gets two predictions: one from the
predictors' stationary covariance, and one from the moments of the sample that was drawn.

Correlated noise can lead the default start to a wrong minimum, so that case is run again with a
rival start: the largest components of a fit with two to spare. The lower loss wins.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import cpjax
import theory
from cpjax import core, simulate
from cpjax.montecarlo import performance

CASES: dict[str, dict[str, Any]] = {
    "DGP 1, dense": {"lags": 0},
    "DGP 1, sparse": {"lags": 0, "sparsity": 3},
    "DGP 2, dense": {"lags": 1},
    "DGP 2, sparse": {"lags": 1, "sparsity": 3},
    "Two lags, correlated noise": {"lags": 2, "correlation": 0.5},
    "Two lags, correlated noise, rival start": {"lags": 2, "correlation": 0.5, "spare": 2},
}


def replicate(
    key: jax.Array,
    *,
    shape: tuple[int, ...],
    rank: int,
    T: int,
    lags: int,
    sparsity: int | None = None,
    correlation: float = 0.0,
    spare: int = 0,
) -> dict[str, Any]:
    """One fit and its theory. `lags` is 0 for the regression."""
    coef_key, ar_key, data_key, fit_key = jax.random.split(key, 4)
    coef = simulate.tar_coefficient(coef_key, shape, rank, lags=max(lags, 1), sparsity=sparsity)
    distances = [np.abs(np.subtract.outer(np.arange(dim), np.arange(dim))) for dim in shape]
    noise_cov = tuple(correlation**distance for distance in distances) if correlation else None
    options: dict[str, Any] = {"noise_cov": noise_cov, "sparsity": sparsity}
    if lags:
        X, Y = core.lagged(simulate.tar(data_key, coef, T + lags, noise_cov=noise_cov), lags)
        expected = {"stationary": theory.expected_tar_error(coef, T, **options)}
    else:
        ar = simulate.ar_coefficients(ar_key, shape)
        X, Y = simulate.regression(data_key, coef, ar, T, noise_cov=noise_cov)
        predict = functools.partial(theory.expected_error, coef, T, response_order=len(shape))
        expected = {
            "stationary": predict(predictor_cov=1 / (1 - ar**2), **options),
            "sample": predict(X=X - X.mean(axis=0), **options),
        }
    found = core.fit(fit_key, X, Y, rank, sparsity=sparsity)
    if spare:
        wide = core.fit(fit_key, X, Y, rank + spare, sparsity=sparsity, max_sweeps=15).coef
        start = jax.tree.map(lambda part: part[..., :rank], wide)
        rival = core.fit(fit_key, X, Y, rank, sparsity=sparsity, init=start)
        found = jax.lax.cond(rival.loss < found.loss, lambda: rival, lambda: found)
    gaps = core.predict(found.coef, X) - core.predict(coef, X)
    return {
        "estimation": core.distance(found.coef, coef),
        "prediction": jnp.sum(jnp.var(gaps, axis=0)),
        "status": found.status,
        **{f"{moments}_estimation": error.estimation for moments, error in expected.items()},
        **{f"{moments}_prediction": error.prediction for moments, error in expected.items()},
    }


def compare(runs: xr.Dataset, moments: str, name: str, measure: str) -> dict[str, float]:
    """This measure of an error and of its prediction, and their ratio with its standard error."""
    pair = {"measured": name, "expected": f"{moments}_{name}"}
    found = performance(runs, pair, truth=0, measures=measure, versus="expected")
    measured, expected = found.iloc[0], found.iloc[1]
    return {
        name: measured["value"],
        f"{name}_expected": expected["value"],
        f"{name}_ratio": measured["ratio"],
        f"{name}_ratio_mcse": measured["ratio_mcse"],
    }


def main(arguments: list[str] | None = None) -> None:
    """Run every case, and write `sharp_prediction.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--T", type=int, nargs="+", default=[500], help="rows, one or more")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="one small case")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    shape: tuple[int, ...] = (10, 10, 10)
    rank, cases = 3, args.cases
    if args.quick:
        shape, rank, cases, args.replications = (3, 4), 2, ["DGP 1, dense"], 20

    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for case in cases:
        for T in args.T:
            one = functools.partial(replicate, shape=shape, rank=rank, T=T, **CASES[case])
            runs = cpjax.monte_carlo(one, args.replications, progress=f"{case}, T={T}")
            unconverged = int((runs["status"] != 0).sum())
            rows += [
                {"case": case, "moments": moments, "T": T}
                | compare(runs, moments, "estimation", "rmse")
                | compare(runs, moments, "prediction", "mean")
                | {"replications": args.replications, "unconverged": unconverged}
                for moments in ("stationary", "sample")
                if f"{moments}_estimation" in runs
            ]
            # Written as it grows, so that a run that is cut short leaves its finished cases.
            table = pd.DataFrame(rows)
            table.to_csv(args.out / "sharp_prediction.csv", index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
