"""The text of `Fit.summary`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np

from cpjax.core import Status
from cpjax.labelled.labels import Axis
from cpjax.models.model import Model

_WIDTH = 88


class Report(str):
    """Text that a prompt or a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def summarize(model: Model, weight_errors: np.ndarray | None = None) -> str:
    """The facts, one line per component, and any warnings."""
    title = "CP tensor autoregression" if model.sample.lags else "CP tensor regression"
    lines = [title, "=" * len(title), *_table(_facts(model), "<<"), ""]
    lines += _components(model, weight_errors)
    for problem in model.problems:
        lines += ["", *textwrap.wrap(f"Warning: {problem.message}", _WIDTH)]
    return Report("\n".join(lines))


def _facts(model: Model) -> list[tuple[str, str]]:
    sample, options = model.sample, model.options
    order, time = len(sample.response_shape), sample.time
    span = "" if time.index is None else ", {} to {}".format(*time.index[[0, -1]].astype(str))
    Y = sample.design()[1]
    total = np.sum((Y - Y.mean(axis=0)) ** 2 if options.intercept else Y**2)
    explained = f"{1 - np.sum(model.residuals() ** 2) / total:.4f}" if total > 0 else "undefined"
    ending = "converged" if model.status == Status.CONVERGED else "not converged"
    sweeps = len(model.loss_history) - 1
    facts = [
        ("Response", _shape(sample.modes[:order])),
        ("Predictor", _shape(sample.modes[order:])),
        ("Observations", f"{time.size}{span}"),
        ("Rank", str(model.coef.rank)),
        ("Sparsity", str(options.sparsity or "dense")),
        ("Ridge", f"{options.ridge:g}"),
        ("Intercept", "yes" if options.intercept else "no"),
        ("Standardised", "yes" if sample.standardized else "no"),
        ("Free parameters", str(model.parameter_count)),
        ("Loss", f"{model.loss:.6g}, {ending} after {sweeps} sweeps in {options.dtype}"),
        ("R-squared", explained),
    ]
    if sample.lags:
        radius = model.operator.spectral_radius
        facts += [("Lags", str(sample.lags)), ("Spectral radius", f"{radius:.4f}")]
    return facts


def _components(model: Model, weight_errors: np.ndarray | None) -> list[str]:
    columns = [
        ["Component", *map(str, range(model.coef.rank))],
        ["Weight", *(f"{weight:.5g}" for weight in model.coef.weights)],
    ]
    if weight_errors is not None:
        columns.append(["Std. error", *(f"{error:.3g}" for error in weight_errors)])
    peaks = [
        [str(i if axis.index is None else axis.index[i]) for i in np.abs(factor).argmax(axis=0)]
        for axis, factor in zip(model.sample.axes, model.coef.factors, strict=True)
    ]
    columns.append(["Largest loading in each mode", *map(", ".join, zip(*peaks, strict=True))])
    return _table(list(zip(*columns, strict=True)), ">" * (len(columns) - 1) + "<")


def _shape(modes: Sequence[Axis]) -> str:
    return " x ".join(f"{mode.name} ({mode.size})" for mode in modes) or "scalar"


def _table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{{:{side}{width}}}" for side, width in zip(alignment, widths, strict=True)]
    return ["  ".join(formats).format(*row).rstrip() for row in rows]
