"""Coverage of 95% intervals beyond the paper's model, and the Granger test's size and power.

Every replication draws a 5 x 6 autoregression of rank 2, with noise correlation `0.5^|i - j|` along
each mode unless it is "white", and fits it from the automatic start. "All terms" are the CP term
and own lags at lags 1 and 2, mode terms at lag 1, a season of 4, a trend and an exogenous series.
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
from cpjax import CP, simulate
from cpjax.core.terms import ModeLags, Terms
from experiments.coverage import (
    HORIZON,
    RANK,
    Shape,
    in_float64,
    parameter_coverage,
    repeat,
    share_inside,
)

SEASON, MISSING, WILD = 4, 0.2, 0.02
CRITICAL = 1.959964
Replicate = Callable[[int, Shape, int], dict[str, float]]


def _cut(truth: Terms, link: str) -> Terms:
    """The terms, with no link from the first label to the others unless `link` is "kept"."""
    if link == "kept" or truth.cp is None:
        return truth
    factors = list(truth.cp.factors)
    order = len(factors) // 2
    if link == "drives itself":
        factors[0] = factors[0].at[:, 0].set(jnp.eye(len(factors[0]))[0] / 2)
    factors[order] = factors[order].at[0, int(link == "drives itself") :].set(0)
    modes = truth.modes
    if modes is not None:
        modes = ModeLags((jnp.asarray(modes.matrices[0]).at[:, 1:, 0].set(0), *modes.matrices[1:]))
    cp = CP(truth.cp.weights, tuple(factors))
    shrink = jnp.minimum(1, 0.8 / theory.spectral_radius(cp))  # Zeros can raise the radius.
    return truth._replace(cp=CP(shrink * cp.weights, cp.factors), modes=modes)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 5))
def _draw(
    seed: int, shape: Shape, T: int, all_terms: bool, rho: float, link: str = "kept"
) -> tuple[Terms, jax.Array, jax.Array]:
    terms_key, exog_key, data_key = jax.random.split(jax.random.key(seed), 3)
    noise_cov = tuple(rho ** np.abs(np.subtract.outer(range(d), range(d))) for d in shape)
    exog, times, columns = jax.random.normal(exog_key, (T, 1)), np.arange(T), None
    truth = Terms(simulate.tar_coefficient(terms_key, shape, RANK))
    if all_terms:
        truth = simulate.tar_terms(
            terms_key, shape, RANK, lags=2, mode_lags=1, regressors=SEASON + 2
        )
        columns = jnp.column_stack([np.eye(SEASON)[times % SEASON], times / T, exog])
    truth = _cut(truth, link)
    return truth, exog, simulate.tar(data_key, truth, T, noise_cov=noise_cov, columns=columns)


def _options(all_terms: bool, exog: np.ndarray) -> dict:
    lagged = {"lags": 2, "own_lags": True, "mode_lags": 1}
    return {**lagged, "season": SEASON, "trend": True, "exog": exog} if all_terms else {}


def intervals(
    seed: int,
    shape: Shape,
    T: int,
    *,
    all_terms: bool,
    flaw: str = "",
    noise: str = "scalar",
    rho: float = 0.5,
) -> dict[str, float]:
    """The coverage of the coefficients, of forecasts, and of a nowcast given the first label."""
    truth, exog, clean = in_float64(_draw, seed, shape, T + HORIZON, all_terms, rho)
    Y, future, key = clean[:T], clean[T:], jax.random.key(seed + 2**30)
    options: dict = _options(all_terms, exog[:T]) | {"noise": noise}
    if flaw == "gaps":
        Y, options["missing"] = in_float64(simulate.with_gaps, key, Y, MISSING), "model"
    elif flaw == "wild rows":
        # The last row stays clean, since a forecast from a wild one is wrong under any estimator.
        wild = jax.tree.leaves(in_float64(simulate.with_wild_rows, key, Y[:-1], WILD))[0]
        Y, options["outliers"] = np.concatenate([wild, Y[-1:]]), "downweight"
    elif flaw == "row weights":
        options["row_weights"] = 0.5 ** (np.arange(T)[::-1] / (T / 2))
    fit = cpjax.fit_tar(Y, RANK, **options)

    found, ahead = parameter_coverage(fit, truth.cp), exog[T:] if all_terms else None
    if all_terms:
        errors, terms = fit.term_errors(), fit.terms
        modes = next(name for name in terms if name.startswith("mode_"))
        actual = truth.own.coef, truth.modes.matrices[0], truth.regressors.coef[-1:]
        for name, label, values in zip(
            ("own_lags", modes, "exog"), ("own lags", "mode term", "exog"), actual, strict=True
        ):
            misses, error = np.abs(terms[name].to_numpy() - values), errors[name].to_numpy()
            found[label] = float(np.mean(misses[error > 0] <= CRITICAL * error[error > 0]))
    limits = list(zip(future, *fit.forecast_interval(HORIZON, exog=ahead), strict=True))
    found |= {f"forecast, step {h}": share_inside(*limits[h - 1]) for h in (1, HORIZON)}
    given = np.full_like(future[:1], np.nan)
    given[0, 0] = future[0, 0]
    lower, upper = np.asarray(fit.forecast_interval(HORIZON, exog=ahead, given=given))
    return found | {"nowcast": share_inside(future[0, 1:], lower[0, 1:], upper[0, 1:])}


def granger(
    seed: int,
    shape: Shape,
    T: int,
    *,
    all_terms: bool = False,
    link: str = "drives nothing",
    noise: str = "scalar",
    rho: float = 0.5,
) -> dict[str, float]:
    """Whether the first label of the first mode is found to predict the others, at 5%."""
    _, exog, Y = in_float64(_draw, seed, shape, T, all_terms, rho, link)
    fit = cpjax.fit_tar(Y, RANK, noise=noise, **_options(all_terms, exog))
    return {"rejected": fit.granger_test({0: 0}).pvalue <= 0.05}


_all, _cp = (functools.partial(intervals, all_terms=every) for every in (True, False))
TABLES: dict[str, dict[str, Replicate]] = {
    "coverage_terms": {
        "all terms, white": functools.partial(_all, rho=0.0),
        "all terms, white, gaps": functools.partial(_all, rho=0.0, flaw="gaps"),
        "all terms": _all,
        "CP, modewise": functools.partial(_cp, noise="modewise"),
        "CP, diagonal": functools.partial(_cp, noise="diagonal"),
        "CP, row weights": functools.partial(_cp, flaw="row weights"),
        "CP, wild rows": functools.partial(_cp, flaw="wild rows"),
    },
    "granger": {
        "CP, drives nothing": functools.partial(granger, link="drives nothing"),
        "CP, drives itself": functools.partial(granger, link="drives itself"),
        "CP, kept": functools.partial(granger, link="kept"),
        "all terms, drives nothing": functools.partial(granger, all_terms=True),
        "all terms, white, drives nothing": functools.partial(granger, all_terms=True, rho=0.0),
        "CP, modewise, drives itself": functools.partial(
            granger, link="drives itself", noise="modewise"
        ),
    },
}


def main(arguments: list[str] | None = None) -> None:
    """Write `coverage_terms.csv` and `granger.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TABLES, help="write just this table")
    parser.add_argument("--designs", nargs="+", help="run just these, such as 'CP, modewise'")
    parser.add_argument("--replications", type=int, default=200, help="tripled for the test")
    parser.add_argument("--T", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    args.out.mkdir(parents=True, exist_ok=True)
    for name in [args.only] if args.only else TABLES:
        count, parts = args.replications * (3 if name == "granger" else 1), []
        for design, replicate in TABLES[name].items():
            if design in (args.designs or [design]):
                with warnings.catch_warnings(action="ignore", category=cpjax.FitWarning):
                    parts.append(repeat(design, replicate, count, (5, 6), args.T))
                print(parts[-1].to_string(index=False, float_format="%.3f"), flush=True)
        if parts:
            pd.concat(parts).to_csv(args.out / f"{name}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
