"""One distribution of the next rows, behind quantiles, intervals, paths and totals.

Each cell has the calibrated spread and shape around the forecast. Cells move together as the
model's errors would under normal shocks with the correlations of its recent errors: a Gaussian
copula.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import cast

import numpy as np

from cpjax.checks import check_size, integer
from cpjax.inference import checks, dynamics
from cpjax.inference.calibration import Calibration, bands_of, calibrate, signals, some_origins
from cpjax.inference.ensemble import Ensemble, labelled, named_time
from cpjax.inference.residuals import Residuals
from cpjax.inference.shocks import response_mode
from cpjax.inference.short_series import ShortSeries
from cpjax.labelled.labels import Axis, counted
from cpjax.labelled.lazy import pd, xr
from cpjax.models import guards
from cpjax.models.arrays import flatten
from cpjax.models.forms import Data, LikeY
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.origin import Origin

Modes = str | int | Sequence[str | int] | None

# The steps that are calibrated when no horizon is known, and the rows that each step needs.
_USUAL_STEPS, _ROWS_PER_STEP = 12, 8
# The paths behind a total, and the most of their entries that are kept for the next call.
_TOTAL_PATHS, _KEPT_SCORES = 1000, 2**23


def usual_steps(rows: int) -> int:
    """How far ahead to calibrate, for a sample of this many rows."""
    return int(np.clip(rows // _ROWS_PER_STEP, 1, _USUAL_STEPS))


@dataclasses.dataclass(frozen=True, eq=False)
class Predictive:
    """The distribution of an ensemble's next rows.

    Attributes:
        ensemble: The models.
        validated: The calibration on rows that they were not fitted to, if there is one.
    """

    ensemble: Ensemble
    validated: Calibration | None = None

    @classmethod
    def of(cls, model: Model) -> Predictive:
        """That of a single model, which keeps it."""
        return remembered(model, "predictive", None, lambda: cls(Ensemble((model,), np.ones(1))))

    @functools.cached_property
    def calibration(self) -> Calibration:
        """The validated one, or else that of the later training rows."""
        if self.validated is not None:
            return self.validated
        ensemble, rows = self.ensemble, len(self.ensemble.sample.given.values)
        steps, later = usual_steps(rows), np.arange(max(ensemble.first_row, rows // 4), rows)
        inflation = ensemble.mean(
            np.median(Residuals.of(m).inflation(m)[m.sample.exists]) for m in ensemble.models
        )
        origins = some_origins(ensemble.sample, later, steps)
        return calibrate([(ensemble, origins)], steps, max(float(inflation), 1.0))

    def quantiles(
        self,
        steps: int,
        levels: Sequence[float],
        history: Data | None,
        exog: Data | None,
        total: Modes = None,
        ended_after: int | None = None,
    ) -> xr.DataArray:
        """As `TARFit.forecast_quantiles`."""
        shares, summed = checks.quantile_levels(levels), self._modes(total)
        origins = self._origins(steps, history, exog, levels=len(shares))
        at, live = self._marginals(origins), self._live(origins, ended_after)
        if summed:
            axes = tuple(2 + mode for mode in summed)
            sums = [at(piece).sum(axes, where=live) for piece in self._total_scores(steps)]
            values = np.quantile(np.concatenate(sums), shares, axis=0)
            live = live.any(axis=summed)
        else:
            scores = np.array([NormalDist().inv_cdf(share) for share in shares])
            values = at(scores.reshape(-1, *[1] * (live.ndim + 1)))
        values[..., ~live] = np.nan
        axis = Axis(len(shares), "quantile", pd.Index(shares))
        return labelled(self.ensemble.sample, values, axis, named_time(origins[0]), summed=summed)

    def interval(
        self, steps: int, level: float, history: Data | None, exog: Data | None
    ) -> tuple[LikeY, LikeY]:
        """The two central quantiles, each in the form of `Y`."""
        width, origins = checks.critical_value(level), self._origins(steps, history, exog)
        at, wrap = self._marginals(origins), self.ensemble.sample.y.labels.wrap
        return wrap(at(np.array(-width)), origins[0].time), wrap(
            at(np.array(width)), origins[0].time
        )

    def paths(
        self,
        steps: int,
        count: int,
        seed: int,
        history: Data | None,
        exog: Data | None,
        ended_after: int | None = None,
    ) -> xr.DataArray:
        """Draws, over `path`, time and the modes."""
        count, seed = integer(count, "paths"), integer(seed, "seed", 0)
        origins = self._origins(steps, history, exog, paths=count)
        values = np.concatenate([*map(self._marginals(origins), self._scores(steps, count, seed))])
        values[..., ~self._live(origins, ended_after)] = np.nan
        return labelled(
            self.ensemble.sample, values, counted("path", count), named_time(origins[0])
        )

    def _origins(
        self, steps: int, history: Data | None, exog: Data | None, **sizes: int
    ) -> list[Origin]:
        for model in self.ensemble.models:
            (checks.warn_if_explosive if self.ensemble.guarded else checks.require_dynamics)(model)
        check_size(steps=integer(steps, "steps"), series=self.ensemble.sample.exists.size, **sizes)
        return self.ensemble.origins(steps, history, exog)

    def _marginals(self, origins: Sequence[Origin]) -> Callable[[np.ndarray], np.ndarray]:
        """The map from normal scores to values, for the cells `(steps, p...)` after `origins`."""
        ensemble, calibration = self.ensemble, self.calibration
        pasts, centre = [origin.past for origin in origins], ensemble.forecast(origins)
        history = ensemble.history(pasts)
        floor = guards.floor(ensemble.sample, history)
        errors = flatten(ensemble.errors(pasts, calibration.window))
        recent, end = flatten(history)[-len(errors) :], np.array([len(errors)])
        found = signals(
            ensemble, recent, errors, end, flatten(centre)[:, None], floor.ravel(), calibration
        )
        spread = found.spread(calibration.effects).reshape(centre.shape)
        spread *= self._gap_widening(history, len(centre))
        shorts = [ShortSeries.of(model) for model in ensemble.models]
        spread *= ensemble.mean(s.widening(o.columns) for s, o in zip(shorts, origins, strict=True))
        bands, short = bands_of(centre, spread, floor), shorts[int(ensemble.weights.argmax())]
        return lambda scores: np.maximum(
            centre + spread * calibration.shape(short.student(scores), bands), floor
        )

    def _gap_widening(self, history: np.ndarray, steps: int) -> np.ndarray:
        """A series that was last seen `k` rows ago is forecast `k` steps further ahead."""
        factors, ragged = (
            np.ones(history.shape[1:]),
            np.isnan(history[-1]) & self.ensemble.sample.exists,
        )
        if not ragged.any():
            return factors
        growth = self.ensemble.growth(max(steps, self.calibration.steps))[:, ragged]
        missed = np.logical_and.accumulate(np.isnan(history[::-1, ragged])).sum(axis=0)
        further = np.arange(steps)[:, None] + missed
        known = np.minimum(further, len(growth) - 1)
        # Beyond the steps that were computed, the variance goes on growing as in the last ones.
        pace = np.diff(growth, axis=0, prepend=0)[len(growth) // 2 :].mean(axis=0)
        later = np.take_along_axis(growth, known, axis=0) + (further - known) * pace
        factors = np.tile(factors, (steps, *[1] * factors.ndim))
        factors[:, ragged] = np.sqrt(later / growth[:steps])
        return factors

    def _scores(self, steps: int, count: int, seed: int) -> Iterator[np.ndarray]:
        """The standard normal scores of some paths at a time, `(paths, steps, p...)`."""
        ensemble, rng = self.ensemble, np.random.default_rng(seed)
        deviations = np.sqrt(ensemble.growth(max(steps, self.calibration.steps))[:steps])
        entries = (steps + ensemble.first_row) * max(deviations[0].size, len(ensemble.shocks))
        for piece in dynamics.pieces(count, entries):
            white = rng.standard_normal((piece.stop - piece.start, steps, len(ensemble.shocks)))
            shocks = np.tensordot(white, ensemble.shocks, 1).swapaxes(0, 1)
            yield ensemble.responses(shocks).swapaxes(0, 1) / deviations

    def _total_scores(self, steps: int) -> Iterator[np.ndarray]:
        """They depend on no history, so a backtest draws them once."""
        scores = self._scores(steps, _TOTAL_PATHS, 0)
        if _TOTAL_PATHS * steps * self.ensemble.sample.exists.size > _KEPT_SCORES:
            return scores
        return iter(remembered(self, "scores", steps, lambda: list(scores)))

    def _modes(self, total: Modes) -> tuple[int, ...]:
        modes = [] if total is None else total if isinstance(total, list | tuple) else [total]
        listed = cast(Sequence[str | int], modes)
        return tuple({response_mode(self.ensemble.models[0], mode, "total") for mode in listed})

    def _live(self, origins: Sequence[Origin], ended_after: int | None) -> np.ndarray:
        if ended_after is None:
            return self.ensemble.sample.exists
        last = origins[0].past.values[-integer(ended_after, "ended_after") :]
        return self.ensemble.sample.exists & ~np.isnan(last).all(axis=0)
