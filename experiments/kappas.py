"""The errors and the proofs' two quantities as kappa2 / kappa1 grows, beside the paper's bounds.

The response and the predictor are 4 x 4, the rank is 2 and the noise is white. With `rho` set to
give each ratio, the predictors are one of:

| Design | Predictors | What moves |
|---|---|---|
| MA, in time | `e_t + rho e_(t-1)` | Both kappas, but hardly the covariance |
| MA, weak series | `e_t + 0.1 e_(t-1)`, half of it over `rho` | kappa1 and the least variance |
| MA, strong series | The same, times `rho` | kappa2 and the greatest variance |
| TAR | The own past, with a symmetric coefficient of largest root `rho` | kappa2 |

The bounds are those of the theorems and of their proofs, with each unknown constant set to 1. The
powers are the slopes of the logs of the kappas, measurements and bounds on that of the ratio.
"""

import argparse
from collections.abc import Iterator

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
from cpjax.montecarlo import performance
from experiments.simulation import studies

SHAPE, RANK, T = (4, 4), 2, 400
RATIOS = (10.0, 30.0, 100.0, 300.0, 1000.0)
DESIGNS = ("MA, in time", "MA, weak series", "MA, strong series", "TAR")
QUANTITIES = {
    "estimation": "Estimation error",
    "prediction": "Prediction error",
    "smallest": "Smallest restricted eigenvalue",
    "deviation": "Deviation",
}
_SLIGHT = 0.1


def _root(ratio: float) -> float:
    """The `rho` for which `((1 + rho) / (1 - rho))**2` is `ratio`."""
    return (ratio**0.5 - 1) / (ratio**0.5 + 1)


def moving_average(design: str, ratio: float) -> np.ndarray:
    """`phi`, whose kappas have this ratio."""
    if design == "MA, in time":
        return np.multiply.outer([1, _root(ratio)], np.eye(np.prod(SHAPE)))
    rho = ratio**0.5 * (1 - _SLIGHT) / (1 + _SLIGHT)
    scales = np.repeat([1, 1 / rho if design == "MA, weak series" else rho], np.prod(SHAPE) // 2)
    return np.multiply.outer([1, _SLIGHT], np.diag(scales))


def coefficient(design: str, ratio: float) -> CP:
    """A regression's has weights 8 and 6. A TAR's has roots `rho` and 0.45, with this ratio."""
    drawn = simulate.coefficient(jax.random.key(0), SHAPE * 2, RANK, collinearity=0.0)
    if design != "TAR":
        return CP(np.array([8.0, 6.0]), drawn.factors)
    return CP(np.array([_root(ratio), 0.45]), drawn.factors[: len(SHAPE)] * 2)


def replicate(key: Array, is_tar: Array, truth: CP, phi: Array) -> dict[str, Values]:
    """One default fit, and the searches' sides of the two quantities at twice the rank."""
    predictor_key, noise_key, fit_key = jax.random.split(key, 3)

    def regression() -> tuple[Array, Array]:
        X = simulate.ma_predictors(predictor_key, phi, T, shape=SHAPE)
        return X, simulate.response(noise_key, truth, X)

    X, Y = jax.lax.cond(
        is_tar, lambda: core.lagged(simulate.tar(noise_key, truth, T + 1), 1), regression
    )
    coef, signal = core.fit(fit_key, X, Y, RANK, intercept=False).coef, core.predict(truth, X)
    return {
        "estimation": core.distance(coef, truth),
        "prediction": jnp.sum((core.predict(coef, X) - signal) ** 2) / T,
        "smallest": theory.restricted_eigenvalues(X, 2 * RANK, starts=1, sweeps=1).smallest.upper,
        "deviation": theory.deviation(X, Y - signal, 2 * RANK, starts=2).lower,
    }


def theory_of(design: str, ratio: float) -> Iterator[dict[str, object]]:
    """For each quantity the kappas, the paper's bound, and any sharp prediction."""
    truth, phi = coefficient(design, ratio), moving_average(design, ratio)
    if design == "TAR":
        kappas, sharp = theory.tar_kappas(truth), theory.expected_tar_error(truth, T)
        rate = theory.tar_error_rate(truth, T)
    else:
        kappas, cov = theory.ma_kappas(phi), np.einsum("jik,jlk->il", phi, phi)
        sharp = theory.expected_error(truth, T, response_order=len(SHAPE), predictor_cov=cov)
        rate = theory.error_rate(truth, T, kappas, response_order=len(SHAPE))
    bounds = *rate[:2], kappas.kappa1 / 8, rate.estimation * kappas.kappa1
    for name, bound, predicted in zip(QUANTITIES, bounds, (*sharp, np.nan, np.nan), strict=True):
        yield {"quantity": name, **kappas._asdict(), "bound": bound, "sharp": predicted}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One row for each design, ratio and quantity."""
    count, ratios = studies.runner(args).replications, RATIOS[:: 4 if args.quick else 1]
    cells = [(design, ratio) for design in DESIGNS for ratio in ratios]
    with jax.enable_x64(True):
        models = [(cell[0] == "TAR", coefficient(*cell), moving_average(*cell)) for cell in cells]

        def of_cell(key: Array, cell: Array) -> dict[str, Values]:
            return replicate(key, *jax.tree.map(lambda *each: jnp.array(each)[cell], *models))

        runs = cpjax.study(of_cell, count, args.seed, traced={"cell": list(range(len(cells)))})
        rows = []
        for cell, (design, ratio) in enumerate(cells):
            for row in theory_of(design, ratio):
                name = str(row["quantity"])
                kind = "rmse" if name == "estimation" else "mean"
                found = performance(runs.isel(cell=cell), name, truth=0, measures=kind).iloc[0]
                rows.append({"design": design, "ratio": ratio, **row, **found})
    return pd.DataFrame(rows)


def powers(table: pd.DataFrame) -> pd.DataFrame:
    """The slope of each log measurement, and of its bound, on the log of kappa2 / kappa1."""

    def slopes(rows: pd.DataFrame) -> pd.Series:
        logs = np.log(rows[["kappa1", "kappa2", "value", "bound"]])
        return pd.Series(np.polyfit(np.log(rows["ratio"]), logs, 1)[0], logs.columns)

    return table.groupby(["quantity", "design"], sort=False).apply(slopes, include_groups=False)


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A column for each design, and a row for each quantity. It prints the powers too."""
    print(powers(table).round(2).to_string())
    figure, axes = plt.subplots(4, 4, figsize=(11, 10), sharex=True, sharey="row")
    for (name, design), rows in table.set_index("ratio").groupby(["quantity", "design"]):
        ax = axes[list(QUANTITIES).index(name), DESIGNS.index(design)]
        curves = {"The paper's bound": rows["bound"], "Sharp prediction": rows["sharp"].dropna()}
        curves = {label: curve for label, curve in curves.items() if len(curve)}
        cpjax.plot.study(
            rows[["value", "mcse", "n"]], theory=curves, legend=ax is axes[0, 0], ax=ax
        )
        ax.set(xlabel="kappa2 / kappa1", ylabel=QUANTITIES[name], xscale="log", yscale="log")
        ax.set_title(design if name == "estimation" else "")
        studies.log_axis(ax.xaxis, RATIOS)
        ax.label_outer()
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `kappas.csv` and its figure."""
    args = studies.parser(__doc__, replications=20, batched=False).parse_args(arguments)
    columns = ["design", "quantity", "kappa1", "kappa2", "value", "mcse", "bound", "sharp"]
    studies.publish("kappas", args, measure, draw, columns)


if __name__ == "__main__":
    main()
