"""Study 5: how often the 95% intervals of `core.standard_errors` cover, in batched replications.

Both DGPs, dense with p = 5 and R = 3, at T = 400. The fit and its errors run under `vmap`.
Components are matched to the truth's, and a weight's interval is centred on the weight less its
estimated bias. A row gives the mean, least and greatest coverage over the entries of its kind.
"""

import argparse
import dataclasses

import jax.numpy as jnp
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from cpjax import core
from cpjax.montecarlo import performance
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, Design

DESIGN = Design(p=5, rank=3)


def estimates(
    key: Array, design: Design, dgp: ArrayLike, s: ArrayLike, T: ArrayLike, length: int
) -> dict[str, Array]:
    """The errors of the weights and loadings, and their standard errors."""
    truth, X, Y, fit_key = design.draw(key, dgp, s, length)
    fit = core.fit(fit_key, X, Y, design.rank, intercept=False)
    coef = core.match_components(fit.coef, truth)
    errors = core.standard_errors(coef, X, Y, intercept=False)
    return {
        "weights": coef.weights - errors.bias - truth.weights,
        "weights_se": errors.weights,
        "loadings": (jnp.vstack(coef.factors) - jnp.vstack(truth.factors)).ravel(),
        "loadings_se": jnp.vstack(errors.factors).ravel(),
        "status": fit.status,
    }


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One row for each DGP, `T` and kind of parameter."""
    runner = dataclasses.replace(studies.runner(args), vectorize=args.vectorize is not False)
    runs = runner.run(estimates, QUICK if args.quick else DESIGN, [1, 2], args.T).isel(s=0)
    tables = {}
    for name in ("weights", "loadings"):
        found = performance(runs, name, truth=0, std_error=f"{name}_se", measures="coverage")
        tables[name] = found.groupby(["dgp", "T"]).agg(
            coverage=("value", "mean"),
            least=("value", "min"),
            greatest=("value", "max"),
            mcse_of_one=("mcse", "median"),
            entries=("value", "size"),
            replications=("n", "min"),
        )
    return pd.concat(tables, names=["parameter"]).reset_index()


def main(arguments: list[str] | None = None) -> None:
    """Write `study5_intervals.csv`."""
    parser = studies.parser(__doc__, replications=2000)
    parser.add_argument("--T", type=int, nargs="+", default=[400])
    columns = ["parameter", "dgp", "T", "coverage", "least", "greatest", "mcse_of_one"]
    args = parser.parse_args(arguments)
    studies.publish("study5_intervals", args, measure, lambda _: {}, columns)


if __name__ == "__main__":
    main()
