"""`auto_tar` and `auto_fit`."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpjax.checks import FitWarning, integer, warn
from cpjax.core.terms import Terms
from cpjax.fitting.average import Average
from cpjax.fitting.choice import Choice
from cpjax.fitting.single import fit_options
from cpjax.fitting.tar import result
from cpjax.labelled.times import check_order
from cpjax.models.forms import Data
from cpjax.models.model import Model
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
    horizon: int | None = None,
    like: Selection[Average] | Average | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Selection[Average]:
    """Find a model that forecasts `Y` well: its seasons, terms, lags, rank and penalties.

    Candidates are judged by forecasts of the last rows, from fits to the rows before them. The
    fewest that err least together, up to eight, are fitted to all rows and averaged. None of them
    is explosive. Their errors on those rows also calibrate the result's quantiles and intervals.

    Args:
        Y: The series, in any form that `fit_tar` takes. They may have gaps, and differ in units.
        exog: Exogenous series, as in `fit_tar`. Every candidate has them.
        season: The periods to consider, as in `fit_tar`. By default they come from the dates, and
            `False` allows none.
        horizon: The steps that you will forecast. Candidates are then judged by their absolute
            errors over all of these, and may take logs or roots, differences or a moving level.
            By default they are judged by the squared errors of one step.
        like: An earlier result for the same series, which may have been saved and loaded. Its
            members, weights and account are kept, and only the coefficients are fitted anew, which
            is much quicker than a search. If a member no longer suits the data, it warns, and
            searches again.
        seed: The seed of the CP term's starts. With `like`, they start from its coefficients.
        progress: Whether to show progress.

    Returns:
        A selection whose `fit` is the average, and which prints what was chosen.

    Raises:
        ValueError: If there are fewer than 8 rows, or `fit_tar` would refuse the data.
    """
    data = Sample.autoregression(Y, 1, standardize=True, missing="model", exog=exog)
    horizon = None if horizon is None else integer(horizon, "horizon")
    return _choose(data, season, horizon, like, seed, progress)


def auto_fit(
    X: Data,
    Y: Data,
    *,
    exog: Data | None = None,
    season: SeasonLike | bool = None,
    like: Selection[Average] | Average | None = None,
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
    return _choose(data, season, None, like, seed, progress)


def _choose(
    data: Sample,
    season: SeasonLike | bool,
    horizon: int | None,
    like: Selection[Average] | Average | None,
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
        earlier, choice = _earlier(like, data, horizon)
        if (refitted := _refit(data, earlier, choice, base)) is not None:
            return refitted
        horizon = choice.horizon
        warn(
            FitWarning,
            "A member of like is explosive on these rows, or cannot transform them. The search "
            "runs again, so the members and the account are new.",
        )
    expected = _TYPICAL_CANDIDATES * (2 if horizon else 1)
    with ProgressBar("Selecting", expected, "candidates", show=show, rough=True) as bar:
        trials = Validation(data, forward_splits(data), base, bar.advance, horizon)
        search(trials, menu.seasons_of(data, season))
        bar.say("fitting the best")
        picks, models = _stationary_members(trials)
        bar.say(f"chose {len(models)}")
    weights = np.array([*picks.values()]) / picks.total()
    return _selection(models, weights, account.choice(trials, picks, models))


def _stationary_members(trials: Validation) -> tuple[Counter[Recipe], list[Model]]:
    """The best blend of recipes whose fits to all rows are not explosive, heaviest first."""

    @functools.cache
    def fitted(recipe: Recipe) -> Model:
        _, layout, folds = trials.tried[recipe]
        return _fit_to_all(trials.data, layout, trials.base, recipe, folds[-1])

    pool, is_allowed = list(trials.tried), functools.cache(trials.is_stationary)
    while True:
        picks = Counter(dict(trials.blend(pool, is_allowed).most_common()))
        if not (explosive := [recipe for recipe in picks if _is_explosive(fitted(recipe))]):
            return picks, [*map(fitted, picks)]
        pool = [recipe for recipe in pool if recipe not in explosive]


def _earlier(like: object, data: Sample, horizon: int | None) -> tuple[Average, Choice]:
    """The average in `like` and how it was chosen, if it suits this call."""
    average = like.fit if isinstance(like, Selection) else like
    if not isinstance(average, Average):
        raise ValueError(f"like is a {type(like).__name__}: pass a result of auto_tar or auto_fit.")
    old = average.fits[0].sample
    if len({(bool(s.lags), s.x.labels.shape, s.y.labels.shape) for s in (old, data)}) > 1:
        raise ValueError("like was chosen for other series: pass the same ones, or leave it out.")
    for fit in average.fits:
        kept = Recipe.of(fit.model).options(Options(0))
        own = fit.model.options
        is_extended = own.sparsity or own.constraints or own.terms
        if is_extended or not fit.sample.standardized or kept.cp_lags != own.cp_lags:
            raise ValueError(
                "like is an average of your own: pass a result of auto_tar or auto_fit."
            )
    # The files of release 0.2.0 hold no account.
    choice = average.choice or Choice("", None, pd.DataFrame(), int(average.weights.argmax()))
    if horizon not in (None, choice.horizon):
        raise ValueError(
            f"horizon is {horizon}, but like was chosen with horizon={choice.horizon}: leave out "
            "horizon to keep its members, or like to search again."
        )
    return average, choice


def _refit(data: Sample, like: Average, choice: Choice, base: Options) -> Selection[Average] | None:
    """The members of `like` fitted to `data`, or None if one of them no longer suits."""
    recipes = [Recipe.of(fit.model) for fit in like.fits]
    if not all(menu.suits(recipe.transform, data) for recipe in recipes):
        return None
    layout, pairs = Layout.around(recipes, data), zip(recipes, like.fits, strict=True)
    models = [_fit_to_all(data, layout, base, r, layout.widened(fit.model)) for r, fit in pairs]
    return None if any(map(_is_explosive, models)) else _selection(models, like.weights, choice)


def _fit_to_all(data: Sample, layout: Layout, base: Options, recipe: Recipe, start: Terms) -> Model:
    solver = Solver(data, layout, np.ones(len(data.y.values), bool), base)
    return solver.model(recipe, start, effort_for(data).final_rounds)


def _is_explosive(model: Model) -> bool:
    return bool(model.sample.lags) and not model.operator.is_stationary


def _selection(models: Sequence[Model], weights: np.ndarray, choice: Choice) -> Selection[Average]:
    average = Average(tuple(map(result, models)), weights, choice)
    return Selection(average, choice.scores, "cv", choice.account, choice.cp_gain)
