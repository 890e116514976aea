"""Measurements over three predictions, down to twice a component's predictor parameters.

The series are 4 x 4 with two lags and the rank is 2, so a component has 8 predictor parameters.
Each design draws two coefficients, and the default fit meets many samples of each.

| Quantity | Prediction |
|---|---|
| `out_of_sample` | `theory.out_of_sample_error` |
| `weights`, `loadings` | `theory.component_variances`, summed over components and entries |
| `estimation` | With own lags and mode terms, `theory.expected_tar_error(finite_sample=True)` |
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

import cpjax
import theory
from cpjax import CP, core, simulate
from cpjax.core import terms
from cpjax.core.arrays import Values
from cpjax.montecarlo import performance
from experiments.simulation import studies

SHAPE, RANK, LAGS = (4, 4), 2, (1, 2)
LENGTHS, DRAWS = (16, 25, 50, 100), (10, 11)

Result = TypeVar("Result")
Study = Callable[..., xr.Dataset]
Row = dict[str, object]


def second_moments(coef: CP | terms.Terms) -> np.ndarray:
    """The covariance of a TAR's two lags, with the lag as the last mode."""
    now, before = (theory.tar_covariance(coef, lag=lag).to_dense() for lag in (0, 1))
    by_lag = np.array([[now, before], [before.T, now]])
    return by_lag.transpose(2, 0, 3, 1).reshape(2 * len(now), -1)


def errors(
    found: terms.Terms, truth: terms.Terms, level: Values, moments: Values
) -> dict[str, Array]:
    """The error of the whole operator, and the squared error that it and `level` make anew."""
    units = jnp.eye(len(moments)).reshape(-1, *SHAPE, len(LAGS))
    gap = (found.apply(units) - truth.apply(units)).reshape(len(moments), -1)
    anew = jnp.sum(gap * (moments @ gap)) + jnp.sum(level**2)
    return {"estimation": jnp.linalg.norm(gap), "out_of_sample": anew}


def paper_model(study: Study, lengths: list[int], draws: list[int]) -> Iterator[Row]:
    """A regression on AR(1) series and an autoregression, with the paper's coefficients."""
    keys = [jax.random.key(draw) for draw in draws]
    truths = [simulate.tar_coefficient(key, SHAPE, RANK, lags=len(LAGS)) for key in keys]
    ars = [simulate.ar_coefficients(key, (*SHAPE, len(LAGS))) for key in keys]
    moments = [
        [np.diag(1 / (1 - ar.ravel() ** 2)) for ar in ars],
        list(map(second_moments, truths)),
    ]

    def replicate(key: Array, dgp: Array, draw: Array, T: Array) -> dict[str, Array]:
        (data_key, fit_key), longest = jax.random.split(key), max(lengths)
        truth, ar = _pick(list(zip(truths, ars, strict=True)), draw)
        X, Y = jax.lax.cond(
            dgp == 1,
            lambda: simulate.regression(data_key, truth, ar, longest),
            lambda: core.lagged(simulate.tar(data_key, truth, longest + len(LAGS)), len(LAGS)),
        )
        fit = core.fit(fit_key, X, Y, RANK, rows=jnp.arange(longest) < T)
        coef, cov = core.match_components(fit.coef, truth), jnp.array(moments)[dgp - 1, draw]
        found = errors(terms.Terms(coef), terms.Terms(truth), fit.intercept, cov)
        return found | {"weights": jnp.abs(coef.weights), "loadings": jnp.vstack(coef.factors)}

    settings = {"dgp": [1, 2], "draw": list(range(len(draws))), "T": lengths}
    runs = study(replicate, traced=settings)
    count = runs.sizes["replication"]
    for dgp, draw, T in np.ndindex(2, len(draws), len(lengths)):
        cell, arguments = runs.isel(dgp=dgp, draw=draw, T=T), (truths[draw], lengths[T])
        given = {"response_order": None} if dgp else {"response_order": len(SHAPE), "ar": ars[draw]}
        anew, warned = _noting(theory.out_of_sample_error, *arguments, **given)
        variances = _noting(theory.component_variances, *arguments, **given)[0]
        row = {"design": f"DGP {dgp + 1}", "draw": draws[draw], "T": lengths[T], "warned": warned}
        yield row | _compare(cell, "out_of_sample", "mean", anew.prediction)
        for name, predicted in zip(("weights", "loadings"), variances, strict=True):
            squares = (cell[name] - cell[name].mean("replication")) ** 2 * count / (count - 1)
            summed = squares.sum([dim for dim in squares.dims if dim != "replication"])
            yield row | _compare(summed.to_dataset(), name, "mean", sum(map(np.sum, predicted)))


