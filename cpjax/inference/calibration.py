"""The spread and the shape of forecast errors, learned from forecasts of past rows.

    error[step, series] = spread * shape(Z),    log spread = log base + signals @ effects

`Z` is standard normal. The base is the series' typical one-step error, grown with the step as the
model implies. The signals say how its recent errors, and its forecast, differ from the usual.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cpjax.inference.dynamics import pieces
from cpjax.inference.ensemble import Ensemble
from cpjax.labelled import times
from cpjax.labelled.scaling import Scaling
from cpjax.models import guards
from cpjax.models.arrays import flatten, ratio
from cpjax.models.sample import Sample

# The rates of the exponential means, and the rows or cycles that each looks back.
_FAST, _SLOW, _LEVEL, _SEASONAL = 0.3, 0.03, 0.1, 0.15
_ROWS, _CYCLES, _LONGEST_PERIOD = 96, 10, 60
# The weight of the long run in each mean. It takes over where the recent rows are few or missing.
_LONG_RUN = 0.05
# The effects that few errors are shrunk towards: a constant, the step, the growth, the series' fast
# and slow means, the panel's fast mean, the errors at this phase of the season, and the level.
_USUAL_EFFECTS = np.array([0.0, 0.0, 0.0, 0.2, 0.35, 0.2, 0.15, 0.3])
_SHRINKAGE, _NEWTON_STEPS, _LARGEST_ERROR = 0.005, 15, 8.0
# The normal scores at which a shape is kept. It is linear between and beyond them.
_SCORES = np.linspace(-3, 3, 49)
# A forecast within a few spreads of 0 has skewed errors, so each of these bands has its own shape.
_BANDS = np.array([0.05, 0.15, 0.4, 1.0, 2.5])
# A shape counts as much as its fallback once it has this many errors.
_ENOUGH_ERRORS = 30
_MOST_ERRORS, _MOST_CELLS, _ORIGINS = 2**16, 2**17, (48, 512)


class Signals(NamedTuple):
    """What a spread is computed from. Each broadcasts to `(steps, origins, series)`."""

    base: np.ndarray
    logs: list[np.ndarray]

    def spread(self, effects: np.ndarray) -> np.ndarray:
        """The spread under these effects."""
        # The small arrays are summed first, so that few sums have the full size.
        terms = sorted(map(np.multiply, effects, self.logs), key=np.size)
        return self.base * np.exp(sum(terms))


class Calibration(NamedTuple):
    """What was learned from past errors.

    Attributes:
        effects: That of each signal on the log of the spread.
        shapes: The error over the spread at each of some normal scores, for each band.
        steps: The longest step that was seen. Beyond it, errors grow as the model implies.
        period: The rows in a season, or 0.
    """

    effects: np.ndarray
    shapes: np.ndarray
    steps: int
    period: int

    @property
    def window(self) -> int:
        """How many of a history's last rows matter."""
        return max(_ROWS, _CYCLES * self.period)

    def shape(self, scores: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The error over the spread, at these normal scores."""
        place = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        below = np.clip(place, 0, len(_SCORES) - 2).astype(np.intp)
        slopes, cell = np.diff(self.shapes, append=0).ravel(), bands * len(_SCORES) + below
        return self.shapes.ravel()[cell] + (place - below) * slopes[cell]


def bands_of(centre: np.ndarray, spread: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The band of each forecast. The last is for those that have no floor near."""
    if np.isinf(floor).all():
        return np.array(len(_BANDS))
    return np.digitize(np.where(np.isinf(floor), np.inf, ratio(centre, spread)), _BANDS)


def signals(
    ensemble: Ensemble,
    history: np.ndarray,
    errors: np.ndarray,
    origins: np.ndarray,
    centre: np.ndarray,
    floor: np.ndarray,
    like: Calibration,
) -> Signals:
    """The signals of the forecasts `centre`, `(steps, origins, series)`.

    Each origin is a row of `history` and of its one-step `errors`, which are flat, and only the
    rows before it count.
    """
    steps, usual = len(centre), ensemble.typical_error.ravel()
    sizes = np.abs(errors)
    slow = _recent_mean(sizes, origins, _SLOW, usual)
    typical = np.maximum(usual, slow / 5)  # A series that has taken off has left its past behind.
    fast = _log_ratio(_recent_mean(sizes, origins, _FAST, usual), typical)
    alive = (typical > 0) & ~np.isnan(errors[origins - 1])
    common = ratio(np.sum(fast * alive, axis=1, keepdims=True), alive.sum(axis=1, keepdims=True))
    growth = np.sqrt(flatten(ensemble.growth(max(steps, like.steps))))[:, None]
    known = np.minimum(np.arange(steps), like.steps - 1)
    seasonal = level = np.zeros(())
    if like.period:
        phases = (origins + np.arange(like.period)[:, None]).ravel()
        means = _recent_mean(sizes, phases, _SEASONAL, usual, like.period)
        means = means.reshape(like.period, *slow.shape)
        seasonal = _log_ratio(means, means.mean(axis=0))[np.arange(steps) % like.period]
    if (has_floor := floor == 0).any():
        recent = _recent_mean(history, origins, _LEVEL, None) + typical / 10
        level = has_floor * _log_ratio(np.maximum(centre, 0) + typical / 10, recent)
    logs = [np.ones(()), np.log(known + 1.0)[:, None, None], np.log(growth[: like.steps])[known]]
    logs += [fast, _log_ratio(slow, typical), common, seasonal, level]
    return Signals(typical * growth[:steps], logs)


def calibrate(
    folds: Sequence[tuple[Ensemble, np.ndarray]], steps: int, inflation: float = 1.0
) -> Calibration:
    """The calibration that suits each ensemble's forecasts from its origins, up to `steps` ahead.

    `inflation` makes up for errors of rows that were fitted.
    """
    normal = np.tile(_SCORES * np.sqrt(np.pi / 2), (len(_BANDS) + 1, 1))
    blank = Calibration(_USUAL_EFFECTS, normal, steps, _period(folds[0][0]))
    most = _MOST_ERRORS // len(folds)
    parts = [_cells(ensemble, origins, blank, most) for ensemble, origins in folds if len(origins)]
    if not sum(len(part) for part in parts):
        return blank
    errors, centre, floor, base, unit, *logs = np.concatenate(parts).T
    origins = sum(len(rows) for _, rows in folds)
    errors, shrinkage = errors * inflation, _SHRINKAGE + 1 / origins
    effects = _effects(np.abs(errors) / base, np.transpose(logs), base / unit, shrinkage)
    spread = Signals(base, logs).spread(effects)
    scaled, bands = errors / spread, bands_of(centre, spread, floor)
    pooled = _shape(scaled, normal[0])
    shapes = np.array(
        [
            _shape(scaled[np.broadcast_to(bands == band, scaled.shape)], pooled)
            for band in range(len(normal))
        ]
    )
    # Away from a floor, a bias in a few rows is as likely their luck as the model's habit.
    shapes[-1] -= shapes[-1, len(_SCORES) // 2] / 2
    return blank._replace(effects=effects, shapes=shapes)


def some_origins(sample: Sample, rows: np.ndarray, steps: int) -> np.ndarray:
    """As many of `rows` as are cheap to forecast from. At random, lest they follow a season."""
    count = np.clip(_MOST_CELLS // (steps * sample.exists.size), *_ORIGINS)
    return np.sort(np.random.default_rng(0).permutation(rows)[:count])


def _cells(ensemble: Ensemble, origins: np.ndarray, like: Calibration, most: int) -> np.ndarray:
    """A row for each of some forecasts: its error, centre, floor, base, unit and signals."""
    history = ensemble.history(ensemble.pasts)
    pairs = zip(ensemble.pasts, ensemble.models, strict=True)
    paths = [past.forecasts(model, origins, like.steps) for past, model in pairs]
    centre = ensemble.combined(paths, history).reshape(like.steps, len(origins), -1)
    values, past_errors = flatten(history), flatten(ensemble.training_errors)
    errors = rows_ahead(values, origins, like.steps) - centre
    floor, unit = guards.floor(ensemble.sample, history).ravel(), Scaling.learn(values).scale
    base, logs = signals(ensemble, values, past_errors, origins, centre, floor, like)
    fitted = well_seen(~np.isnan(values[: ensemble.fitted_rows]))
    usable = (
        np.isfinite(errors + base)
        & (base > 0)
        & fitted
        & ~np.isnan(values[origins - 1])
        & (unit > 0)
    )
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(usable))[:most]
    cells = np.unravel_index(chosen, errors.shape)
    parts = (errors, centre, floor, base, unit, *logs)
    return np.column_stack([np.broadcast_to(part, errors.shape)[cells] for part in parts])


def rows_ahead(values: np.ndarray, origins: np.ndarray, steps: int) -> np.ndarray:
    """The `steps` flat rows from each origin on, `(steps, origins, series)`; NaN after the end."""
    rows = origins + np.arange(steps)[:, None]
    return np.where(
        rows[..., None] < len(values), values[np.minimum(rows, len(values) - 1)], np.nan
    )


def well_seen(seen: np.ndarray) -> np.ndarray:
    """The series with at least half the usual number of values. Others' errors are mostly luck."""
    counts = seen.sum(axis=0)
    return counts >= (np.median(counts[counts > 0]) / 2 if counts.any() else 1)


def _effects(
    sizes: np.ndarray, logs: np.ndarray, shares: np.ndarray, shrinkage: float
) -> np.ndarray:
    """A regression of the errors' sizes with a log link. Each counts by its spread's share."""
    effects, ridge = _USUAL_EFFECTS, np.diag([1e-3] + [shrinkage] * (len(_USUAL_EFFECTS) - 1))
    for _ in range(_NEWTON_STEPS):
        fitted = np.exp(logs @ effects)
        weights = np.minimum(fitted * shares, np.quantile(fitted * shares, 0.99))
        weighted = logs.T * (weights / weights.sum())
        slope = weighted @ (np.minimum(sizes / fitted, _LARGEST_ERROR) - 1)
        step = np.linalg.solve(weighted @ logs + ridge, slope - ridge @ (effects - _USUAL_EFFECTS))
        effects = effects + 0.7 * step / max(np.abs(step).max(), 1)
    return effects


def _shape(scaled: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """The quantiles of `scaled`, and the steps of `fallback` in tails that are too thin to know."""
    if len(scaled) < 2:
        return fallback
    levels = np.array([NormalDist().cdf(score) for score in _SCORES])
    inner = np.clip(levels, 1 / (len(scaled) + 1), 1 - 1 / (len(scaled) + 1))
    found = (
        np.quantile(scaled, inner, method="weibull") + fallback - np.interp(inner, levels, fallback)
    )
    return found + (fallback - found) * _ENOUGH_ERRORS / (_ENOUGH_ERRORS + len(scaled))


def _recent_mean(
    values: np.ndarray, origins: np.ndarray, rate: float, usual: np.ndarray | None, every: int = 1
) -> np.ndarray:
    """The exponential mean of the rows 1, 2, ... times `every` before each origin."""
    count = min(_CYCLES if every > 1 else _ROWS, round(5 / rate), len(values))
    rows = origins[:, None] - every * np.arange(1, count + 1)
    weights = rate * (1 - rate) ** np.arange(count) * (rows >= 0)
    total, weight = np.zeros((2, len(origins), values.shape[1]))
    for piece in pieces(len(origins), count * values.shape[1]):
        seen = ~np.isnan(window := values[np.maximum(rows[piece], 0)])
        total[piece] = np.einsum("ok,oks->os", weights[piece], np.where(seen, window, 0))
        weight[piece] = np.einsum("ok,oks->os", weights[piece], seen)
    if usual is None:
        return ratio(total, weight)
    return (total + _LONG_RUN * usual) / (weight + _LONG_RUN)


def _log_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.log(np.clip(np.where(bottom > 0, ratio(top, bottom), 1), 0.02, 20))


def _period(ensemble: Ensemble) -> int:
    """The shortest season of the dates or of a member, in whole rows."""
    periods = [season.period for m in ensemble.models for season in m.sample.calendar.seasons]
    period = round(min([*periods, *times.seasons(ensemble.sample.given.labels.time)], default=0))
    return period if period <= _LONGEST_PERIOD else 0
