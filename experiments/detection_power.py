"""The rank test's measured power along a path of weights, beside `theory.detection_power`.

In each design the last component's weight moves, and the default fit has one component too few.
The test is `core.rank_test` with its defaults, at the 5% level.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import cpjax
import theory
from cpjax import CP, core, simulate
from cpjax.core.arrays import Values
from cpjax.core.covariance import NoiseCov
from cpjax.montecarlo import performance
from experiments.simulation import studies


class Path(NamedTuple):
    """A model whose last component takes each of `weights` in turn, beside the `strong` ones.

    Attributes:
        correlation: That of the noise between neighbours in each mode.
    """

    shape: tuple[int, int]
    T: int
    strong: tuple[float, ...]
    weights: tuple[float, ...]
    is_tar: bool = False
    correlation: float = 0.0

    @property
    def noise_cov(self) -> NoiseCov:
        """One matrix for each mode."""
        return tuple(
            self.correlation ** abs(np.subtract.outer(*[range(p)] * 2)) for p in self.shape
        )

    def truth(self, weight: Array | float) -> CP:
        """The coefficient. Its loadings are the same at every weight."""
        drawn = simulate.coefficient(jax.random.key(0), self.shape * 2, len(self.strong) + 1)
        return CP(jnp.array([*self.strong, weight]), drawn.factors)

    def replicate(self, key: Array, weight: Array) -> dict[str, Array]:
        """The p-value of one sample."""
        data_key, fit_key, test_key = jax.random.split(key, 3)
        truth, noise = self.truth(weight), self.noise_cov
        if self.is_tar:
            X, Y = core.lagged(simulate.tar(data_key, truth, self.T + 1, noise_cov=noise), 1)
        else:
            X, Y = simulate.regression(
                data_key, truth, jnp.zeros(self.shape), self.T, noise_cov=noise
            )
        coef = core.fit(fit_key, X, Y, len(self.strong)).coef if self.strong else None
        return {"pvalue": core.rank_test(test_key, coef, X, Y).pvalue}

    def predicted(self, weight: float) -> Values:
        """The last component's power."""
        order, noise = None if self.is_tar else 2, self.noise_cov
        return theory.detection_power(
            self.truth(weight), self.T, response_order=order, noise_cov=noise
        )[-1]


PATHS = {
    "6 x 6, beside weights 3 and 2, T = 96": Path((6, 6), 96, (3, 2), (0.3, 0.55, 0.7, 0.8, 1)),
    "3 x 4, correlated noise, T = 48": Path((3, 4), 48, (), (0.4, 0.8, 1.1, 1.4, 1.8), False, 0.5),
    "TAR of 3 x 4, T = 60": Path((3, 4), 60, (), (0.25, 0.45, 0.6, 0.75, 0.95), True),
}
QUICK = {"3 x 4, T = 48": Path((3, 4), 48, (), (0.1, 1.5))}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One row for each design and weight."""
    count, tables = studies.runner(args).replications, {}
    for name, path in (QUICK if args.quick else PATHS).items():
        weights = {"weight": [float(weight) for weight in path.weights]}
        runs = cpjax.study(
            path.replicate, count, args.seed, traced=weights, dtype=args.dtype, progress=name
        )
        table = performance(runs, pvalue="pvalue", measures="rejection").droplevel("measure")
        tables[name] = table.assign(predicted=[path.predicted(weight) for weight in table.index])
    return pd.concat(tables, names=["design"]).reset_index()


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A panel for each design."""
    designs = table.groupby("design", sort=False)
    figure, axes = plt.subplots(1, len(designs), figsize=(11, 3.4), sharey=True, squeeze=False)
    for ax, (name, rows) in zip(axes[0], designs, strict=True):
        rows = rows.set_index("weight")
        cpjax.plot.study(rows[["value", "mcse", "n"]], theory=rows["predicted"], ax=ax)
        ax.set(title=name, xlabel="Weight", ylabel="Rejection rate", ylim=(0, 1.03))
        ax.label_outer()
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `detection_power.csv` and its figure."""
    args = studies.parser(__doc__, replications=100).parse_args(arguments)
    columns = ["design", "weight", "value", "mcse", "predicted"]
    studies.publish("detection_power", args, measure, draw, columns)


if __name__ == "__main__":
    main()