def with_terms(study: Study, lengths: list[int], draws: list[int]) -> Iterator[Row]:
    """An autoregression with own lags, and mode terms at the first lag."""
    keys, spec = map(jax.random.key, draws), terms.Spec(LAGS, own_lags=True, mode_lags=1)
    truths = [simulate.tar_terms(key, SHAPE, RANK, lags=LAGS, mode_lags=1) for key in keys]
    moments, longest = list(map(second_moments, truths)), max(lengths) + max(LAGS)

    def replicate(key: Array, draw: Array, T: Array) -> dict[str, Array]:
        data_key, fit_key = jax.random.split(key)
        truth, cov = _pick(list(zip(truths, moments, strict=True)), draw)
        used = (jnp.arange(longest) < T + max(LAGS)).astype(float)
        Y = simulate.tar(data_key, truth, longest)
        data = terms.Data(Y, columns=jnp.ones((longest, 1)), row_weights=used)
        found = terms.fit_terms(fit_key, data, RANK, spec).terms
        assert found.regressors is not None
        return errors(found, truth, found.regressors.coef, cov)

    settings = {"draw": list(range(len(draws))), "T": lengths}
    runs = study(replicate, traced=settings)
    for draw, T in np.ndindex(len(draws), len(lengths)):
        cell, arguments = runs.isel(draw=draw, T=T), (truths[draw], lengths[T])
        expected = _noting(theory.expected_tar_error, *arguments, finite_sample=True, samples=128)[
            0
        ]
        anew, warned = _noting(theory.out_of_sample_error, *arguments, response_order=None)
        row = {"design": "With terms", "draw": draws[draw], "T": lengths[T], "warned": warned}
        yield row | _compare(cell, "estimation", "rmse", expected.estimation)
        yield row | _compare(cell, "out_of_sample", "mean", anew.prediction)


def _pick(choices: list[Result], index: Array) -> Result:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *choices)


def _noting(
    predict: Callable[..., Result], *args: object, **options: object
) -> tuple[Result, bool]:
    """A prediction, and whether it warned that it does not hold."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cpjax.IdentificationWarning)
        return predict(*args, **options), bool(caught)


def _compare(cell: xr.Dataset, name: str, measure: str, predicted: Values) -> Row:
    value, mcse, n = performance(cell[[name]], name, truth=0, measures=measure).iloc[0]
    ratios = {"ratio": value / predicted, "ratio_mcse": mcse / predicted, "n": n}
    return {"quantity": name, "measured": value, "predicted": predicted} | ratios


MODELS = {"paper": paper_model, "terms": with_terms}


def measure(args: argparse.Namespace) -> pd.DataFrame:
    """One row for each design, coefficient, `T` and quantity."""
    runner, file = studies.runner(args), f"accuracy-{args.model}-{args.seed}.npz"
    study = functools.partial(
        cpjax.study,
        replications=runner.replications,
        seed=args.seed,
        checkpoint=runner.checkpoints and runner.checkpoints / file,
    )
    sizes = ([LENGTHS[-1]], [DRAWS[0]]) if args.quick else (list(LENGTHS), list(DRAWS))
    with jax.enable_x64(True):
        return pd.DataFrame(MODELS[args.model](study, *sizes))


def main(arguments: list[str] | None = None) -> None:
    """Write `predicted_accuracy_<model>.csv`."""
    parser = studies.parser(__doc__, replications=200, batched=False)
    parser.add_argument("--model", choices=list(MODELS), default="paper")
    args = parser.parse_args(arguments)
    columns = ["design", "draw", "T", "quantity", "measured", "ratio", "ratio_mcse", "warned"]
    studies.publish(f"predicted_accuracy_{args.model}", args, measure, lambda _: {}, columns)


if __name__ == "__main__":
    main()
