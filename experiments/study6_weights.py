"""Study 6: how often the default fit reaches the yardstick's loss, under unequal weights.

Three components act on a white 6 x 6 predictor, with T = 96 and unit noise. Their weights are
`(spread, sqrt(spread), 1)` times the weakest, which is `strength` times its own
`theory.detection_threshold`. In every mode, any two loadings have the given `cosine`. A fit counts
if its loss is at most 1 above that of the solver started from the truth.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import cpjax
import theory
from cpjax import core, simulate
from experiments.simulation import studies

RANK, ROWS, PREDICTOR = 3, 96, (6, 6)
DESIGNS = {
    "matrix response": ((6, 6), None),
    "sparse": ((6, 6), 3),
    "vector response": ((6,), None),
}
SETTINGS = {"strength": [1.0, 2.0, 4.0], "cosine": [0.0, 0.6, 0.9], "spread": [1.0, 100.0, 1e4]}


def replicate(
    key: Array,
    strength: Array,
    cosine: Array,
    spread: Array,
    response: tuple[int, ...],
    sparsity: int | None,
) -> dict[str, Array]:
    """Whether one default fit reaches the yardstick's loss."""
    keys, shape = jax.random.split(key, 4), response + PREDICTOR
    truth = simulate.coefficient(keys[0], shape, RANK, sparsity=sparsity, collinearity=cosine)
    threshold = theory.detection_threshold(
        truth, ROWS, response_order=len(response), sparsity=sparsity
    )
    truth = truth._replace(weights=strength * threshold[-1] * spread ** jnp.linspace(1, 0, RANK))
    X = jax.random.normal(keys[1], (ROWS, *PREDICTOR))
    Y = core.predict(truth, X) + jax.random.normal(keys[2], (ROWS, *response))
    fit, yardstick = (
        core.fit(keys[3], X, Y, RANK, sparsity=sparsity, init=start) for start in (None, truth)
    )
    return {"reached": fit.loss <= yardstick.loss + 1, "status": fit.status}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """A row for each design and each cell of the settings."""
    quick = {"strength": [2.0], "cosine": [0.6], "spread": [100.0, 1e4]}
    tables = []
    for name, (response, sparsity) in list(DESIGNS.items())[: 1 if args.quick else None]:
        one = functools.partial(replicate, response=response, sparsity=sparsity)
        count = studies.runner(args).replications
        runs = cpjax.study(one, count, traced=quick if args.quick else SETTINGS, progress=name)
        runs = runs.reset_coords("failed").assign(unconverged=runs["status"].variable != 0)
        shares = runs[["reached", "unconverged", "failed"]].mean("replication")
        tables.append(shares.to_dataframe().reset_index().assign(design=name, replications=count))
    return pd.concat(tables, ignore_index=True)


def draw(table: pd.DataFrame) -> dict[str, Figure]:
    """A row for each design and a column for each strength."""
    designs, strengths = list(table["design"].unique()), sorted(set(table["strength"]))
    figure = Figure(figsize=(max(6, 3 * len(strengths)), 1 + 2.2 * len(designs)))
    axes = figure.subplots(len(designs), len(strengths), sharex=True, sharey=True, squeeze=False)
    for (design, strength), cells in table.groupby(["design", "strength"]):
        ax = axes[designs.index(design), strengths.index(strength)]
        for cosine, line in cells.groupby("cosine"):
            ax.semilogx(line["spread"], line["reached"], "o-", label=f"Cosine {cosine:g}")
        ax.set(title=f"{design.capitalize()}, {strength:g} x threshold", ylim=(-0.04, 1.04))
    for ax in axes[-1]:
        ax.set_xlabel("Largest weight over smallest")
    for ax in axes[:, 0]:
        ax.set_ylabel("Share that reach it")
    studies.legend(figure, {})
    return {"": figure}


def main(arguments: list[str] | None = None) -> None:
    """Write `study6_weights.csv` and its figure."""
    parser = studies.parser(__doc__, replications=25)
    columns = ["design", *SETTINGS, "replications", "reached", "unconverged"]
    studies.publish("study6_weights", parser.parse_args(arguments), measure, draw, columns)


if __name__ == "__main__":
    main()
