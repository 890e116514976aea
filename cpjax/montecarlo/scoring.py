"""`performance`: from a study's outputs to the measures that a paper reports."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from cpjax.checks import non_negative
from cpjax.montecarlo import measures as formulas
from cpjax.montecarlo.measures import MEASURES, PRECISION_GAIN, RATES, Draws
from cpjax.montecarlo.sources import Source, Sources, read_estimates, read_source
from cpjax.montecarlo.summary import Runs, as_dataset

_CURES = {"interval": "std_error or interval", "pvalue": "std_error, interval or pvalue"}


def performance(
    runs: Runs,
    estimate: Sources | None = None,
    *,
    truth: Sources | None = None,
    std_error: Sources | None = None,
    interval: tuple[Sources, Sources] | None = None,
    pvalue: Sources | None = None,
    level: float = 0.95,
    null: Source = 0.0,
    measures: str | Sequence[str] | None = None,
    versus: Hashable | Mapping[str, Hashable] = None,
    precision: float | Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Bias, RMSE, coverage and other measures of an estimator, each with its Monte Carlo error.

    The formulas are those of Morris, White and Crowther (2019). A measure leaves out the
    replications in which something that it needs is not finite.

    Args:
        runs: The result of `monte_carlo` or `study`, or one of its variables.
        estimate: The name of an output. Several methods lie along an axis of it, or are a list of
            outputs or a dict from labels to outputs, which makes an axis `method`. The next four
            arguments take such lists and dicts too, with None for a method that has none.
        truth: A number, an array shaped like the output, or the name of an output or a setting.
            For an output that is itself an error, such as a distance, pass 0.
        std_error: The output with the estimator's own standard error. It gives normal intervals.
        interval: The outputs with the lower and upper ends of other intervals.
        pvalue: The output with a test's p-value. By default a test rejects if `null` is outside
            the interval.
        level: That of the normal intervals. A p-value rejects at `1 - level` or less.
        null: The value under the null hypothesis.
        measures: Which to give, by default all that the arguments allow: `mean`, `bias`,
            `empirical_se`, `mse`, `rmse`, `model_se`, `model_se_error`, `coverage`,
            `debiased_coverage`, `width`, `rejection` and `precision_gain`.
        versus: The method, or the level of a setting, to compare the others with: its label, or
            `{dimension: label}`.
        precision: The Monte Carlo error that you want: one number, or a dict by measure.

    Returns:
        A table indexed by the settings, the output's axes and `measure`, with the columns `value`,
        `mcse` and `n`. `versus` adds the paired `difference` and `ratio`, each with its `_mcse`.
        `precision` adds the `replications` that it needs.
    """
    runs = as_dataset(runs)
    if not 0 < non_negative(level, "level") < 1:
        raise ValueError(f"level is {level}: pass a number between 0 and 1, such as 0.95.")
    if interval is not None and not (isinstance(interval, tuple | list) and len(interval) == 2):
        raise ValueError(f"interval is {interval!r}: pass a pair, such as ('lower', 'upper').")
    lower, upper = interval or (None, None)
    given = {"truth": truth, "std_error": std_error, "lower": lower, "upper": upper}
    given |= {"pvalue": pvalue, "null": null}
    estimates = read_estimates(runs, estimate)
    arrays = {
        name: read_source(runs, x, name, estimates) for name, x in given.items() if x is not None
    }
    cells, *parts = (
        x.transpose(..., "replication") for x in xr.broadcast(estimates, *arrays.values())
    )
    draws = _draws(cells.to_numpy(), dict(zip(arrays, map(np.asarray, parts), strict=True)), level)
    reference = None if versus is None else _reference(draws, cells, versus)
    names = _chosen(measures, set(arrays) | ({"versus"} if reference else set()))
    targets = _targets(precision, names)
    index = pd.MultiIndex.from_product(
        [*(cells[axis].to_numpy() for axis in cells.dims[:-1]), names],
        names=[*cells.dims[:-1], "measure"],
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = [_columns(name, draws, reference, targets) for name in names]
    table = pd.concat([pd.DataFrame({k: x.ravel() for k, x in row.items()}) for row in rows])
    table = table.sort_index(kind="stable")  # By cell, and then by measure.
    return table.set_axis(index if cells.ndim > 1 else index.get_level_values(0))


def required_replications(
    precision: float, *, rate: float | None = None, std: float | None = None
) -> int:
    """How many replications give a Monte Carlo error of `precision`, before any has been run.

    Args:
        precision: The Monte Carlo standard error that you want.
        rate: The coverage or rejection rate that you expect. 0.5 needs the most.
        std: In place of `rate`, the standard deviation of the estimate whose bias is measured.
    """
    if (rate is None) == (std is None):
        raise ValueError(
            "Pass either rate, for a coverage or a rejection rate, or std, for a bias."
        )
    if rate is not None and not 0 < non_negative(rate, "rate") < 1:
        raise ValueError(f"rate is {rate}: pass a number between 0 and 1, such as 0.95.")
    variance = non_negative(std, "std") ** 2 if rate is None else rate * (1 - rate)
    return int(_replications(np.asarray(variance), _positive(precision)))


def _draws(estimate: np.ndarray, given: dict[str, np.ndarray], level: float) -> Draws:
    def finite(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), values, np.nan)

    estimate, blank = finite(estimate), np.full(estimate.shape, np.nan)
    std_error, truth = (
        finite(given.get("std_error", blank)),
        finite(given.get("truth", np.zeros(1))),
    )
    if (std_error < 0).any():
        raise ValueError("std_error has negative values: pass the output with standard errors.")
    half = special.ndtri((1 + level) / 2) * std_error
    lower, upper = given.get("lower", estimate - half), given.get("upper", estimate + half)
    if (lower > upper).any():
        raise ValueError("interval has a lower end above its upper end: pass (lower, upper).")
    if "pvalue" in given:
        # Rounded, since 1 - 0.9 is below 0.1, which a permutation test's p-value can equal.
        known, rejected = given["pvalue"], np.round(given["pvalue"], 7) <= round(1 - level, 7)
    else:
        known, rejected = upper - lower, (given["null"] < lower) | (upper < given["null"])
    rejected = np.where(np.isnan(known), np.nan, rejected)
    return Draws(estimate, estimate - truth, std_error**2, lower - truth, upper - truth, rejected)


