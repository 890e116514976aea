"""What a model needs to predict new rows: their regressors and, for a forecast, its past."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from cpjax.checks import check_size, integer
from cpjax.labelled import times
from cpjax.labelled.inputs import read_like
from cpjax.labelled.labels import Axis
from cpjax.models import guards, unreleased
from cpjax.models.diagnostics import warn_if_extrapolating
from cpjax.models.forms import Data, LikeY
from cpjax.models.memory import remembered
from cpjax.models.model import Model
from cpjax.models.past import Past, in_units
from cpjax.models.reading import series_name
from cpjax.models.sample import Sample
from cpjax.models.series import Series, span


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The end of a series, from which an autoregression looks ahead.

    Attributes:
        model: The autoregression.
        past: The series.
        columns: The regressors of the coming rows, `(steps, k)`.
        time: The times of those rows.
        guarded: Whether `centre` limits what a series far outside its range does to the others.
    """

    model: Model
    past: Past
    columns: np.ndarray
    time: Axis
    guarded: bool = False

    @property
    def recent(self) -> np.ndarray:
        """The last `lags` rows in model units, with their gaps filled."""
        return self.past.filled[-self.model.sample.lags :]

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """The forecast in model units."""
        if self.guarded:
            return guards.guarded_path(self.model, self.recent, self.columns)
        return self.model.path(self.recent, self.columns)

    def levels(self, path: np.ndarray) -> np.ndarray:
        """Paths `(steps, ..., p...)` from model units to levels, or to their logs. It is affine."""
        sample, anchors = self.model.sample, self.past.anchors
        path, anchor = sample.y.scaling.undo(path), anchors[len(anchors) - sample.transform.lost :]
        anchor = np.expand_dims(anchor, tuple(range(1, 1 + path.ndim - anchor.ndim)))
        anchor = np.broadcast_to(anchor, (len(anchor), *path.shape[1:]))
        return sample.transform.continued(anchor, path)

    def in_units(self, levels: np.ndarray) -> np.ndarray:
        """A result of `levels` in the units of `Y`, with NaN for a series that never exists."""
        return in_units(self.model.sample, levels)

    def wrap(self, levels: np.ndarray) -> LikeY:
        """`in_units`, in the form of `Y`."""
        return self.model.sample.y.labels.wrap(self.in_units(levels), self.time)

    def known(self, given: Data) -> np.ndarray:
        """The argument `given` on the scale of `levels`, `(steps, p...)`, and NaN where unknown."""
        sample, steps = self.model.sample, self.time.size
        data = Series(*read_like(given, sample.y.labels, "given", allow_missing=True))
        time, rows = data.labels.time, np.arange(len(data.values))
        if len(rows) > steps or not times.same_times(time, self.time[: len(rows)]):
            found = _rows_at(self.time, time, sample)
            if found is None or found.min() < 0:
                raise ValueError(
                    f"given has other times ({span(time)}) than the forecast ({span(self.time)}): "
                    "pass rows for some of the forecast's periods, or raise steps."
                )
            rows = found
        known = np.full((steps, *sample.response_shape), np.nan)
        values = sample.transform.curved(Series(data.values, sample.y.labels.at(time)), "given")
        known[rows] = values.reshape(-1, *sample.response_shape)
        return np.where(sample.exists, known, np.nan)


def forecast_origin(
    model: Model,
    steps: int,
    history: Data | None = None,
    exog: Data | None = None,
    *,
    guarded: bool = False,
) -> Origin:
    """The origin at the end of `history`, or of the training data, with or without `guards`."""
    sample, steps = model.sample, integer(steps, "steps")
    check_size(steps=steps, series=sample.exists.size)
    given = sample.read_history(history)
    given = guards.positive(sample, given) if guarded else given
    series = sample.y if history is None else sample.transform.apply(given, "history")
    time = times.future(given.labels.time, steps, like=sample.given.labels.time)
    ahead = _read_exog(sample, exog, f"the {steps} periods to forecast")
    periods = np.arange(len(series.values))
    if sample.calendar:
        periods = sample.place(series, sample.y, "history")
    future = _exog_at(ahead, time, sample, after=len(given.values))
    columns = sample.columns_at(sample.periods_after(periods[-1], steps), future)
    warn_if_extrapolating(sample, columns, time)
    if history is None:
        past = remembered(model, "past", None, lambda: Past.of_training(model))
    else:
        past = Past.of(sample, given, *_filled(model, series, periods, ahead, steps))
    origin = Origin(
        model, guards.anchored(sample, past) if guarded else past, columns, time, guarded
    )
    _require_levels(origin, given)
    if history is not None and not guarded:
        guards.warn_if_far_out(model, origin.recent)
    return origin


