"""Whether the tools that judge components are right: size, power, chosen ranks and coverage.

All designs have a 6 x 6 response on a 6 x 6 predictor, and 96 rows. Fits start automatically.
Run as `python -m experiments.components`.
"""

import argparse
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import cpjax
import theory
from cpjax import core, simulate

RESULTS = Path(__file__).parent / "results"
NOISES = ["correlated", "heavy-tailed", "heteroskedastic"]
CELLS = [f"DGP {dgp}, {noise}" for dgp in (1, 2) for noise in NOISES]
Measured = Iterator[tuple[str, str, np.ndarray | Sequence[float]]]


class Design(NamedTuple):
    """The size of a study."""

    shape: tuple[int, int]
    T: int
    replications: int
    seed: int
    draws: int

    def run(self, replicate: functools.partial[dict[str, Array]], **traced: list[int]) -> dict:
        """Each output of `replicate`, with the replications last."""
        runs = cpjax.study(replicate, self.replications, self.seed, traced=traced or None)
        return {name: x.transpose(..., "replication").to_numpy() for name, x in runs.items()}


def white_design(key: Array, design: Design, third: Array | float) -> tuple[core.CP, Array, Array]:
    """Three components of weights 3, 2 and `third`, with white predictors and unit noise."""
    keys = jax.random.split(key, 3)
    truth = simulate.coefficient(keys[0], design.shape * 2, 3)
    truth = truth._replace(weights=jnp.array([3.0, 2.0, third]))
    X = jax.random.normal(keys[1], (design.T, *design.shape))
    return truth, X, simulate.response(keys[2], truth, X)


def shocks(key: Array, shape: tuple[int, ...], kind: Array) -> Array:
    """One of the `NOISES`: 0.7 between neighbours, rows of Student's t(3), or a common GARCH."""
    keys = jax.random.split(key, 3)
    white = jax.random.normal(keys[0], shape)
    left, right = (
        np.linalg.cholesky(0.7 ** abs(np.arange(d) - np.arange(d)[:, None])) for d in shape[1:]
    )
    scales = jnp.sum(jax.random.normal(keys[1], (shape[0], 1, 3)) ** 2, axis=2, keepdims=True)
    volatile = simulate.garch(keys[2], shape, alpha=0.6, beta=0.39, common=True)
    return jnp.stack([left @ white @ right.T, white / jnp.sqrt(scales), volatile])[kind]


