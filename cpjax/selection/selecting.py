"""`select` and `select_tar`."""

import dataclasses
import math
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
from tqdm import tqdm

from cpjax.checks import integer
from cpjax.fitting.results import Fit
from cpjax.fitting.single import fit_sample
from cpjax.fitting.tar import TARFit
from cpjax.labelled.times import check_order
from cpjax.models.options import check_options
from cpjax.models.sample import Sample
from cpjax.selection.grid import Candidate, Grid, candidates, make_grid
from cpjax.selection.search import search, standard_error
from cpjax.selection.trials import Trial, Trials

Criterion = Literal["cv", "aic", "bic"]
Model = TypeVar("Model", bound=Fit)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Generic[Model]):
    """The result of `select` or `select_tar`.

    Attributes:
        fit: The chosen model, fitted to all rows.
        scores: One row per candidate tried, best first. The columns are `lags` (of an
            autoregression), `rank`, `ridge`, `sparsity`, `score`, `std_error` (in
            cross-validation: that of the difference from the best score, with outlying rows
            clipped) and `chosen`.
        criterion: What the scores are: `"cv"`, `"aic"` or `"bic"`.
    """

    fit: Model
    scores: pd.DataFrame
    criterion: str

    def __repr__(self) -> str:
        heading = f"Selection by {self.criterion} among {len(self.scores)} candidates"
        return f"{heading}\n{self.fit!r}\n{self.scores.head().to_string(index=False)}"


def select(
    X: Any,
    Y: Any,
    *,
    ranks: Any = None,
    ridges: Any = None,
    sparsities: Any = None,
    criterion: Criterion = "cv",
    validation_rows: int | None = None,
    folds: int = 3,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    dtype: Any = None,
    progress: bool = True,
) -> Selection[Fit]:
    """Choose the rank, ridge and sparsity of a regression, and fit it.

    The last rows are cut into `folds` blocks, each predicted by a fit to the rows before it. The
    score is the mean Euclidean norm of the error, and of candidates that tie, the lowest rank
    wins. The search changes one setting at a time, so it tries only part of the grid.

    Args:
        X: The predictors, in time order, in any form that `fit` takes.
        Y: The responses.
        ranks: The ranks to try. By default they run from 1 to as many as help, at most 48.
        ridges: The penalties to try. By default they scale with the predictors' variance.
        sparsities: The values of `fit`'s `sparsity` to try: `[None]` for dense fits only. By
            default, dense and a range of levels common to all modes.
        criterion: `"cv"`, or the cheaper `"aic"` or `"bic"`, which fit each candidate once. These
            two count parameters and cannot tune the ridge, which is 0 unless one value is given.
        validation_rows: How many of the last rows to predict. By default, a third.
        folds: The number of blocks, if there are that many validation rows.
        intercept: As in `fit`.
        standardize: As in `fit`. Each fold learns its scaling from its own training rows, and
            is scored in the standard units of the final fit.
        seed: As in `fit`.
        dtype: As in `fit`.
        progress: Whether to show progress.

    Returns:
        The chosen fit and the table of scores.
    """
    sample = Sample.regression(X, Y, standardize=standardize)
    check_order(sample.time, "Y")
    ends = _training_ends(sample, criterion, validation_rows, folds)
    grid = make_grid(
        sample.head(ends[0]), (0,), ranks, _ridges(ridges, criterion), sparsities, set()
    )
    fixed = {"intercept": intercept, "seed": seed, "dtype": dtype}
    return _select(sample, grid, criterion, ends, fixed, progress)


