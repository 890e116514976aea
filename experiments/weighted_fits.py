"""What weighting by the noise covariance, and guarding against wild rows, gain and cost.

Every fit is `cpjax.fit` or `cpjax.fit_tar` with its defaults, but for the option under test. The
one exception is a yardstick: least squares started from the truth. Each replication draws its own
coefficient, and all fits of a case see the same samples.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import cpjax
import theory
from cpjax import core, simulate

Errors = dict[str, float]
WILD_SHARE, WILD_SIZE = 0.02, 10.0


def correlation(shape: tuple[int, ...], rho: float) -> tuple[np.ndarray, ...]:
    """`rho^|i - j|` along each mode."""
    return tuple(rho ** np.abs(np.subtract.outer(range(dim), range(dim))) for dim in shape)


def error(fit: cpjax.Fit, coef: core.CP) -> float:
    """The Frobenius distance of the fit's CP term from the truth."""
    return float(_distance(fit.coef, coef))


def moderate_regression(
    key: jax.Array, p: int, rho: float, sparsity: int | None = None
) -> tuple[core.CP, jax.Array, jax.Array]:
    """Weights 1, 1.5 and 2, independent standard predictors, and `24 p` rows."""
    shape, (coef_key, data_key) = (p,) * 3, jax.random.split(key)
    coef = simulate.coefficient(coef_key, shape + shape, 3, sparsity=sparsity)
    coef = coef._replace(weights=jnp.array([1, 1.5, 2]))
    noise_cov = correlation(shape, rho)
    return coef, *simulate.regression(data_key, coef, jnp.zeros(shape), 24 * p, noise_cov=noise_cov)


def noise_case(key: jax.Array, p: int, rho: float, sparsity: int | None = None) -> Errors:
    """A regression whose noise has correlation `rho` between neighbours."""
    coef, X, Y = moderate_regression(key, p, rho, sparsity)
    predict = functools.partial(
        theory.expected_error,
        coef,
        len(Y),
        response_order=3,
        ar=np.zeros(X.shape[1:]),
        noise_cov=correlation(Y.shape[1:], rho),
        sparsity=sparsity,
        weighted=True,
    )
    errors = {
        "default": error(cpjax.fit(X, Y, 3, sparsity=sparsity), coef),
        "from the truth": error(cpjax.fit(X, Y, 3, sparsity=sparsity, init=coef), coef),
        "modewise": error(cpjax.fit(X, Y, 3, sparsity=sparsity, noise="modewise"), coef),
    }
    if rho == 0:
        errors["diagonal"] = error(cpjax.fit(X, Y, 3, sparsity=sparsity, noise="diagonal"), coef)
    for name, finite in (("prediction", False), ("finite-sample prediction", True)):
        errors[name] = float(predict(finite_sample=finite).estimation)
    return errors


def two_lags_case(key: jax.Array, p: int) -> Errors:
    """The paper's autoregression with two lags, 500 rows and noise of correlation 0.5."""
    shape, (coef_key, data_key) = (p + 2,) * 3, jax.random.split(key)
    coef = simulate.tar_coefficient(coef_key, shape, 3, lags=2)
    noise_cov = correlation(shape, 0.5)
    Y = simulate.tar(data_key, coef, 502, noise_cov=noise_cov)
    expected = theory.expected_tar_error(coef, 500, noise_cov=noise_cov, weighted=True)
    return {
        "default": error(cpjax.fit_tar(Y, 3, lags=2), coef),
        "modewise": error(cpjax.fit_tar(Y, 3, lags=2, noise="modewise"), coef),
        "prediction": float(expected.estimation),
    }


def wild_case(key: jax.Array, p: int, autoregression: bool) -> Errors:
    """A sample as it was drawn, and with errors of measurement in 2% of its rows of `Y`."""
    coef_key, data_key, wild_key = jax.random.split(key, 3)
    if autoregression:
        coef = simulate.tar_coefficient(coef_key, (p,) * 3, 3)
        X, Y = None, simulate.tar(data_key, coef, 25 * p)
    else:
        coef, X, Y = moderate_regression(data_key, p, 0.0)
    dirty, errors = simulate.with_wild_rows(wild_key, Y, WILD_SHARE, WILD_SIZE)[0], {}
    for name, sample in (("clean", Y), ("wild", dirty)):
        for outliers in ("keep", "downweight"):
            if X is None:
                fit: cpjax.Fit = cpjax.fit_tar(sample, 3, outliers=outliers)
            else:
                fit = cpjax.fit(X, sample, 3, outliers=outliers)
            errors[f"{name}, {outliers}"] = error(fit, coef)
    return errors


CASES: dict[str, Callable[[jax.Array, int], Errors]] = {
    "rho=0": lambda key, p: noise_case(key, p, 0.0),
    "rho=0.5": lambda key, p: noise_case(key, p, 0.5),
    "rho=0.8": lambda key, p: noise_case(key, p, 0.8),
    "rho=0.5, sparse": lambda key, p: noise_case(key, p, 0.5, sparsity=3),
    "two lags": two_lags_case,
    "wild regression": lambda key, p: wild_case(key, p, False),
    "wild autoregression": lambda key, p: wild_case(key, p, True),
}
_distance = jax.jit(core.distance)


def main(arguments: list[str] | None = None) -> None:
    """Run the cases, and write their rows of `weighted_fits.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--replications", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="one small case")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    p, cases, count = (3, ["two lags"], 3) if args.quick else (8, args.cases, args.replications)

    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "weighted_fits.csv"
    for case in cases:
        with jax.enable_x64(True), warnings.catch_warnings():
            # The fits that ignore the noise or the wild rows are meant to do badly.
            warnings.simplefilter("ignore", cpjax.FitWarning)
            keys = jax.random.split(jax.random.key(args.seed), count)
            runs = pd.DataFrame([CASES[case](key, p) for key in keys])
        summary = {"median": runs.median(), "rms": (runs**2).mean() ** 0.5, "worst": runs.max()}
        rows = pd.DataFrame(summary).reset_index(names="fit").assign(replications=count)
        rows.insert(0, "case", case)
        print(rows.to_string(index=False, float_format="%.3f"), flush=True)
        if path.exists():
            rows = pd.concat([pd.read_csv(path).query("case != @case"), rows])
        rows.to_csv(path, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