def _reference(
    draws: Draws, cells: xr.DataArray, versus: Hashable | Mapping[str, Hashable]
) -> Draws:
    labels = {str(axis): cells[axis].to_numpy().tolist() for axis in cells.dims[:-1]}
    asked = versus if isinstance(versus, Mapping) else dict.fromkeys(labels, versus)
    found = [axis for axis, label in asked.items() if label in labels.get(axis, [])]
    if len(found) != 1 or (asked is versus and len(asked) > 1):
        raise ValueError(f"versus is {versus!r}: pass one {{dimension: label}} from {labels}.")
    axis, place = cells.dims.index(found[0]), labels[found[0]].index(asked[found[0]])
    return Draws(*(np.broadcast_to(np.take(x, [place], axis), x.shape) for x in draws))


def _chosen(measures: str | Sequence[str] | None, given: set[str]) -> list[str]:
    if given & {"std_error", "lower"}:
        given = given | {"interval", "pvalue"}
    needs = {name: x.needs for name, x in MEASURES.items()} | {PRECISION_GAIN: {"versus"}}
    if measures is None:
        return [name for name in needs if needs[name] <= given]
    names = list(dict.fromkeys([measures] if isinstance(measures, str) else measures))
    if not names or not set(names) <= set(needs):
        raise ValueError(f"measures is {measures!r}: pass some of {list(needs)}.")
    for name in names:
        if lacking := [_CURES.get(need, need) for need in sorted(needs[name] - given)]:
            raise ValueError(f"The measure '{name}' needs more: pass {', and '.join(lacking)}.")
    return names


def _targets(precision: float | Mapping[str, float] | None, names: list[str]) -> dict[str, float]:
    if not isinstance(precision, Mapping):
        precision = {} if precision is None else dict.fromkeys(names, precision)
    if not set(precision) <= set(names):
        raise ValueError(f"precision names {list(precision)}: pass some of the measures {names}.")
    return {name: _positive(target) for name, target in precision.items()}


def _positive(precision: float) -> float:
    if non_negative(precision, "precision") == 0:
        raise ValueError("precision is 0: pass the Monte Carlo error that you want, above 0.")
    return float(precision)


def _columns(
    name: str, draws: Draws, reference: Draws | None, targets: dict[str, float]
) -> dict[str, np.ndarray]:
    if name == PRECISION_GAIN and reference is not None:
        found, paired = formulas.precision_gain(draws, reference), {}
    else:
        found = MEASURES[name].compute(draws)
        paired = {} if reference is None else formulas.compare(MEASURES[name], draws, reference)
    n = formulas.count(found.influence)
    columns = {"value": found.value, "mcse": found.mcse, "n": n, **paired}
    if name in targets:
        variance = n * found.mcse**2
        if name in RATES:  # A rate of 0 or 1 has an error of 0, which plans for no replications.
            variance = np.maximum(variance, n / (n + 1) ** 2)
        share = n / draws.estimate.shape[-1]
        columns["replications"] = _replications(variance / share, targets[name])
    return columns


def _replications(variance: np.ndarray, precision: float) -> np.ndarray:
    return np.maximum(np.ceil(np.round(variance / precision**2, 6)), 2)