def predict(model: Model, X: Data, exog: Data | None) -> LikeY:
    """The model's prediction for each row of a user's `X`, in the form of `Y`."""
    sample = model.sample
    if sample.lags and sample.calendar:
        raise ValueError(
            "The rows of X do not say which period they predict, and this autoregression has a "
            "season or a trend: use forecast(history=...), or fitted_values."
        )
    new = sample.read_predictors(X)
    rows, time = sample.predictors(new if sample.lags else unreleased.filled(sample.x, new))
    periods = sample.place(new, sample.x, "X") if sample.calendar else np.arange(time.size)
    # An autoregression's X may bear the times of the lags, which would pick the wrong exog.
    wanted = Axis(time.size) if sample.lags else time
    beside = _exog_at(_read_exog(sample, exog, "the rows of X"), wanted, sample)
    columns = sample.columns_at(periods, beside)
    warn_if_extrapolating(sample, columns, time)
    return sample.responses(model.predict(rows, columns), time)


def _read_exog(sample: Sample, exog: Data | None, rows: str) -> Series | None:
    if sample.exog is None:
        if exog is not None:
            raise ValueError("exog is given, but the model was fitted without it: leave it out.")
        return None
    if exog is None:
        raise ValueError(f"The model has exogenous series: pass their values in {rows} as exog.")
    return Series(*read_like(exog, sample.exog.labels, "exog", allow_missing=True))


def _exog_at(exog: Series | None, time: Axis, sample: Sample, after: int = 0) -> np.ndarray | None:
    """The rows of `exog` at `time`. Undated ones may begin with `after` earlier rows."""
    if exog is None or sample.exog is None:
        return None
    given = exog.labels.time
    rows = _rows_at(given, time, sample)
    if rows is None and given.size in (time.size, after + time.size):
        is_same = times.same_times(given[-time.size :], time)
        rows = np.arange(given.size)[-time.size :] if is_same else None
    if rows is None or rows.min() < 0:
        raise ValueError(
            f"exog has {_extent(given)}, but {_extent(time)} are to be predicted: pass a row of "
            "exog for each of them."
        )
    values = exog.values[rows]
    if (gaps := np.isnan(values) & sample.exog.exists).any():
        first = np.argwhere(gaps)[0].tolist()
        place = sample.exog.labels.at(given).place([int(rows[first[0]]), *first[1:]])
        raise ValueError(f"exog{place} is nan: pass a value, or an assumption, for every entry.")
    return values


def _rows_at(table: Axis, wanted: Axis, sample: Sample) -> np.ndarray | None:
    """The row of `table` at each `wanted` time, or -1; None unless both have times to compare."""
    if "step" in (table.name, wanted.name):
        return None
    have, need = (times.positions(axis[:], sample.y.labels.time) for axis in (table, wanted))
    if have is None or need is None:
        return None
    rows = {period: row for row, period in enumerate(have.tolist())}
    if len(rows) < len(have):
        return None
    return np.array([rows.get(period, -1) for period in need.tolist()])


def _filled(
    model: Model, past: Series, periods: np.ndarray, exog: Series | None, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """A history in model units with its gaps filled, and its regressors."""
    sample = model.sample
    Y = sample.y.scaling.apply(past.values).reshape(-1, *sample.response_shape)
    shared = min(len(Y), len(sample.y.values))
    continues = np.array_equal(past.values[:shared], sample.y.values[:shared], equal_nan=True)
    if continues and sample.has_gaps:
        Y = np.concatenate([model.filled[:shared], Y[shared:]])
    if sample.exog is None or exog is None:
        columns = sample.columns_at(periods, None)
        return model.fill(Y, columns), columns
    # A gap's forecast needs exog too. What neither the fit nor the caller has counts as its mean.
    beside = np.full((len(Y), *sample.exog.labels.shape), np.nan)
    if continues:
        beside[:shared] = sample.exog.values[:shared]
    for source in (sample.exog, exog):
        if (rows := _rows_at(source.labels.time, past.labels.time, sample)) is not None:
            beside[rows >= 0] = source.values[rows[rows >= 0]]
        elif source is exog and len(exog.values) == len(Y) + sample.transform.lost + steps:
            beside = exog.values[sample.transform.lost : -steps]
    columns = sample.columns_at(periods, beside)
    return model.fill(Y, columns), columns


def _require_levels(origin: Origin, given: Series) -> None:
    sample, anchors = origin.model.sample, origin.past.anchors
    unknown = np.isnan(anchors[len(anchors) - sample.transform.lost :]).any(axis=0) & sample.exists
    if unknown.any():
        raise ValueError(
            f"The series {series_name(given, unknown)} has too few values to go from differences "
            "back to levels: pass a longer history."
        )


def _extent(time: Axis) -> str:
    return f"{time.size} rows" + ("" if time.index is None else f" ({span(time)})")
