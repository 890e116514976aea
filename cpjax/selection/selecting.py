"""`select` and `select_tar`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from cpjax.checks import integer
from cpjax.core.terms.term import Term
from cpjax.fitting.results import Fit
from cpjax.fitting.single import fit_options
from cpjax.fitting.tar import TARFit
from cpjax.labelled.times import check_order
from cpjax.models.forms import Data
from cpjax.models.options import ConstraintsLike, SparsityLike
from cpjax.models.sample import Sample
from cpjax.models.seasons import SeasonLike
from cpjax.models.splits import last_blocks
from cpjax.runtime.progress import ProgressBar
from cpjax.selection.grid import Candidate, CandidateGrid, Lags, candidates, lag_list, make_grid
from cpjax.selection.results import Selection
from cpjax.selection.search import search, standard_error
from cpjax.selection.testing import at_rank, select_by_test, warned
from cpjax.selection.trials import Trial, Trials

Criterion = Literal["cv", "aic", "bic", "test"]

# About how many candidates a search tries for each number of lags.
_TYPICAL_TRIALS = 32


def select(
    X: Data,
    Y: Data,
    *,
    ranks: int | Sequence[int] | None = None,
    ridges: float | Sequence[float] | None = None,
    sparsities: SparsityLike | Sequence[SparsityLike] = None,
    criterion: Criterion = "cv",
    validation_rows: int | None = None,
    folds: int = 3,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    progress: bool = True,
    direct: float | None = None,
    season: SeasonLike = None,
    trend: bool = False,
    exog: Data | None = None,
    missing: str = "raise",
    noise: str = "scalar",
    outliers: str = "keep",
    row_weights: Data | None = None,
    constraints: ConstraintsLike = None,
    terms: Sequence[Term] | None = None,
) -> Selection[Fit]:
    """Choose the rank, ridge and sparsity of a regression, and fit it.

    The last rows are cut into `folds` blocks, each predicted by a fit to the rows before it. The
    score is the mean Euclidean norm of the error, and of candidates that tie, the lowest rank
    wins. The search changes one setting at a time, so it tries only part of the grid. The
    options that are not listed here are those of `fit`, and all candidates share them.

    Args:
        X: The predictors, in time order, in any form that `fit` takes.
        Y: The responses.
        ranks: The ranks to try. By default they run from 0, which is no CP term, to as many as
            help, at most 48.
        ridges: The penalties to try. By default they scale with the predictors' variance.
        sparsities: The values of `fit`'s `sparsity` to try: `[None]` for dense fits only. By
            default, dense and a range of levels common to all modes.
        criterion: `"cv"`, or the cheaper `"aic"` or `"bic"`, which fit each candidate once. These
            two count parameters and cannot tune the ridge, which is 0 unless one value is given.
            `"test"` asks which components are real, not which forecast best: it takes the lowest
            rank that `Fit.rank_test` does not reject at 5%, at one ridge, sparsity and set of lags.
        validation_rows: How many of the last rows to predict. By default, a third.
        folds: The number of blocks, if there are that many validation rows.
        standardize: As in `fit`. Each fold learns its scaling from its own training rows, and
            is scored in the standard units of the final fit.
        progress: Whether to show progress.
        constraints: As in `fit`. The search is then dense, and by cross-validation.

    Returns:
        The chosen fit and the table of scores.
    """
    sample = Sample.regression(
        X,
        Y,
        standardize=standardize,
        season=season,
        trend=trend,
        exog=exog,
        missing=missing,
        outliers=outliers,
        row_weights=row_weights,
    )
    check_order(sample.time, "Y")
    sparsities = _sparsities(sparsities, constraints, criterion)
    ends = _training_ends(sample, criterion, validation_rows, folds)
    grid = make_grid(
        sample.head(ends[0]), (0,), ranks, _ridges(ridges, criterion), sparsities, set()
    )
    shared = {
        "intercept": intercept,
        "seed": seed,
        "dtype": dtype,
        "direct": direct,
        "noise": noise,
        "outliers": outliers,
        "constraints": constraints,
        "terms": terms,
    }
    return _select(sample, grid, criterion, ends, shared, progress)


def select_tar(
    Y: Data,
    *,
    lags: int | Sequence[int | Sequence[int]] | None = None,
    ranks: int | Sequence[int] | None = None,
    ridges: float | Sequence[float] | None = None,
    sparsities: SparsityLike | Sequence[SparsityLike] = None,
    criterion: Criterion = "cv",
    validation_rows: int | None = None,
    folds: int = 3,
    intercept: bool = True,
    standardize: bool = False,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    progress: bool = True,
    own_lags: bool | Sequence[int] = False,
    own_ridge: float = 10.0,
    mode_lags: int = 0,
    mode_ridge: float = 0.0,
    log: bool = False,
    difference: int | Sequence[int] = 0,
    season: SeasonLike = None,
    trend: bool = False,
    exog: Data | None = None,
    missing: str = "raise",
    noise: str = "scalar",
    outliers: str = "keep",
    row_weights: Data | None = None,
    constraints: ConstraintsLike = None,
    terms: Sequence[Term] | None = None,
) -> Selection[TARFit]:
    """Choose the lags, rank, ridge and sparsity of an autoregression, and fit it.

    It works as `select` does, on one-step forecasts. The options that are not listed here are
    those of `fit_tar`, and all candidates share them.

    Args:
        Y: The series, in any form that `fit_tar` takes.
        lags: The numbers of lags to try. By default one more is added while it helps, up to 8
            and to one for every 16 rows. An entry may be a list of lags, as in `[1, [1, 2, 12]]`.
        ranks: As in `select`.
        ridges: As in `select`.
        sparsities: As in `select`. Dicts by mode name suit any number of lags.
        criterion: As in `select`.
        validation_rows: As in `select`.
        folds: As in `select`.
        standardize: As in `select`.
        progress: Whether to show progress.
        constraints: As in `select`. With these or with `terms`, `lags` must be one candidate.

    Returns:
        The chosen fit and the table of scores.
    """
    sample = Sample.autoregression(
        Y,
        1,
        standardize=standardize,
        season=season,
        trend=trend,
        exog=exog,
        missing=missing,
        outliers=outliers,
        row_weights=row_weights,
        log=log,
        difference=difference,
    )

    def checked(entry: int | Sequence[int], name: str) -> Lags:
        if np.ndim(entry):
            return sample.with_lags(entry).lag_list
        return sample.with_lags(integer(entry, name)).lags

    most = 1 if criterion == "test" else int(np.clip(len(sample.y.values) // 16, 1, 8))
    listed = candidates(range(1, most + 1) if lags is None else lags, "lags", checked)
    orders = sorted(set(listed), key=lambda each: (len(lag_list(each)), lag_list(each)))
    if (constraints or terms) and len(orders) > 1:
        raise ValueError(
            "constraints and terms are written for one set of lags, and lags has several "
            "candidates: pass one, such as lags=2 or lags=[[1, 12]]."
        )
    sparsities = _sparsities(sparsities, constraints, criterion)
    every = sorted({lag for each in orders for lag in lag_list(each)})
    sample = sample.with_lags(every if len(every) < every[-1] else every[-1])
    ends = _training_ends(sample, criterion, validation_rows, folds)
    given = set() if lags is None else {"lags"}
    training, penalties = sample.head(ends[0]), _ridges(ridges, criterion)
    grid = make_grid(training, tuple(orders), ranks, penalties, sparsities, given)
    shared = {
        "intercept": intercept,
        "seed": seed,
        "dtype": dtype,
        "own_lags": own_lags,
        "own_ridge": own_ridge,
        "mode_lags": mode_lags,
        "mode_ridge": mode_ridge,
        "noise": noise,
        "outliers": outliers,
        "constraints": constraints,
        "terms": terms,
    }
    return cast("Selection[TARFit]", _select(sample, grid, criterion, ends, shared, progress))


def _select(
    sample: Sample,
    grid: CandidateGrid,
    criterion: str,
    ends: list[int],
    shared: Mapping[str, object],
    progress: bool,
) -> Selection[Fit]:
    options = fit_options(sample, grid.values["rank"][-1], shared)
    if criterion == "test":
        return select_by_test(sample, grid, options, progress)
    orders = len(grid.values["lags"])
    expected = _TYPICAL_TRIALS * (orders if "lags" in grid.given else min(orders, 2))
    expected = min(expected, math.prod(map(len, grid.values.values())))
    with ProgressBar("Selecting", expected, "candidates", show=progress, rough=True) as bar:
        trials = Trials(sample, grid, options, criterion, ends, bar.advance)
        winner = search(trials, paired=criterion == "cv")
        if trials.done[winner].score == math.inf:
            raise ValueError(
                f"No candidate has a finite {criterion}: the rows are too few for their "
                "parameters. Use criterion='cv', which can shrink, or pass lower ranks."
            )
        bar.say("fitting the best")
        if winner.rank:
            model = trials.folds.final(winner, trials.done[winner].fits[-1])
        else:
            model = warned(at_rank(trials.folds.at(winner.lags), trials.folds.options(winner), 0))
        bar.say(f"chose rank {winner.rank}")
    return Selection(model, _table(trials.done, winner, criterion), criterion)


def _training_ends(
    sample: Sample, criterion: str, validation_rows: int | None, folds: int
) -> list[int]:
    total, rows = len(sample.y.values), sample.time.size
    if criterion not in get_args(Criterion):
        raise ValueError(f"criterion is {criterion!r}: pass 'cv', 'aic', 'bic' or 'test'.")
    if criterion != "cv":
        return [total]
    held = max(total // 3, 1) if validation_rows is None else validation_rows
    if rows - integer(held, "validation_rows") < 2:
        raise ValueError(
            f"validation_rows is {held}, which leaves fewer than 2 of {rows} usable rows to train "
            "on: pass fewer validation rows or lags, or more data."
        )
    return [split.end for split in last_blocks(np.ones(total, bool), held, integer(folds, "folds"))]


def _sparsities(
    sparsities: SparsityLike | Sequence[SparsityLike], constraints: ConstraintsLike, criterion: str
) -> SparsityLike | Sequence[SparsityLike]:
    """Those to try. Under constraints the search is dense, and cannot count parameters."""
    if not constraints:
        return sparsities
    if criterion in ("aic", "bic"):
        raise ValueError(
            f"criterion is {criterion!r}, which counts parameters, and constraints leave an "
            "unknown number free: use criterion='cv'."
        )
    if any(level is not None for level in np.asarray(sparsities, object).flat):
        raise ValueError(
            f"sparsities is {sparsities!r}, but a search under constraints is dense: leave it "
            "out, or compare single fits with evaluate."
        )
    return [None]


def _ridges(ridges: object, criterion: str) -> object:
    if criterion == "cv":
        return ridges
    values = candidates(0.0 if ridges is None else ridges, "ridges", lambda ridge, _: ridge)
    if len(values) > 1 and criterion != "test":
        raise ValueError(
            f"ridges has {len(values)} values, but {criterion} counts parameters and would always "
            "prefer the least: pass one value, or use criterion='cv'."
        )
    return values


def _table(done: dict[Candidate, Trial], winner: Candidate, criterion: str) -> pd.DataFrame:
    order = sorted(done, key=lambda candidate: done[candidate].score)
    table = pd.DataFrame(order, dtype=object).astype({"rank": int, "ridge": float})
    table["lags"] = table["lags"].infer_objects()
    table["score"] = [done[candidate].score for candidate in order]
    if criterion == "cv":
        table["std_error"] = [standard_error(done[each], done[order[0]]) for each in order]
    table["chosen"] = [candidate == winner for candidate in order]
    return table if winner.lags else table.drop(columns="lags")
