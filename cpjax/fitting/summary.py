"""A fit's summary, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpjax.core import Status
from cpjax.core.terms.term import name_in_words
from cpjax.fitting.advice import advice
from cpjax.fitting.component_table import component_rows, copy_notes
from cpjax.inference import likelihood
from cpjax.inference.detection import doubts
from cpjax.inference.errors import weight_errors
from cpjax.labelled.labels import Axis
from cpjax.models.diagnostics import listed_rows
from cpjax.models.effects import named_constraints
from cpjax.models.model import Model
from cpjax.models.sample import Sample
from cpjax.models.series import span

_WIDTH, _TABLE_WIDTH, _NARROWEST_COLUMN = 88, 100, 20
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
            blocks.append(_aligned(self.table))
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
    """The summary. Only a thorough one has what takes time: errors, detection and advice."""
    sample = model.sample
    errors, note = weight_errors(model) if thorough and model.options.rank else (None, "")
    notes = [f"Warning: {problem.message}" for problem in model.problems]
    notes += [*copy_notes(model), *([doubts(model), *advice(model)] if thorough else []), note]
    return Summary(
        "CP tensor autoregression" if sample.lags else "CP tensor regression",
        [*data_facts(sample), *_settings(model), *_outcome(model)],
        component_rows(model, errors, thorough) if model.options.rank else [],
        list(filter(None, notes)),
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
    names += map(name_in_words, options.terms)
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
        *([("Constraints", "; ".join(named_constraints(model)))] if options.constraints else []),
        ("Ridge", f"{options.ridge:g}"),
        ("Intercept", "yes" if options.intercept else "no"),
        ("Standardised", "yes" if sample.standardized else "no"),
    ]
    if options.noise != "scalar":
        facts.append(("Noise", f"{options.noise}, by maximum likelihood"))
    if sample.weights is not None:
        facts.append(
            ("Rows count", f"{sample.weights.min():g} to {sample.weights.max():g} times each")
        )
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


def _counted(chosen: np.ndarray, what: str) -> list[str]:
    return [f"{what}: {chosen.sum():,}"] if chosen.any() else []


def _shape(modes: Sequence[Axis]) -> str:
    return " x ".join(f"{mode.name} ({mode.size})" for mode in modes) or "scalar"


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Columns set to the right, but for the last, which wraps after its commas if it must."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
    lines = []
    for *cells, last in rows:
        start = "".join(f"{cell:>{width}}  " for cell, width in zip(cells, widths, strict=True))
        room = max(_TABLE_WIDTH - len(start), _NARROWEST_COLUMN)
        # A null character holds the words of an item together.
        items = [x.replace(" ", "\0") if len(x) < room else x for x in last.split(", ")]
        first, *rest = textwrap.wrap(", ".join(items), room, break_on_hyphens=False) or [""]
        lines += [start + first, *(" " * len(start) + line for line in rest)]
    return [line.replace("\0", " ").rstrip() for line in lines]


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "".join(f'<{tag} style="text-align: left">{_escape(text)}</{tag}>' for text in texts)


def _escape(text: str) -> str:
    # A notebook would set what lies between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>")