def pvalue_of_rank_2(key: Array, design: Design, cell: Array) -> dict[str, Array]:
    """The p-value in one of the `CELLS`, which all share a compiled program."""
    keys, shape, T = jax.random.split(key, 5), design.shape, design.T
    truth = simulate.tar_coefficient(keys[0], shape, 2)
    noise = functools.partial(shocks, kind=cell % 3)
    ar = simulate.ar_coefficients(keys[1], shape)
    samples = [
        simulate.regression(keys[2], truth, ar, T, innovations=noise),
        core.lagged(simulate.tar(keys[2], truth, T + 1, innovations=noise), 1),
    ]
    X, Y = (jnp.stack(parts)[cell // 3] for parts in zip(*samples, strict=True))
    coef = core.fit(keys[3], X, Y, 2).coef
    return {"pvalue": core.rank_test(keys[4], coef, X, Y, draws=design.draws).pvalue}


def chosen_rank(key: Array, design: Design) -> dict[str, Array]:
    """The rank that is chosen where the third weight is 1."""
    data_key, key = jax.random.split(key)
    found = core.choose_rank(key, *white_design(data_key, design, 1.0)[1:], draws=design.draws)
    return {"rank": found.rank, "pvalue": found.pvalues[2]}


def rejections(design: Design) -> Measured:
    """The size of `core.rank_test`."""
    replicate = functools.partial(pvalue_of_rank_2, design=design)
    pvalues = design.run(replicate, cell=list(range(len(CELLS))))["pvalue"]
    for cell, found in zip(CELLS, pvalues, strict=True):
        yield "rank 2 rejected", cell, found <= 0.05


def ranks(design: Design) -> Measured:
    """The answers of `core.choose_rank`, and the power of its test of rank 2."""
    runs = design.run(functools.partial(chosen_rank, design=design))
    found = runs["rank"]
    yield "rank 2 rejected", "weight 1", runs["pvalue"] <= 0.05
    for name, which in {"too low": found < 3, "right": found == 3, "too high": found > 3}.items():
        yield f"chosen rank {name}", "weight 1", which


def samples(design: Design, third: float) -> Iterator[tuple[core.CP, np.ndarray, np.ndarray]]:
    """Each replication of `white_design`, in NumPy."""
    draw = jax.jit(white_design, static_argnums=1)
    for key in jax.random.split(jax.random.key(design.seed), design.replications):
        yield jax.tree.map(lambda x: np.asarray(x, float), draw(key, design, third))


def coverage(design: Design) -> Measured:
    """A fit's intervals of its weights, where the third is twice the detection threshold."""
    third = 2 * float(theory.detection_threshold(design.shape * 2, design.T, response_order=2))
    covered, detected, match = [], [], jax.jit(core.match_components)
    for truth, X, Y in samples(design, third):
        fit = cpjax.fit(X, Y, 3)
        # Matching permutes the weights, so numbers in their place give the order.
        order = np.asarray(match(fit.coef._replace(weights=np.arange(3.0)), truth).weights, int)
        detected.append(fit.detected[order])
        try:
            lower, upper = (limit.weights[order] for limit in fit.confidence_intervals())
        except ValueError:  # A refusal counts as a miss.
            lower = upper = np.zeros(3)
        covered.append((lower <= truth.weights) & (truth.weights <= upper))
    for place, weight in enumerate([3, 2, third]):
        yield "95% interval covers", f"weight {weight:.3g}", np.array(covered)[:, place]
    yield "detected", f"weight {third:.3g}", np.array(detected)[:, 2]


def white_noise(design: Design) -> Measured:
    """What a fit of rank 3 claims where the response is independent of the predictors."""
    rng = np.random.default_rng(design.seed)
    for ridge in (0.0, 100.0):
        detected, cells = [], []
        for X, Y in rng.normal(size=(design.replications, 2, design.T, *design.shape)):
            fit = cpjax.fit(X, Y, 3, ridge=ridge)
            detected.append(bool(fit.detected.any()))
            try:
                cells.append(float(fit.interaction_interval(0, 1)["significant"].mean()))
            except ValueError:  # The fit is not identified, and makes no claim.
                continue
        yield "any component detected", f"noise, ridge {ridge:g}", detected
        yield "cells significant", f"noise, ridge {ridge:g}", cells


def other_terms(design: Design) -> Measured:
    """`Fit.rank_test` at the true rank and below it, with own lags, a season, gaps and a ridge."""
    found: dict[int, list[bool]] = {0: [], 1: []}
    season = np.cos(np.arange(design.T + 1) * np.pi / 2)[:, None, None]
    for key in jax.random.split(jax.random.key(design.seed), design.replications):
        keys = jax.random.split(key, 3)
        truth = simulate.tar_terms(keys[0], design.shape, 1)
        Y = simulate.with_gaps(keys[2], simulate.tar(keys[1], truth, design.T + 1) + season, 0.05)
        for rank, rejected in found.items():
            fit = cpjax.fit_tar(Y, rank, own_lags=True, season=4, missing="model", ridge=30.0)
            rejected.append(bool(fit.rank_test(draws=design.draws).pvalue <= 0.05))
    for rank, rejected in found.items():
        yield f"rank {rank} rejected", "rank 1 and other terms", rejected


PARTS = {part.__name__: part for part in (rejections, ranks, coverage, white_noise, other_terms)}


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    """Run the parts, and write their rows over any earlier ones in `components.csv`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--draws", type=int, default=99, help="of each rank test")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--quick", action="store_true", help="a toy size, to check the script")
    args = parser.parse_args(arguments)
    shape, T, replications = ((3, 4), 48, 4) if args.quick else ((6, 6), 96, args.replications)
    design = Design(shape, T, replications, args.seed, args.draws)

    rows, path = [], args.out / "components.csv"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cpjax.FitWarning)
        for part in args.parts:
            for quantity, setting, values in PARTS[part](design):
                count = np.size(values)
                error = np.std(values, ddof=1) / np.sqrt(count)
                rows.append((part, quantity, setting, np.mean(values), error, count))
    table = pd.DataFrame(rows, columns=["part", "quantity", "design", "share", "error", "count"])
    if path.exists():
        earlier = pd.read_csv(path)
        table = pd.concat([earlier[~earlier["part"].isin(args.parts)], table])
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False, float_format="%.4f")
    print(table.drop(columns="part").to_string(index=False, float_format="%.3f"))
    return table


if __name__ == "__main__":
    main()
