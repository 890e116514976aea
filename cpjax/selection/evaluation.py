"""The forecasts of a backtest, and their scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cpjax.checks import choice, flag, integer
from cpjax.labelled.groups import Groups, coordinates, grouping, labels_of
from cpjax.labelled.labels import Labels
from cpjax.labelled.scaling import Scaling
from cpjax.labelled.times import same_times
from cpjax.models.arrays import flatten
from cpjax.models.forms import LikeY
from cpjax.selection.comparison import DieboldMariano, diebold_mariano

_OWN_COLUMNS = ("cutoff", "step", "time", "actual", "forecast", "error")


class Evaluation:
    """Out-of-sample predictions and their errors, as `evaluate` and `evaluate_tar` return them.

    A cutoff is the last period that a forecast has seen. There is one for each test row, and from
    each there are forecasts for the steps 1 to `steps`. The attributes and `by_group` describe the
    last step, and `scores` and `table` all of them.

    Attributes:
        predictions: One row per test period, in the form of `Y`.
        errors: `Y` less the predictions.
        error: The mean over test periods of the Euclidean norm of the error.
    """

    def __init__(
        self,
        actual: np.ndarray,
        predicted: np.ndarray,
        labels: Labels,
        quantiles: Mapping[float, np.ndarray] | None = None,
    ) -> None:
        """From all rows of `Y`, and predictions and quantiles of shape `(cutoffs, steps, p...)`."""
        self._labels, self._quantiles = labels, dict(sorted((quantiles or {}).items()))
        self._predicted = predicted.reshape(len(predicted), -1, *labels.shape)
        count, self._steps = self._predicted.shape[:2]
        first = len(actual) - count - self._steps + 1
        self._rows = first + np.add.outer(np.arange(count), np.arange(self._steps))
        self._actual, self._earlier = actual[self._rows], actual[:first]
        last, test = self._predicted[:, -1], labels.time[-count:]
        self._squares = (actual[-count:] - last) ** 2
        self.predictions: LikeY = labels.wrap(last.copy(), test)
        self.errors: LikeY = labels.wrap(actual[-count:] - last, test)
        self.error: float = _mean_norm(self._squares)

    def by_group(self, groups: Groups, *, mode: str | int | None = None) -> pd.Series:
        """`error` over each group's series alone.

        Args:
            groups: The name of a mode of `Y`, whose labels are then the groups; or the name of a
                coordinate along a mode; or each label's group, as a dict or a Series by label, or
                as a sequence in the mode's order.
            mode: The mode that a dict, Series or sequence groups, by name or by position from 0.
                It is needed only if `Y` has several.

        Returns:
            The errors by group, in order of first appearance.
        """
        position, codes, names = grouping(self._labels.modes, groups, mode, "Y")
        errors = [
            _mean_norm(self._squares.compress(codes == code, axis=1 + position))
            for code in range(len(names))
        ]
        return pd.Series(errors, names)

    def table(self) -> pd.DataFrame:
        """One row for each cutoff, step and series.

        The columns are `cutoff`, `step` and `time`; the labels of each mode of `Y`; `actual`,
        `forecast` and `error`; and each quantile, such as `q0.1`. Undated times are row numbers.
        """
        values = {"actual": self._actual, "forecast": self._predicted}
        values["error"] = self._actual - self._predicted
        values |= {f"q{level:.10g}": each for level, each in self._quantiles.items()}
        return pd.DataFrame(self._keys() | {name: each.ravel() for name, each in values.items()})

    def scores(
        self, by: str | Sequence[str] | None = "step", *, standardize: bool = False
    ) -> pd.DataFrame:
        """Mean scores, without the cells whose value or forecast is missing.

        Args:
            by: The columns of `table` to group by, such as `["step", "region"]`. `None` pools all.
            standardize: Whether to measure each series in its standard deviation up to the first
                cutoff, so that large series do not decide. One that had not varied is left out.

        Returns:
            The `count` of scored cells, their `mae` and their `rmse`. With `levels`, also the
            `pinball` loss, averaged over the levels, and for each pair of levels such as 0.1 and
            0.9 the share of values between them, `coverage_80`.
        """
        keys = self._keys()
        names = [] if by is None else np.atleast_1d(by).tolist()
        if any(not isinstance(name, str) or name not in keys for name in names):
            raise ValueError(f"by is {by!r}: pass some of {list(keys)}, or None.")
        units = self._units(standardize)
        losses = {"mae": self._loss("absolute", units), "rmse": self._loss("squared", units)}
        if self._quantiles:
            losses["pinball"] = self._loss("pinball", units)
            losses |= self._coverages(~np.isnan(losses["pinball"] + losses["mae"]))
        cells = pd.DataFrame({name: each.ravel() for name, each in losses.items()})
        labels = [keys[name].rename(name) for name in names] or np.full(len(cells), "all")
        grouped = cells.groupby(labels, sort=False, dropna=False, observed=True)
        means = grouped.mean()
        means.insert(0, "count", grouped["mae"].count())
        return means.assign(rmse=np.sqrt(means["rmse"]))

    def diebold_mariano(
        self,
        other: Evaluation,
        *,
        loss: str = "squared",
        step: int | None = None,
        standardize: bool = False,
    ) -> DieboldMariano:
        """Test that two results on the same test rows have the same expected loss.

        Each period's loss is the mean over the series that both results score, so the series may
        be correlated. The test compares forecasts, with the errors of their estimates: it is not
        a test of a restriction between nested models.

        Args:
            other: A result for the same `Y`, `test_rows` and `steps`.
            loss: `"squared"`, `"absolute"` or `"pinball"`.
            step: The horizon to compare. By default, the last.
            standardize: As in `scores`.

        Returns:
            `.statistic`, which is below 0 if this result is the better, and `.pvalue`.
        """
        self._check_comparable(other, choice(loss, "loss", ("squared", "absolute", "pinball")))
        step = self._steps if step is None else integer(step, "step")
        if step > self._steps:
            raise ValueError(f"step is {step}: pass one from 1 to the results' {self._steps}.")
        units = self._units(standardize)
        gaps = (self._loss(loss, units) - other._loss(loss, units))[:, step - 1]
        return diebold_mariano(np.ma.masked_invalid(flatten(gaps)).mean(1).filled(np.nan), step)

    def __repr__(self) -> str:
        steps = f", steps={self._steps}" if self._steps > 1 else ""
        return f"Evaluation(test_rows={len(self._squares)}{steps}, error={self.error:.6g})"

    def _keys(self) -> dict[str, pd.Index]:
        """What names each cell, in the order of `ravel`."""
        cutoff, step, *cell = np.indices(self._actual.shape).reshape(self._actual.ndim, -1)
        times, rows = labels_of(self._labels.time), self._rows[cutoff, step]
        keys = {"cutoff": times[rows - step - 1], "step": pd.Index(step + 1), "time": times[rows]}
        modes = self._labels.modes
        defaults = ["series"] if len(modes) == 1 else [f"mode_{i}" for i in range(len(modes))]
        named = [
            mode.renamed(mode.name or name) for mode, name in zip(modes, defaults, strict=True)
        ]
        for name, (position, labels) in coordinates(named).items():
            keys[f"{name}_label" if name in _OWN_COLUMNS else name] = labels[cell[position]]
        return {name: labels.to_flat_index() for name, labels in keys.items()}

    def _units(self, standardize: bool) -> np.ndarray | float:
        if not flag(standardize, "standardize"):
            return 1.0
        scale = Scaling.learn(self._earlier).scale
        return np.where(scale > 0, scale, np.nan)

    def _loss(self, kind: str, units: np.ndarray | float) -> np.ndarray:
        if kind != "pinball":
            return np.abs((self._actual - self._predicted) / units) ** (1 + (kind == "squared"))
        misses = {level: (self._actual - each) / units for level, each in self._quantiles.items()}
        return np.mean([miss * (level - (miss < 0)) for level, miss in misses.items()], axis=0)

    def _coverages(self, scored: np.ndarray) -> dict[str, np.ndarray]:
        limits = {round(level, 10): each for level, each in self._quantiles.items()}
        return {
            f"coverage_{100 * (1 - 2 * level):.6g}": np.where(
                scored, (lower <= self._actual) & (self._actual <= limits[mirror]), np.nan
            )
            for level, lower in limits.items()
            if level < 0.5 and (mirror := round(1 - level, 10)) in limits
        }

    def _check_comparable(self, other: Evaluation, loss: str) -> None:
        if not isinstance(other, Evaluation):
            raise ValueError(
                f"other is a {type(other).__name__}: pass a result of evaluate or evaluate_tar."
            )
        if self._rows.shape != other._rows.shape:
            raise ValueError(
                f"(test_rows, steps) is {self._rows.shape} here and {other._rows.shape} in other: "
                "evaluate both with the same."
            )
        tested = (each._labels.time[-len(self._rows) :] for each in (self, other))
        if not (
            np.array_equal(self._actual, other._actual, equal_nan=True) and same_times(*tested)
        ):
            raise ValueError(
                "other was scored on other values or times: evaluate both on the same Y, with its "
                "series in the same order."
            )
        levels = list(self._quantiles), list(other._quantiles)
        if loss == "pinball" and not (levels[0] and levels[0] == levels[1]):
            raise ValueError(
                f"The pinball loss needs the same quantiles in both results, which have "
                f"{levels[0]} and {levels[1]}: evaluate both with the same levels."
            )


def _mean_norm(squares: np.ndarray) -> float:
    rows = flatten(squares)
    norms = np.sqrt(np.nansum(rows[~np.isnan(rows).all(axis=1)], axis=1))
    return float(norms.mean()) if len(norms) else np.nan
