"""The weighted mean of some autoregressions of one series, in the units of that series."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from cpjax.inference.dynamics import pieces
from cpjax.labelled.labels import Axis, data_array
from cpjax.labelled.lazy import xr
from cpjax.labelled.scaling import Scaling
from cpjax.models import guards
from cpjax.models.arrays import flatten, ratio
from cpjax.models.forms import Data
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.origin import Origin, forecast_origin
from cpjax.models.past import Past
from cpjax.models.sample import Sample

# The last rows of errors that give the shocks' correlations, and the mixtures of them that give
# the growth of the errors with the horizon. For separate series one mixture would be exact.
_SHOCK_ROWS, _PROBES = 256, 64
# An error of more than this many times the typical one tells no more about correlations.
_LARGEST_SHOCK = 5.0


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Autoregressions of the same data. A single fit is an ensemble of one.

    Attributes:
        models: The members.
        weights: Their shares.
        guarded: Whether its forecasts use `models.guards`.
        fitted_rows: How many of the first rows the members were fitted to, if not to all.
    """

    models: tuple[Model, ...]
    weights: np.ndarray
    guarded: bool = False
    fitted_rows: int | None = None

    @property
    def sample(self) -> Sample:
        """The first member's, for what all have in common."""
        return self.models[0].sample

    @property
    def first_row(self) -> int:
        """The first row that every member can forecast."""
        return max(model.sample.first_row for model in self.models)

    def mean(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """The weighted mean of one array for each member."""
        return functools.reduce(np.add, map(np.multiply, parts, self.weights))

    def origins(self, steps: int, history: Data | None, exog: Data | None) -> list[Origin]:
        """Each member's origin. `exog` goes to those that have any."""
        return [
            forecast_origin(m, steps, history, exog_for(m, self.models, exog), guarded=self.guarded)
            for m in self.models
        ]

    def forecast(self, origins: Sequence[Origin]) -> np.ndarray:
        """The next rows, `(steps, p...)`."""
        paths = [origin.in_units(origin.levels(origin.centre)) for origin in origins]
        return self.combined(paths, self.history([origin.past for origin in origins]))

    def combined(self, paths: Sequence[np.ndarray], history: np.ndarray) -> np.ndarray:
        """The mean of the members' forecasts after `history`, within any guards."""
        if not self.guarded:
            return self.mean(paths)
        pairs = zip(self.models, paths, strict=True)
        mean = self.mean(guards.capped(model.sample, history, path) for model, path in pairs)
        return np.maximum(mean, guards.floor(self.sample, history))

    def history(self, pasts: Sequence[Past]) -> np.ndarray:
        """The values of the members' pasts. One that takes logs may have changed its zeros."""
        pairs = zip(self.models, pasts, strict=True)
        return min(pairs, key=lambda pair: pair[0].sample.transform.log)[1].values

    def fitted(self, pasts: Sequence[Past], rows: int) -> np.ndarray:
        """The one-step forecasts of the last rows."""
        return self.mean(p.fitted(model, rows) for p, model in zip(pasts, self.models, strict=True))

    def errors(self, pasts: Sequence[Past], rows: int) -> np.ndarray:
        """The one-step errors of the last rows, and NaN where there is no value or no forecast."""
        values = self.history(pasts)[-rows:]
        errors = np.full(values.shape, np.nan)
        if (count := min(len(values), len(pasts[0].values) - self.first_row)) > 0:
            errors[-count:] = values[-count:] - self.fitted(pasts, count)
        return errors

    @functools.cached_property
    def pasts(self) -> list[Past]:
        """Each member's view of the training rows."""
        return [guards.anchored(model.sample, Past.of_training(model)) for model in self.models]

    @functools.cached_property
    def training_errors(self) -> np.ndarray:
        """`errors` at every training row."""
        return self.errors(self.pasts, len(self.pasts[0].values))

    @functools.cached_property
    def typical_error(self) -> np.ndarray:
        """Each series' mean absolute one-step error in the rows that were fitted.

        The errors count beside one more, of the usual share of the series' deviation. That matters
        where a few rows were fitted exactly.
        """
        errors = np.abs(self.training_errors[: self.fitted_rows])
        deviation = Scaling.learn(self.pasts[0].values[: self.fitted_rows]).scale
        total, count = np.nansum(errors, axis=0), np.sum(~np.isnan(errors), axis=0)
        shares = ratio(total, count * deviation)
        usual = np.median(shares[shares > 0]) if shares.any() else 0.0
        return (total + usual * deviation) / (count + 1)

    @functools.cached_property
    def shocks(self) -> np.ndarray:
        """Rows whose outer products sum to the correlations of the one-step errors."""
        errors = flatten(self.training_errors[self.first_row :][-_SHOCK_ROWS:])
        errors = np.clip(ratio(errors, self.typical_error.ravel()), -_LARGEST_SHOCK, _LARGEST_SHOCK)
        free = np.random.default_rng(0).standard_normal(errors.shape)
        rows = np.where(np.isnan(errors) | ~np.nan_to_num(errors).any(axis=0), free, errors)
        return _unit_columns(rows).reshape(-1, *self.sample.response_shape)

    def responses(self, shocks: np.ndarray) -> np.ndarray:
        """The forecast errors after shocks `(steps, n, p...)`, both in one-step deviations."""

        def of(model: Model) -> np.ndarray:
            size = remembered(model, "shock sizes", None, lambda: _residual_sizes(model))
            return model.sample.transform.accumulate(model.operator.spread(shocks * size)) / size

        return self.mean(map(of, self.models))

    def growth(self, steps: int) -> np.ndarray:
        """The variance of each step's error over that of the first, `(steps, p...)`."""

        def compute() -> np.ndarray:
            probes = flatten(self.shocks)
            if all(model.operator.is_separate for model in self.models):
                probes = np.ones_like(probes[:1])
            elif len(probes) > _PROBES:
                mixing = np.random.default_rng(0).standard_normal((_PROBES, len(probes)))
                probes = _unit_columns(mixing @ probes)
            squares = np.zeros((steps, *self.sample.response_shape))
            for piece in pieces(len(probes), (steps + self.first_row) * probes.shape[1]):
                shocks = np.zeros((steps, piece.stop - piece.start, *squares.shape[1:]))
                shocks[0] = probes[piece].reshape(shocks.shape[1:])
                squares += np.sum(self.responses(shocks) ** 2, axis=1)
            return np.cumsum(squares, axis=0)

        return remembered(self, "growth", steps, compute)


def exog_for(member: Model, members: Sequence[Model], exog: Data | None) -> Data | None:
    """`exog`, unless it is for other members only."""
    return exog if member.sample.exog or not any(model.sample.exog for model in members) else None


def labelled(
    sample: Sample, values: np.ndarray, *leading: Axis, summed: Sequence[int] = ()
) -> xr.DataArray:
    """`values` over the `leading` axes and then the modes of `Y`, but for those `summed`."""
    modes = enumerate(sample.modes[: len(sample.y.labels.modes)])
    axes = [*leading, *(mode for place, mode in modes if place not in summed)]
    if len({axis.name for axis in axes}) < len(axes):
        raise ValueError(
            f"The result has the dimensions {[axis.name for axis in axes]}: rename the mode of Y "
            "whose name repeats."
        )
    return data_array(values.reshape([axis.size for axis in axes]), axes)


def named_time(origin: Origin) -> Axis:
    """The times after `origin`, under a name."""
    return origin.time.renamed(origin.time.name or origin.model.sample.y.labels.time.name or "time")


def _residual_sizes(model: Model) -> np.ndarray:
    """Each series' mean absolute residual in model units, or the others' if it has none."""
    sizes = ratio(np.abs(model.residuals()).sum(axis=0), model.sample.observed.sum(axis=0))
    return np.where(sizes > 1e-8 * sizes.max(), sizes, sizes.mean() or 1.0)


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=0)
