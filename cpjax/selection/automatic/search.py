"""The order of the automatic search: each series alone, and then what the series share."""

import dataclasses
import math

import numpy as np

from cpjax.labelled import times
from cpjax.models.seasons import Calendar, Season
from cpjax.selection.automatic import menu
from cpjax.selection.automatic.recipes import Recipe
from cpjax.selection.automatic.validation import Validation

# From pooled to all but separate, in rows' worth of data.
_OWN_RIDGES = (1000.0, 100.0, 10.0, 1.0)
_ROWS_PER_SHARED_LAG = 12
# Each path's first and last penalty, as shares of the rows.
_CP_PATH, _MODE_PATH, _DIRECT_PATH = (100, 1e-4), (10, 1e-5), (0.4, 1e-4)
# The points in a decade. A Lasso's error turns far more sharply than a ridge's.
_CP_POINTS, _DIRECT_POINTS = 2, 5
_OWN_SWEEPS = 1  # Own lags alone are exact after one sweep.


def search(trials: Validation, seasons: list[list[Season]]) -> None:
    """Try the recipes that are worth their cost."""
    base = _alone(trials, seasons)
    if trials.data.lags:
        _shared_past(trials, base)
    else:
        _shared_predictors(trials, base)


def _alone(trials: Validation, seasons: list[list[Season]]) -> Recipe:
    """Calendars and own lags. The average gains from their variety, so several are kept apart."""
    data = trials.data
    periods = [curves[0].period for curves in seasons]
    lists = menu.lag_lists(data, periods) if data.lags else []
    # Without dates, a trend would tie every later history to the training rows.
    trend = int(data.periods[-1]) + 1 if times.is_dated(data.y.labels.time.index) else 0
    widest = Calendar(tuple(curves[-1] for curves in seasons), trend)
    trials.use([Recipe(widest), *(Recipe(own_lags=lags) for lags in lists)])
    ridges = _OWN_RIDGES if data.varies.sum() > 1 else _OWN_RIDGES[:1]
    mean = trials.walk([Recipe()], _OWN_SWEEPS)
    probe = Recipe(own_lags=lists[:2][-1], own_ridge=ridges[:2][-1]) if lists else mean

    def probed(calendars: list[Calendar]) -> Recipe:
        recipes = [probe._replace(calendar=calendar) for calendar in calendars]
        for recipe in recipes:
            if recipe not in trials.tried:
                trials.walk([recipe], _OWN_SWEEPS)
        return trials.best(recipes)

    best = seasonal = Calendar()
    for curves in seasons:
        if wider := menu.extended(best, curves, data):
            seasonal = probed(wider).calendar
            best = probed([best, seasonal]).calendar
    seasonal = best if best.seasons else seasonal
    # A wrong trend errs ever more as it is carried on, so it has to win throughout.
    trending = dataclasses.replace(best, trend=trend)
    if trend and trials.clearly_beats(probed([trending]), probed([best])):
        best = trending
    for calendar in dict.fromkeys([Calendar(), seasonal, best]):
        trials.walk([Recipe(calendar)], _OWN_SWEEPS)
        for lags in lists:
            trials.walk((Recipe(calendar, lags, ridge) for ridge in ridges), _OWN_SWEEPS)
    trials.discount_crises(trials.best(trials.tried))
    allowed = [each for each in trials.tried if each.calendar.trend <= best.trend]
    limit = (1 + trials.effort.slack) * trials.score(trials.best(allowed))
    close = [each for each in allowed if trials.score(each) <= limit]
    return min(close, key=lambda each: (len(each.own_lags), trials.score(each)))


def _shared_past(trials: Validation, base: Recipe) -> None:
    """Mode terms and the CP term beside the best own lags, apart and then together."""
    data = trials.data
    rows, effort = len(data.y.values), trials.effort
    orders = [n for n in effort.shared_lags if n == 1 or n * _ROWS_PER_SHARED_LAG <= rows]
    ranks, with_modes = menu.ranks(data)[-effort.ranks :], menu.has_mode_terms(data)
    widest = base._replace(shared_lags=orders[-1], rank=ranks[-1])
    trials.use([widest._replace(mode_ridge=1.0 if with_modes else None)])
    # Each entry of a mode's matrix meets every label of the other modes.
    repeats = math.prod(data.response_shape) / np.mean(data.response_shape)
    modal = []
    for order in orders:
        shared = base._replace(shared_lags=order)
        if with_modes:
            ridges = menu.falling(_MODE_PATH, rows * repeats, effort.mode_points)
            modal.append(trials.walk(shared._replace(mode_ridge=r) for r in ridges))
        for rank in ranks if order <= effort.cp_lags else []:
            _walk_cp(trials, shared._replace(rank=rank))
    if modal:
        _walk_cp(trials, trials.best(modal)._replace(rank=ranks[-1]))


def _shared_predictors(trials: Validation, base: Recipe) -> None:
    """The direct term and the CP term of a regression, apart and then together."""
    data, ranks = trials.data, menu.ranks(trials.data)
    trials.use([base._replace(rank=ranks[-1])])
    for rank in ranks:
        _walk_cp(trials, base._replace(rank=rank))
    if not menu.has_direct_term(data):
        return
    trials.use([base._replace(rank=ranks[-1], direct=1.0)])
    for noise in ("scalar", "diagonal"):
        penalties = menu.falling(_DIRECT_PATH, len(data.y.values), _DIRECT_POINTS)
        sparse = trials.walk(base._replace(direct=p, noise=noise) for p in penalties)
        _walk_cp(trials, sparse._replace(rank=ranks[-1]))


def _walk_cp(trials: Validation, recipe: Recipe) -> Recipe:
    # No direction of the standardised predictors has more variance than there are predictors.
    shares = min(_CP_PATH[0], 10 * trials.data.x.values[0].size), _CP_PATH[1]
    ridges = menu.falling(shares, len(trials.data.y.values), _CP_POINTS)
    return trials.walk(recipe._replace(ridge=ridge) for ridge in ridges)
