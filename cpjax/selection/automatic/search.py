"""The order of the automatic search: each series alone, and then what the series share."""

import dataclasses
import itertools
import math

import numpy as np

from cpjax.labelled import times
from cpjax.models.seasons import Calendar, Season
from cpjax.models.transform import Transform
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
_CHANGES = Transform(differences=(1,))
_PERSISTENT = 0.95  # A sum of own lags above which differences are tried, even for one step.
_GLANCED_CURVES = 4  # Of a season's curves, from the smoothest.
_MOST_LAGGED = 0.6  # The share of a fold's rows that differences and lags may take.


def search(trials: Validation, seasons: list[list[Season]]) -> None:
    """Try the recipes that are worth their cost."""
    alone = _Alone(trials, seasons)
    if trials.horizon:
        options = menu.transforms(trials.data, alone.periods)
        for transform in sorted(options, key=alone.glance)[: trials.effort.transforms]:
            alone.explore(transform)
    else:
        alone.explore(Transform())
        # Next to a unit root, every good model of the levels may turn out explosive.
        if _is_persistent(trials, trials.best(trials.tried)) and menu.suits(_CHANGES, trials.data):
            alone.glance(_CHANGES)
    trials.walk([Recipe()], _OWN_SWEEPS)
    trials.discount_crises(trials.best(trials.tried))
    (_shared_past if trials.data.lags else _shared_predictors)(trials, alone.base())


class _Alone:
    """The search among models of each series alone: transforms, calendars and own lags."""

    def __init__(self, trials: Validation, seasons: list[list[Season]]) -> None:
        self._trials, self._seasons, data = trials, seasons, trials.data
        self.periods = [curves[0].period for curves in seasons]
        self._lists = menu.lag_lists(data, self.periods) if data.lags else []
        # Without dates, a trend would tie every later history to the training rows.
        self._trend = int(data.periods[-1]) + 1 if times.is_dated(data.y.labels.time.index) else 0
        self._ridges = _OWN_RIDGES if data.varies.sum() > 1 else _OWN_RIDGES[:1]
        widest = Calendar(tuple(curves[-1] for curves in seasons), self._trend)
        trials.use([Recipe(widest), *(Recipe(own_lags=lags) for lags in self._lists)])

    def glance(self, transform: Transform) -> float:
        """The best score of a few typical recipes with this transform."""
        probe, calendar = self._probe(transform), Calendar()
        for curves in self._seasons:
            calendar = [
                calendar,
                *menu.extended(calendar, curves[:_GLANCED_CURVES], self._trials.data),
            ][-1]
        lists = dict.fromkeys([probe.own_lags, max(self._lists_for(transform), key=len)])
        recipes = [
            probe._replace(calendar=c, own_lags=lags)
            for c in dict.fromkeys([Calendar(), calendar])
            for lags in lists
        ]
        return self._trials.score(self._best(recipes))

    def explore(self, transform: Transform) -> None:
        """Calendars and own lags. The average gains from their variety, so several are kept."""
        trials, probe = self._trials, self._probe(transform)

        def probed(calendars: list[Calendar]) -> Recipe:
            return self._best([probe._replace(calendar=calendar) for calendar in calendars])

        best = seasonal = Calendar()
        for curves in self._seasons:
            if wider := menu.extended(best, curves, trials.data):
                seasonal = probed(wider).calendar
                best = probed([best, seasonal]).calendar
        seasonal = best if best.seasons else seasonal
        if self._trend and not transform.lost:
            # A wrong trend errs ever more as it is carried on, so it has to win throughout.
            trending = probed([dataclasses.replace(best, trend=self._trend)])
            if trials.clearly_beats(trending, probed([best])):
                best = trending.calendar
            else:
                trials.doubtful.add(trending)
        for calendar in dict.fromkeys([Calendar(), seasonal, best]):
            bare = Recipe(calendar, transform=transform)
            for lags in self._lists_for(transform):
                trials.walk(
                    (bare._replace(own_lags=lags, own_ridge=r) for r in self._ridges), _OWN_SWEEPS
                )
            trials.walk([bare], _OWN_SWEEPS)

    def base(self) -> Recipe:
        """The stationary recipe that the shared terms join."""
        trials = self._trials
        allowed = [recipe for recipe in trials.tried if recipe not in trials.doubtful]
        stable = filter(trials.is_stationary, sorted(allowed, key=trials.score))
        limit = (1 + trials.effort.slack) * trials.score(first := next(stable))
        close = [first, *itertools.takewhile(lambda each: trials.score(each) <= limit, stable)]
        return min(close, key=lambda each: len(each.own_lags))

    def _probe(self, transform: Transform) -> Recipe:
        if not self._lists:
            return Recipe()
        return Recipe(
            own_lags=self._lists[:2][-1], own_ridge=self._ridges[:2][-1], transform=transform
        )

    def _lists_for(self, transform: Transform) -> list[tuple[int, ...]]:
        """Those that leave rows to fit in the first fold."""
        room = _MOST_LAGGED * self._trials.splits[0].end - transform.lost
        return [lags for lags in self._lists if not transform.lost or lags[-1] <= max(room, 2)]

    def _best(self, recipes: list[Recipe]) -> Recipe:
        for recipe in recipes:
            if recipe not in self._trials.tried:
                self._trials.walk([recipe], _OWN_SWEEPS)
        return self._trials.best(recipes)


def _is_persistent(trials: Validation, recipe: Recipe) -> bool:
    own = trials.model(recipe).terms.own
    return own is not None and bool(own.coef.sum(axis=0).max() > _PERSISTENT)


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
