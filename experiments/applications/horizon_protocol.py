"""How the quantiles of a forecaster are scored over a horizon, and the peers that it meets."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import xarray as xr

import cpjax
from cpjax.labelled.labels import Axis
from cpjax.labelled.times import seasons
from experiments.applications.panel_protocol import scales, training

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
HORIZONS = {
    "gvar": 4,
    "us_states": 12,
    "ff_size_bm": 3,
    "aus_retail": 12,
    "berlin_norovirus": 4,
    "pacific_sst": 6,
    "pbs_scripts": 12,
    "yield_curves": 21,
    "melbourne_pedestrians": 7,
}
_ORIGINS, _SERIES, _CONTEXT, _LONGEST_ETS_SEASON = 12, 32, 512, 24

# From a history, the flat positions of some series and a horizon, to `(levels, steps, series)`.
Forecaster = Callable[[xr.DataArray, np.ndarray, int], np.ndarray]


def cases(Y: xr.DataArray, steps: int) -> Iterator[tuple[int, np.ndarray]]:
    """Random rows after `training(Y)`, each with random series that were seen in the row before."""
    rng, known = np.random.default_rng(0), training(Y)
    rows = np.arange(len(known), len(Y) - steps + 1)
    usable = np.isfinite(scales(known)).ravel()
    for row in np.sort(rng.permutation(rows)[:_ORIGINS]):
        live = np.flatnonzero(usable & np.isfinite(Y.values[row - 1]).ravel())
        if len(live):
            yield int(row), np.sort(rng.permutation(live)[:_SERIES])


def score(forecaster: Forecaster, Y: xr.DataArray, steps: int) -> dict[str, float]:
    """The mean scaled pinball loss, and the share of values inside the 80% interval."""
    scale = scales(training(Y)).ravel()
    losses: list[float] = []
    inside: list[bool] = []
    for row, series in cases(Y, steps):
        actual = Y.values[row : row + steps].reshape(steps, -1)[:, series]
        errors = ((actual - forecaster(Y[:row], series, steps)) / scale[series])[
            :, ~np.isnan(actual)
        ]
        losses.extend(np.mean(errors * (LEVELS[:, None] - (errors < 0)), axis=0))
        inside.extend((errors[0] >= 0) & (errors[-1] <= 0))
    return {"pinball": float(np.mean(losses)), "coverage": float(np.mean(inside))}


def total_coverage(fit: cpjax.Average, Y: xr.DataArray, steps: int) -> float:
    """The share of totals over the last mode inside their 80% intervals, without ended series."""
    inside = []
    for row, _ in cases(Y, steps):
        lower, upper = fit.forecast_quantiles(
            steps, [0.1, 0.9], history=Y[:row], total=cast(str, Y.dims[-1]), ended_after=1
        ).values
        live = np.isfinite(Y.values[row - 1]) & np.isfinite(training(Y).values).any(axis=0)
        actual = np.where(live, Y.values[row : row + steps], 0).sum(axis=-1)
        inside.extend(((lower <= actual) & (actual <= upper))[np.isfinite(actual + lower)])
    return float(np.mean(inside))


def quantiles_of(fit: cpjax.Average) -> Forecaster:
    """An average as a forecaster."""

    def forecaster(history: xr.DataArray, series: np.ndarray, steps: int) -> np.ndarray:
        found = fit.forecast_quantiles(steps, LEVELS.tolist(), history=history).values
        return found.reshape(len(LEVELS), steps, -1)[..., series]

    return forecaster


def chronos(history: xr.DataArray, series: np.ndarray, steps: int) -> np.ndarray:
    """Chronos-2, given the last rows of these series together."""
    context = history.values.reshape(len(history), -1)[-_CONTEXT:, series].T.astype(np.float32)
    found, _ = _pretrained().predict_quantiles([context], steps, quantile_levels=LEVELS.tolist())
    return found[0].numpy().T


def auto_ets(history: xr.DataArray, series: np.ndarray, steps: int) -> np.ndarray:
    """statsforecast's AutoETS, fitted to the last rows of each series with its gaps bridged."""
    from statsforecast.models import AutoETS

    periods = seasons(Axis(len(history), None, history.indexes[history.dims[0]]))
    period = next((int(p) for p in periods if p == int(p) <= _LONGEST_ETS_SEASON), 1)
    found = []
    for values in history.values.reshape(len(history), -1)[-_CONTEXT:, series].T:
        seen = np.flatnonzero(~np.isnan(values))
        bridged = np.interp(np.arange(seen[0], len(values)), seen, values[seen])
        limits = AutoETS(period).forecast(bridged, steps, level=[40, 80])
        found.append([limits[name] for name in ("lo-80", "lo-40", "mean", "hi-40", "hi-80")])
    return np.moveaxis(np.array(found), 0, -1)


PEERS: dict[str, Forecaster] = {"Chronos-2": chronos, "AutoETS": auto_ets}
PACKAGES = {"Chronos-2": "chronos-forecasting", "AutoETS": "statsforecast"}


@functools.cache
def _pretrained() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
