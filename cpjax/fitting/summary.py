"""A fit's summary, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core import Status
from cpjax.fitting.advice import advice
from cpjax.inference import likelihood
from cpjax.inference.errors import weight_errors
from cpjax.labelled.labels import Axis
from cpjax.models.diagnostics import listed_rows
from cpjax.models.model import Model
from cpjax.models.sample import Sample
from cpjax.models.series import span

_WIDTH = 88
Facts = list[tuple[str, str]]


class Report(str):
    """Text that a prompt or a notebook shows as it is, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


class Summary(NamedTuple):
    """What is said of a model, before it is laid out.

    Attributes:
        title: The kind of model.
        facts: Names and values.
        table: A heading and then one row per component or member; or nothing.
        notes: Warnings and advice, a paragraph each.
    """

    title: str
    facts: Facts
    table: Sequence[Sequence[str]]
    notes: list[str]

    def text(self) -> Report:
        """Plain text."""
        indent = 2 + max(len(name) for name, _ in self.facts)
        blocks = [[self.title, "=" * len(self.title)]]
        for name, value in self.facts:
            blocks[0] += textwrap.wrap(
                value, _WIDTH, initial_indent=name.ljust(indent), subsequent_indent=" " * indent
            )
        if self.table:
            blocks.append(_aligned(self.table, ">" * (len(self.table[0]) - 1) + "<"))
        blocks += [textwrap.wrap(note, _WIDTH) for note in self.notes]
        return Report("\n\n".join("\n".join(lines) for lines in blocks))

    def html(self) -> str:
        """A fragment for a notebook, which takes its style from the page."""
        facts = "".join(f"<tr>{_cells('th', [k])}{_cells('td', [v])}</tr>" for k, v in self.facts)
        parts = [f"<p><b>{_escape(self.title)}</b></p><table>{facts}</table>"]
        if self.table:
            rows = [_cells("td" if place else "th", row) for place, row in enumerate(self.table)]
            parts.append(f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>")
        parts += [f"<p>{_escape(note)}</p>" for note in self.notes]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summarize(model: Model, *, thorough: bool = True) -> Summary:
    """The summary. Only a thorough one has what takes time: standard errors and advice."""
    sample = model.sample
    errors, note = weight_errors(model) if thorough and model.options.rank else (None, "")
    notes = [f"Warning: {problem.message}" for problem in model.problems]
    notes += [*(advice(model) if thorough else []), *([note] if note else [])]
    return Summary(
        "CP tensor autoregression" if sample.lags else "CP tensor regression",
        [*data_facts(sample), *_settings(model), *_outcome(model)],
        _components(model, errors) if model.options.rank else [],
        notes,
    )


def data_facts(sample: Sample) -> Facts:
    """The shapes, the times, and what was missing."""
    order, time = len(sample.response_shape), sample.time
    facts = [
        ("Response", _shape(sample.modes[:order])),
        ("Predictor", _shape(sample.modes[order:])),
        ("Observations", f"{time.size}" + ("" if time.index is None else f", {span(time)}")),
    ]
    if sample.transform:
        facts.append(("Transform", f"{sample.transform}; forecasts are in levels"))
    sources = {"Y": sample.given, "X": None if sample.lags else sample.x, "exog": sample.exog}
    for name, series in sources.items():
        if series is not None and series.has_gaps:
            gaps = np.isnan(series.values).reshape(len(series.values), -1)[:, series.exists.ravel()]
            parts = [f"{gaps.sum():,} of {gaps.size:,} values ({gaps.mean():.1%})"]
            parts += _counted(gaps.all(axis=1), "whole rows")
            parts += _counted(~series.exists, "series that never exist")
            facts.append((f"Missing in {name}", "; ".join(parts)))
    if constant := int(np.sum(sample.exists & ~sample.varies)):
        facts.append(("Constant series", f"{constant}, predicted as such"))
    return facts


def term_names(model: Model) -> list[str]:
    """The model's terms in words."""
    sample, options, terms = model.sample, model.options, model.terms
    names = ["CP"] if options.rank else []
    if options.rank and options.cp_lags is not None:
        names = [f"CP at lags {list(options.cp_lags)}"]
    if options.own_lags:
        names.append(f"own lags {list(options.own_lags)} (ridge {options.own_ridge:g})")
    if options.mode_lags:
        lags = list(sample.lag_list[: options.mode_lags])
        names.append(f"mode terms at lags {lags} (ridge {options.mode_ridge:g})")
    if terms.direct is not None:
        names.append(f"direct ({terms.direct.parameters()} entries, penalty {options.direct:g})")
    names += [f"season {s.period:g} (harmonics: {s.harmonics})" for s in sample.calendar.seasons]
    names += ["trend"] * bool(sample.calendar.trend)
    return names + ([f"exog ({sample.exog.values[0].size} series)"] if sample.exog else [])


def _settings(model: Model) -> Facts:
    sample, options = model.sample, model.options
    names = term_names(model)
    facts = [] if names == ["CP"] else [("Terms", ", ".join(names) or "none")]
    facts += [
        ("Rank", str(options.rank)),
        ("Sparsity", str(options.sparsity or "dense")),
        ("Ridge", f"{options.ridge:g}"),
        ("Intercept", "yes" if options.intercept else "no"),
        ("Standardised", "yes" if sample.standardized else "no"),
    ]
    if options.noise != "scalar":
        facts.append(("Noise", f"{options.noise}, by maximum likelihood"))
    if sample.weights is not None:
        facts.append(("Row weights", f"{sample.weights.min():g} to {sample.weights.max():g}"))
    if model.wild is not None:
        rows = listed_rows(model.wild, sample.time, sample.first_row)
        facts.append(("Wild rows", f"{model.wild.sum()} downweighted ({rows})" if rows else "none"))
    return facts


def _outcome(model: Model) -> Facts:
    sample, options, sweeps = model.sample, model.options, len(model.loss_history) - 1
    ending = "converged" if model.status == Status.CONVERGED else "not converged"
    ending = f", {ending} after {sweeps} sweeps in {options.dtype}" if sweeps else ""
    facts = [
        ("Free parameters", str(model.parameter_count)),
        ("Loss", f"{model.loss:.6g}{ending}"),
        ("R-squared", _explained(model)),
        *_criteria(model),
    ]
    if sample.lags:
        lags = list(sample.lag_list) if sample.skipped else sample.lags
        facts += [("Lags", str(lags)), ("Spectral radius", f"{model.operator.spectral_radius:.4f}")]
    return facts


def _criteria(model: Model) -> Facts:
    try:
        found = likelihood(model)
    except ValueError:
        return [("Log-likelihood", "undefined")]
    criteria = f"{found.aic:.1f}, {found.bic:.1f}"
    return [("Log-likelihood", f"{found.value:.1f}"), ("AIC, BIC", criteria)]


def _explained(model: Model) -> str:
    """The share of the observed variation that the model explains, under any row weights."""
    sample, rows = model.sample, model.sample.time.size
    weights = np.ones(rows) if model.row_weights is None else model.row_weights
    Y, seen = sample.series()[sample.lags :].reshape(rows, -1), sample.observed.reshape(rows, -1)
    seen = seen & np.ravel(sample.varies)
    if model.options.intercept:
        Y = Y - weights @ np.where(seen, Y, 0) / np.maximum(weights @ seen, np.finfo(float).tiny)
    total = weights @ np.sum(Y**2, axis=1, where=seen)
    left = weights @ np.sum(model.residuals().reshape(rows, -1) ** 2, axis=1)
    return f"{1 - left / total:.4f}" if total > 0 else "undefined"


def _components(model: Model, errors: np.ndarray | None) -> list[tuple[str, ...]]:
    columns = [
        ["Component", *map(str, range(model.coef.rank))],
        ["Weight", *(f"{weight:.5g}" for weight in model.coef.weights)],
    ]
    if errors is not None:
        columns.append(["Std. error", *(f"{error:.3g}" for error in errors)])
    peaks = [
        [str(i if axis.index is None else axis.index[i]) for i in np.abs(factor).argmax(axis=0)]
        for axis, factor in zip(model.sample.axes, model.coef.factors, strict=True)
    ]
    columns.append(["Largest loading in each mode", *map(", ".join, zip(*peaks, strict=True))])
    return list(zip(*columns, strict=True))


def _counted(chosen: np.ndarray, what: str) -> list[str]:
    return [f"{what}: {chosen.sum():,}"] if chosen.any() else []


def _shape(modes: Sequence[Axis]) -> str:
    return " x ".join(f"{mode.name} ({mode.size})" for mode in modes) or "scalar"


def _aligned(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{{:{side}{width}}}" for side, width in zip(alignment, widths, strict=True)]
    return ["  ".join(formats).format(*row).rstrip() for row in rows]


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "".join(f'<{tag} style="text-align: left">{_escape(text)}</{tag}>' for text in texts)


def _escape(text: str) -> str:
    # A notebook would set what lies between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")