def select_tar(
    Y: Any,
    *,
    lags: Any = None,
    ranks: Any = None,
    ridges: Any = None,
    sparsities: Any = None,
    criterion: Criterion = "cv",
    validation_rows: int | None = None,
    folds: int = 3,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    dtype: Any = None,
    progress: bool = True,
) -> Selection[TARFit]:
    """Choose the lags, rank, ridge and sparsity of an autoregression, and fit it.

    It works as `select` does, on one-step forecasts.

    Args:
        Y: The series, in any form that `fit_tar` takes.
        lags: The numbers of lags to try. By default one more is added while it helps, up to 8
            and to one for every 16 rows.
        ranks: As in `select`.
        ridges: As in `select`.
        sparsities: As in `select`. Dicts by mode name suit any number of lags.
        criterion: As in `select`.
        validation_rows: As in `select`.
        folds: As in `select`.
        intercept: As in `fit`.
        standardize: As in `select`.
        seed: As in `fit`.
        dtype: As in `fit`.
        progress: Whether to show progress.

    Returns:
        The chosen fit and the table of scores.
    """
    orders = [] if lags is None else sorted(set(candidates(lags, "lags", integer)))
    sample = Sample.autoregression(Y, max(orders, default=1), standardize=standardize)
    orders = orders or list(range(1, 1 + int(np.clip(len(sample.y.values) // 16, 1, 8))))
    sample = dataclasses.replace(sample, lags=orders[-1])
    ends = _training_ends(sample, criterion, validation_rows, folds)
    given = set() if lags is None else {"lags"}
    training, ridges = sample.head(ends[0]), _ridges(ridges, criterion)
    grid = make_grid(training, tuple(orders), ranks, ridges, sparsities, given)
    fixed = {"intercept": intercept, "seed": seed, "dtype": dtype}
    return _select(sample, grid, criterion, ends, fixed, progress)


def _select(
    sample: Sample, grid: Grid, criterion: str, ends: list[int], fixed: dict[str, Any], show: bool
) -> Selection[Any]:
    options = check_options(sample.modes, grid.values["rank"][-1], **fixed)
    with tqdm(desc="Selecting", unit=" candidates", disable=not show) as bar:
        trials = Trials(sample, grid, options, criterion, ends, bar.update)
        winner = search(trials, paired=criterion == "cv")
        if trials.done[winner].score == math.inf:
            raise ValueError(
                f"No candidate has a finite {criterion}: the rows are too few for their "
                "parameters. Use criterion='cv', which can shrink, or pass lower ranks."
            )
        bar.set_postfix_str("fitting the best")
        sample = dataclasses.replace(sample, lags=winner.lags)
        model = fit_sample(sample, trials.options(winner), trials.done[winner].coef)
        bar.set_postfix_str(f"chose rank {winner.rank}")
    return Selection(model, _table(trials.done, winner, criterion), criterion)


def _training_ends(sample: Sample, criterion: str, validation_rows: Any, folds: Any) -> list[int]:
    total, rows = len(sample.y.values), sample.time.size
    if criterion not in ("cv", "aic", "bic"):
        raise ValueError(f"criterion is {criterion!r}: pass 'cv', 'aic' or 'bic'.")
    if criterion != "cv":
        return [total]
    held = max(total // 3, 1) if validation_rows is None else validation_rows
    if rows - integer(held, "validation_rows") < 2:
        raise ValueError(
            f"validation_rows is {held}, which leaves fewer than 2 of {rows} usable rows to train "
            "on: pass fewer validation rows or lags, or more data."
        )
    blocks = np.array_split(np.arange(total - held, total), min(integer(folds, "folds"), held))
    return [int(block[0]) for block in blocks]


def _ridges(ridges: Any, criterion: str) -> Any:
    if criterion == "cv":
        return ridges
    values = candidates(0.0 if ridges is None else ridges, "ridges", lambda ridge, _: ridge)
    if len(values) > 1:
        raise ValueError(
            f"ridges has {len(values)} values, but {criterion} counts parameters and would always "
            "prefer the least: pass one value, or use criterion='cv'."
        )
    return values


def _table(done: dict[Candidate, Trial], winner: Candidate, criterion: str) -> pd.DataFrame:
    order = sorted(done, key=lambda candidate: done[candidate].score)
    table = pd.DataFrame(order, dtype=object).astype({"lags": int, "rank": int, "ridge": float})
    table["score"] = [done[candidate].score for candidate in order]
    if criterion == "cv":
        table["std_error"] = [standard_error(done[each], done[order[0]]) for each in order]
    table["chosen"] = [candidate == winner for candidate in order]
    return table if winner.lags else table.drop(columns="lags")
