"""The order of the automatic search: each series alone, and then what the series share."""

import dataclasses
import math

import numpy as np

from cpjax.labelled import times
from cpjax.models.seasons import Calendar, Season
from cpjax.selection.automatic import menu
from cpjax.selection.automatic.recipes import Recipe
from cpjax.selection.automatic.validation import LARGE_PANEL, Validation

# From pooled to all but separate, in rows' worth of data.
_OWN_RIDGES = (1000.0, 100.0, 10.0, 1.0)
_SHARED_LAGS = (1, 2, 4)
_ROWS_PER_SHARED_LAG = 12
# Each path's first and last penalty, as shares of the rows, and its points in a decade.
_CP_PATH, _MODE_PATH, _DIRECT_PATH = (100, 1e-4, 2), (10, 1e-5, 2), (0.4, 1e-4, 5)
# Own lags are exact after one sweep. The other terms start near their answer.
_OWN_SWEEPS, _PATH_SWEEPS = 1, 5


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
    if trend and trials.always_beats(probed([trending]), probed([best])):
        best = trending
    for calendar in dict.fromkeys([Calendar(), seasonal, best]):
        trials.walk([Recipe(calendar)], _OWN_SWEEPS)
        for lags in lists:
            trials.walk((Recipe(calendar, lags, ridge) for ridge in ridges), _OWN_SWEEPS)
    trials.discount_crises(trials.best(trials.tried))
    return trials.best(each for each in trials.tried if each.calendar.trend <= best.trend)


def _shared_past(trials: Validation, base: Recipe) -> None:
    """Mode terms and the CP term beside the best own lags, apart and then together."""
    data = trials.data
    rows, is_large = len(data.y.values), data.y.values.size > LARGE_PANEL
    orders = [
        n
        for n in _SHARED_LAGS[: 2 if is_large else None]
        if n == 1 or n * _ROWS_PER_SHARED_LAG <= rows
    ]
    ranks, with_modes = menu.ranks(data)[-1 if is_large else 0 :], menu.has_mode_terms(data)
    widest = base._replace(shared_lags=orders[-1], rank=ranks[-1])
    trials.use([widest._replace(mode_ridge=1.0 if with_modes else None)])
    # Each entry of a mode's matrix meets every label of the other modes.
    repeats = math.prod(data.response_shape) / np.mean(data.response_shape)
    modal = []
    for order in orders:
        shared = base._replace(shared_lags=order)
        if with_modes:
            ridges = _path(_MODE_PATH, rows * repeats)
            modal.append(trials.walk((shared._replace(mode_ridge=r) for r in ridges), _PATH_SWEEPS))
        for rank in ranks if order == 1 or not is_large else []:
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
        penalties = _path(_DIRECT_PATH, len(data.y.values))
        sparse = trials.walk(
            (base._replace(direct=p, noise=noise) for p in penalties), _PATH_SWEEPS
        )
        _walk_cp(trials, sparse._replace(rank=ranks[-1]))


def _walk_cp(trials: Validation, recipe: Recipe) -> Recipe:
    first, last, density = _CP_PATH
    # No direction of the standardised predictors has more variance than there are predictors.
    first = min(first, 10 * trials.data.x.values[0].size)
    ridges = _path((first, last, density), len(trials.data.y.values))
    return trials.walk((recipe._replace(ridge=ridge) for ridge in ridges), _PATH_SWEEPS)


def _path(shares: tuple[float, float, float], unit: float) -> list[float]:
    return menu.falling(shares[0] * unit, shares[1] * unit, shares[2])
