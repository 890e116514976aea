"""The measured error of the default fit over its prediction, along a path of ridges.

Both DGPs at p = 10, R = 3 and T = 400, with a new coefficient in each replication. The paper's
weights are so large that any ridge soon dominates the error, so the regression is also run with
weights of 1 to 2, where a ridge helps. The ratios are of root mean squares.
"""

import argparse
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

import cpjax
import theory
from cpjax import core, simulate
from experiments.simulation import studies
from experiments.simulation.designs import QUICK, Design

RIDGES = (0.0, 3.0, 10.0, 30.0, 100.0, 400.0, 1600.0, 6400.0)
CASES = {"DGP 1": (1, False), "DGP 1, weights 1 to 2": (1, True), "DGP 2": (2, False)}


@dataclasses.dataclass(frozen=True)
class Path:
    """One design at one `T`."""

    design: Design
    T: int

    def replicate(self, key: Array, dgp: int, weak: Array) -> dict[str, Array | np.ndarray]:
        """The error at every ridge: measured, to first order and in a finite sample."""
        model_key, data_key, fit_key, theory_key = jax.random.split(key, 4)
        truth, ar = self.design.model(model_key, self.design.p)
        small = jnp.linspace(1, 2, truth.rank)
        truth = truth._replace(weights=jnp.where(weak, small, truth.weights))
        expected = functools.partial(theory.expected_tar_error, truth)
        if dgp == 1:
            X, Y = simulate.regression(data_key, truth, ar, self.T)
            expected = functools.partial(
                theory.expected_error, truth, response_order=ar.ndim, ar=ar
            )
        else:
            X, Y = core.lagged(simulate.tar(data_key, truth, self.T + 1), 1)
        ridges = jnp.array(RIDGES)
        fits = jax.lax.map(lambda x: core.fit(fit_key, X, Y, truth.rank, ridge=x).coef, ridges)
        finite = expected(self.T, ridge=ridges, finite_sample=True, samples=1, key=theory_key)
        return {
            "measured": jax.vmap(core.distance, (0, None))(fits, truth),
            "sharp": expected(self.T, ridge=ridges).estimation,
            "finite": finite.estimation,
        }


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One row for each case and ridge."""
    path, runner = Path(QUICK if args.quick else Design(10, 3), 400), studies.runner(args)
    tables = []
    for case, (dgp, weak) in list(CASES.items())[-1 if args.quick else 0 :]:
        runs = cpjax.study(
            path.replicate,
            runner.replications,
            runner.seed,
            static={"dgp": [dgp]},
            traced={"weak": [weak]},
            dims={name: ["ridge"] for name in ("measured", "sharp", "finite")},
            dtype=runner.dtype,
            vectorize=runner.vectorize,
            progress=case,
        ).squeeze(["dgp", "weak"], drop=True)
        found = xr.merge(
            [studies.over_theory(runs["measured"], runs[x], x) for x in ("sharp", "finite")]
        )
        found["rms_error"] = (runs["measured"] ** 2).mean("replication") ** 0.5
        table = found.assign_coords(ridge=list(RIDGES)).to_dataframe().reset_index()
        tables.append(table.assign(case=case, replications=runner.replications))
    return pd.concat(tables, ignore_index=True)


def main(arguments: list[str] | None = None) -> None:
    """Write `ridge_path.csv`."""
    args = studies.parser(__doc__, replications=40).parse_args(arguments)
    columns = ["case", "ridge", "rms_error", "over_sharp", "over_finite", "over_finite_mcse"]
    studies.publish("ridge_path", args, measure, lambda _: {}, columns)


if __name__ == "__main__":
    main()
