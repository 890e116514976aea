"""The choice of a rank by tests, and the fit that has no CP term."""

import dataclasses

import pandas as pd

from cpjax.checks import FitWarning, warn
from cpjax.core import Status
from cpjax.core.terms import Regressors, Terms
from cpjax.fitting.results import Fit
from cpjax.fitting.tar import result
from cpjax.inference import rank_test
from cpjax.models.diagnostics import not_finite
from cpjax.models.estimation import estimate
from cpjax.models.model import Model, is_plain
from cpjax.models.options import Options, check_sparsity
from cpjax.models.sample import Sample
from cpjax.runtime.progress import ProgressBar
from cpjax.selection.grid import CandidateGrid
from cpjax.selection.results import Selection

_LEVEL = 0.05


def select_by_test(
    sample: Sample, grid: CandidateGrid, options: Options, progress: bool
) -> Selection[Fit]:
    """The fit of the lowest rank in the grid whose residuals hold no further component."""
    for field, argument in {"lags": "lags", "ridge": "ridges", "sparsity": "sparsities"}.items():
        if field in grid.given and len(grid.values[field]) > 1:
            raise ValueError(
                f"{argument} has {len(grid.values[field])} values, but criterion='test' chooses "
                "only the rank: pass one value, or use criterion='cv'."
            )
    lags, ridge, sparsity = (grid.values[field][0] for field in ("lags", "ridge", "sparsity"))
    levels = check_sparsity(sparsity, sample.modes)
    options = dataclasses.replace(options, ridge=ridge, sparsity=levels)
    ranks, rows = [0] * grid.no_cp + list(grid.values["rank"]), []
    with ProgressBar("Testing", len(ranks), "ranks", show=progress, rough=True) as bar:
        for rank in ranks:
            model = at_rank(sample, options, rank)
            pvalue = rank_test(model, seed=options.seed).pvalue
            rows.append((lags, rank, ridge, sparsity, pvalue))
            bar.advance(1)
            if pvalue > _LEVEL:
                break
        else:
            warn(FitWarning, f"Even rank {rank}, the highest tried, is too low: pass higher ranks.")
    table = pd.DataFrame(rows, columns=["lags", "rank", "ridge", "sparsity", "score"])
    table["chosen"] = table["rank"] == rank
    return Selection(warned(model), table if lags else table.drop(columns="lags"), "test")


def at_rank(sample: Sample, options: Options, rank: int) -> Model:
    """The model of this rank. Of the paper's model, rank 0 leaves the intercept alone."""
    chosen = dataclasses.replace(options, rank=rank)
    if rank == 0 and is_plain(sample, dataclasses.replace(options, rank=1)):
        mean = sample.design()[1].mean(axis=0, keepdims=True) * options.intercept
        return Model.from_terms(sample, chosen, Terms(None, Regressors(mean)))
    model = estimate(sample, chosen)
    if model.status == Status.NOT_FINITE:
        raise ValueError(not_finite(options))
    return model


def warned(model: Model) -> Fit:
    """The fit, after a warning for each of its problems."""
    for problem in model.problems:
        warn(problem.category, problem.message)
    return result(model)
