"""How a forecaster of a real panel is scored, and the baselines at their best settings."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

import cpjax
from cpjax import baselines
from cpjax.labelled.times import seasons
from experiments.applications.download import MissingData, study_folder

Forecaster = cpjax.Average | baselines.BaselineFit

# The rows of history before the longest lag, from which a model fills the gaps in its lags.
_RUN_UP = 30
# A series' errors are divided by its deviation, or by this share of the median one if that is more.
_LEAST_SCALE = 0.1
_MOST_OWN_LAGS = 13
# Up to this many series, the baselines that regress on all of them try up to four lags.
_FEW_SERIES = 200


def load(folder: Path, names: list[str] | None = None) -> dict[str, xr.DataArray]:
    """The NetCDF files of a folder, or of its subfolder `panels`, with time first."""
    folder = study_folder(folder, "panels")
    paths = [folder / f"{name}.nc" for name in names] if names else sorted(folder.glob("*.nc"))
    if missing := [path.name for path in paths if not path.exists()] or ["*.nc"] * (not paths):
        raise MissingData(
            f"{folder} has no {', '.join(missing)}: save each panel there as one DataArray with "
            "time first. docs/evidence-real-data.md says where ours come from."
        )
    return {path.stem: xr.load_dataarray(path).astype(float) for path in paths}


def training(Y: xr.DataArray) -> xr.DataArray:
    """All but the last fifth of the rows."""
    return Y[: len(Y) - len(Y) // 5]


def scales(known: xr.DataArray) -> np.ndarray:
    """The unit of each series' errors. It is NaN for one seen in under half the training rows."""
    deviation = np.ma.masked_invalid(known.values).std(axis=0)
    scale = np.ma.filled(np.maximum(deviation, _LEAST_SCALE * np.ma.median(deviation)), np.nan)
    return np.where(np.isfinite(known.values).mean(axis=0) >= 0.5, scale, np.nan)


def score(fit: Forecaster, Y: xr.DataArray) -> float:
    """The mean scaled squared error of one-step forecasts of the rows after `training(Y)`."""
    known = training(Y)
    span = _RUN_UP + max(member.sample.lags for member in getattr(fit, "fits", [fit]))
    rows = range(len(known), len(Y))
    forecasts = [
        np.asarray(fit.forecast(1, history=Y[max(row - span, 0) : row]))[0] for row in rows
    ]
    actual, scale = Y.values[len(known) :], scales(known)
    return float(np.mean(((actual - forecasts) / scale)[~np.isnan(actual + scale)] ** 2))


def tuned_baselines(Y: xr.DataArray) -> Iterator[tuple[str, baselines.BaselineFit]]:
    """Each baseline's fits to the training rows `Y`: one for each number of lags that it tries.

    All have the seasonal means, if any, with which the pooled autoregression validates best.
    """
    lags = min(_MOST_OWN_LAGS, max(len(Y) // 10, 1))
    periods = seasons(baselines.Mean().fit_tar(Y).sample.time)
    options = [None, *periods, *([periods] if len(periods) > 1 else [])]
    orders = sorted({min(order, lags) for order in (1, 2, 3, 4, 8, lags)})
    pooled = [_fit(baselines.PooledAR(order=orders), Y, season, lags) for season in options]
    best = int(np.argmin([fit.scores["error"].min() for fit in pooled]))
    season, chosen = options[best], pooled[best].scores.sort_values("error").iloc[0]
    yield "Seasonal naive", baselines.SeasonalNaive().fit_tar(Y)
    yield "Mean", _fit(baselines.Mean(), Y, season, 1)
    yield "AR", _fit(baselines.AR(order=orders), Y, season, lags)
    yield "Pooled AR", pooled[best]
    for name, kind in [("AR + ridge", baselines.RidgeAR), ("AR + factors", baselines.FactorAR)]:
        baseline = kind(shrinkage=chosen["shrinkage"])
        yield name, _fit(baseline, Y, season, max(int(chosen["order"]), 2))
    for count in (1, 2, 4) if Y[0].size <= _FEW_SERIES else (1,):
        for rival in (baselines.Ridge(), baselines.Kronecker(), baselines.Lasso()):
            yield type(rival).__name__, _fit(rival, Y, season, count)


def _fit(
    baseline: baselines.Baseline, Y: xr.DataArray, season: float | Sequence[float] | None, lags: int
) -> baselines.BaselineFit:
    prepared = dataclasses.replace(baseline, standardize=True, folds=1, season=season)
    return prepared.fit_tar(Y, lags=lags)
