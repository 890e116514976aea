"""`auto_tar` and `auto_fit`."""

from __future__ import annotations

import dataclasses

import numpy as np

from cpjax.fitting.average import Average
from cpjax.fitting.single import fit_options
from cpjax.fitting.tar import result
from cpjax.labelled.times import check_order
from cpjax.models.forms import Data
from cpjax.models.options import Options
from cpjax.models.sample import Sample
from cpjax.models.seasons import SeasonLike
from cpjax.runtime.progress import ProgressBar
from cpjax.selection.automatic import account, menu
from cpjax.selection.automatic.effort import effort_for
from cpjax.selection.automatic.recipes import Layout, Recipe
from cpjax.selection.automatic.search import search
from cpjax.selection.automatic.solver import Solver
from cpjax.selection.automatic.validation import Validation, forward_splits
from cpjax.selection.results import Selection

_FEWEST_ROWS = 8
_TYPICAL_CANDIDATES = 120


def auto_tar(
    Y: Data,
    exog: Data | None = None,
    season: SeasonLike | bool = None,
    *,
    like: Selection[Average] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Selection[Average]:
    """Find a model that forecasts `Y` well: its seasons, terms, lags, rank and penalties.

    Candidates are judged by one-step forecasts of the last rows, from fits to the rows before
    them. Up to eight that err least together are fitted to all rows, and averaged.

    Args:
        Y: The series, in any form that `fit_tar` takes. They may have gaps, and differ in units.
        exog: Exogenous series, as in `fit_tar`. Every candidate has them.
        season: The periods to consider, as in `fit_tar`. By default they come from the dates, and
            `False` allows none.
        like: An earlier result for the same series. Its members and weights are kept, and only
            their coefficients are fitted anew, which is much quicker than a search.
        seed: The seed of the CP term's starts.
        progress: Whether to show progress.

    Returns:
        A selection whose `fit` is the average, and which prints what was chosen.

    Raises:
        ValueError: If there are fewer than 8 rows, or `fit_tar` would refuse the data.
    """
    data = Sample.autoregression(Y, 1, standardize=True, missing="model", exog=exog)
    return _choose(data, season, like, seed, progress)


def auto_fit(
    X: Data,
    Y: Data,
    *,
    exog: Data | None = None,
    season: SeasonLike | bool = None,
    like: Selection[Average] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Selection[Average]:
    """Find a regression that predicts `Y` well from `X`, as `auto_tar` does an autoregression.

    Its candidates have a CP term, a sparse direct term, or both. The other arguments are those of
    `auto_tar`.

    Args:
        X: The predictors, in time order, in any form that `fit` takes. They may have gaps.
        Y: The responses, which may too.

    Returns:
        A selection whose `fit` is the average, and which prints what was chosen.
    """
    data = Sample.regression(X, Y, standardize=True, missing="model", exog=exog)
    check_order(data.time, "Y")
    return _choose(data, season, like, seed, progress)


def _choose(
    data: Sample,
    season: SeasonLike | bool,
    like: Selection[Average] | None,
    seed: int,
    show: bool,
) -> Selection[Average]:
    rows = len(data.y.values)
    if (
        filled := int((~np.isnan(data.y.values)).reshape(rows, -1).any(axis=1).sum())
    ) < _FEWEST_ROWS:
        raise ValueError(
            f"Y has {filled} rows with values, and choosing a model takes {_FEWEST_ROWS} or more: "
            "pass a longer series with time first, or fit a model of your choice."
        )
    effort = effort_for(data)
    given = {
        "seed": seed,
        "tol": effort.tol,
        "max_sweeps": effort.final_sweeps,
        "dtype": effort.dtype,
    }
    base = fit_options(data, 1, given)
    if like is not None:
        return _refit(data, like, base)
    with ProgressBar("Selecting", _TYPICAL_CANDIDATES, "candidates", show=show, rough=True) as bar:
        trials = Validation(data, forward_splits(data), base, bar.advance)
        search(trials, menu.seasons_of(data, season))
        picks = trials.blend(trials.tried)
        bar.say("fitting the best")
        fits, weights = [], []
        for recipe, count in picks.most_common():
            _, layout, start = trials.tried[recipe]
            fits.append(
                result(Solver(data, layout, np.ones(rows, bool), base).model(recipe, start))
            )
            weights.append(count / picks.total())
        bar.say(f"chose {len(fits)}")
    gain = account.cp_gain(trials, picks)
    words = account.account(trials, picks, gain)
    average = Average(tuple(fits), np.array(weights))
    return Selection(average, account.table(trials, picks), "cv", words, gain)


def _refit(data: Sample, like: Selection[Average], base: Options) -> Selection[Average]:
    if not (isinstance(like, Selection) and isinstance(like.fit, Average)):
        raise ValueError(f"like is a {type(like).__name__}: pass a result of auto_tar or auto_fit.")
    models = [fit.model for fit in like.fit.fits]
    old = models[0].sample
    if (bool(old.lags), old.x.labels.shape, old.y.labels.shape) != (
        bool(data.lags),
        data.x.labels.shape,
        data.y.labels.shape,
    ):
        raise ValueError("like was chosen for other series: pass the same ones, or leave it out.")
    layout = Layout.around(map(Recipe.of, models), data)
    solver = Solver(data, layout, np.ones(len(data.y.values), bool), base)
    fits = (result(solver.model(Recipe.of(model), layout.widened(model))) for model in models)
    return dataclasses.replace(like, fit=Average(tuple(fits), like.fit.weights))
