"""The error of a fit with every term against the sample size, complete and with a fifth missing.

The panel is 5 x 6, with a CP term of rank 2 and own lags at lags 1 and 2, mode terms at lag 1, a
season of 4, a trend and one exogenous series. Each replication draws its own terms. The error is
the Frobenius distance of the whole operator on past values from the truth.
"""

import argparse
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import cpjax
from cpjax import simulate
from cpjax.core.terms import Terms

SHAPE, RANK, LAGS, SEASON = (5, 6), 2, 2, 4


def operator(terms: Terms) -> np.ndarray:
    """The dense matrices of all lags, transposed."""
    units = np.eye(math.prod(SHAPE)).reshape(-1, *SHAPE)
    return np.stack([terms.at_lag(index).apply(units) for index in range(LAGS)])


def replicate(key: jax.Array, sizes: list[int], shares: list[float]) -> list[dict[str, float]]:
    """Fit the first rows of one long sample, for each size and each share missing."""
    terms_key, exog_key, data_key, gap_key = jax.random.split(key, 4)
    truth = simulate.tar_terms(
        terms_key, SHAPE, RANK, lags=LAGS, mode_lags=1, regressors=SEASON + 2
    )
    times = np.arange(max(sizes))
    exog = np.asarray(jax.random.normal(exog_key, (len(times), 1)))
    columns = np.column_stack([np.eye(SEASON)[times % SEASON], times / len(times), exog])
    Y = simulate.tar(data_key, truth, len(times), columns=columns)
    rows = []
    for share in shares:
        gappy = np.asarray(simulate.with_gaps(gap_key, Y, share))
        for T in sizes:
            fit = cpjax.fit_tar(
                gappy[:T],
                RANK,
                lags=LAGS,
                own_lags=True,
                mode_lags=1,
                season=SEASON,
                trend=True,
                exog=exog[:T],
                missing="model",
            )
            gap = operator(fit.model.terms) - operator(truth)
            rows.append({"missing": share, "T": T, "error": float(np.linalg.norm(gap))})
    return rows


def main(arguments: list[str] | None = None) -> None:
    """Run the study, and write `terms_rate.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--T", type=int, nargs="+", default=[400, 1600, 6400])
    parser.add_argument("--missing", type=float, nargs="+", default=[0.0, 0.2])
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args(arguments)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(args.seed), args.replications)
        runs = pd.DataFrame([row for key in keys for row in replicate(key, args.T, args.missing)])
    errors = runs.groupby(["missing", "T"])["error"]
    table = errors.agg(median="median", rms=lambda x: np.mean(x**2) ** 0.5).reset_index()
    table["rms_times_root_T"] = table["rms"] * table["T"] ** 0.5
    table["replications"] = args.replications
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "terms_rate.csv", index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
