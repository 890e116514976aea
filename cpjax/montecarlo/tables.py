"""Tables of "estimate (error)" for LaTeX and Markdown."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from cpjax.checks import integer
from cpjax.montecarlo.escapes import escape_latex, escape_markdown
from cpjax.montecarlo.measures import TITLES
from cpjax.montecarlo.summary import Runs, summarize

Results: TypeAlias = pd.DataFrame | Runs
"""A table from `performance` or `summarize`, or runs, which stand for their summary."""

KINDS = ("measure", "quantity")
"""The levels of a table that say what its numbers are."""


class _Layout(NamedTuple):
    """A table's texts: the names of the `stubs`, each column's `headers`, and the `rows`."""

    stubs: list[str]
    headers: list[tuple[str, ...]]
    rows: list[list[str]]


def to_latex(
    results: Results,
    *,
    across: str | Sequence[str] | None = None,
    column: str | None = None,
    decimals: int | None = None,
    labels: Mapping[Hashable, str] | None = None,
    booktabs: bool = False,
) -> str:
    """A LaTeX `tabular` of estimates, with their Monte Carlo errors in parentheses.

    Args:
        results: A table from `performance` or `summarize`, or runs to summarise.
        across: The levels of its index that head the columns: by default the last that varies.
        column: The column to show, such as `"difference"`: by default the first.
        decimals: By default, for each measure, enough to show its smallest error.
        labels: Markup to write in place of a name or a label, such as `{"rho": r"$\\\\rho$"}`.
            Every other label is escaped, and prints as it reads.
        booktabs: Whether to use the rules of that package. By default no package is needed.
    """
    layout = _layout(results, across, column, decimals, labels, escape_latex)
    top, middle, bottom = (
        (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else [r"\hline"] * 3
    )
    stubs, depth = len(layout.stubs), len(layout.headers[0])
    lines = [rf"\begin{{tabular}}{{{'l' * stubs}{'r' * len(layout.headers)}}}", top]
    for level in range(1, depth + 1):
        groups = itertools.groupby(header[:level] for header in layout.headers)
        spans = [(header[-1], len(list(group))) for header, group in groups]
        cells = [rf"\multicolumn{{{span}}}{{c}}{{{text}}}" for text, span in spans]
        lines.append(
            " & ".join([*(layout.stubs if level == depth else [""] * stubs), *cells]) + r" \\"
        )
        if level < depth:
            edges = itertools.accumulate((span for _, span in spans), initial=stubs)
            rule = r"\cmidrule(lr)" if booktabs else r"\cline"
            lines.append(" ".join(f"{rule}{{{a + 1}-{b}}}" for a, b in itertools.pairwise(edges)))
    body = [" & ".join(row) + r" \\" for row in layout.rows]
    return "\n".join([*lines, middle, *body, bottom, r"\end{tabular}", ""])


def to_markdown(
    results: Results,
    *,
    across: str | Sequence[str] | None = None,
    column: str | None = None,
    decimals: int | None = None,
    labels: Mapping[Hashable, str] | None = None,
) -> str:
    """The table of `to_latex`, with the same arguments, in Markdown."""
    layout = _layout(results, across, column, decimals, labels, escape_markdown)
    rows = [[*layout.stubs, *(", ".join(header) for header in layout.headers)], *layout.rows]
    widths = [max(3, *map(len, texts)) for texts in zip(*rows, strict=True)]
    sides = ["<"] * len(layout.stubs) + [">"] * len(layout.headers)
    rows.insert(1, [f"{':':-{side}{width}}" for side, width in zip(sides, widths, strict=True)])
    padded = (zip(row, sides, widths, strict=True) for row in rows)
    return "".join("| " + " | ".join(f"{x:{s}{w}}" for x, s, w in row) + " |\n" for row in padded)


def estimates(results: Results, column: str | None) -> pd.DataFrame:
    """One column of the results as `value`, and its Monte Carlo error as `mcse`, or else NaN."""
    table = results if isinstance(results, pd.DataFrame) else summarize(results)
    if table.empty or None in table.index.names or not table.index.is_unique:
        raise ValueError(
            "results must have rows, and an index whose named levels tell them apart: pass a table "
            "from performance or summarize, or set_index to the settings."
        )
    column = table.columns[0] if column is None else column
    if column not in table:
        raise ValueError(f"column is {column!r}: pass one of {list(table)}.")
    errors = table.get("mcse", np.nan) if column == table.columns[0] else np.nan
    return pd.DataFrame({"value": table[column], "mcse": table.get(f"{column}_mcse", errors)})


def label_text(level: Hashable, label: Hashable) -> str:
    """A label for readers. A setting's comes with its name, as in `T = 50`."""
    if level == "measure":
        return TITLES.get(str(label), str(label))
    return str(label) if isinstance(label, str) else f"{level} = {plain_text(label)}"


def plain_text(label: Hashable) -> str:
    """A label without the last digits of a float's rounding."""
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def _layout(
    results: Results,
    across: str | Sequence[str] | None,
    column: str | None,
    decimals: int | None,
    labels: Mapping[Hashable, str] | None,
    escape: Callable[[str], str],
) -> _Layout:
    table, markup = estimates(results, column), labels or {}
    keys = table.index.to_frame(index=False)
    top = _across(keys, across)
    side = [level for level in keys if level not in top]

    def text(level: str, label: Hashable) -> str:
        if label in markup:
            return markup[label]
        if level == "measure" or isinstance(label, str):
            return escape(label_text(level, label))
        number = escape(_with_minus(plain_text(label)))
        return f"{markup.get(level, escape(level))} = {number}" if level in top else number

    def places(levels: list[str]) -> list[tuple[Hashable, ...]]:
        return [tuple(row) for row in keys[levels].astype(object).to_numpy()]

    kinds = places([level for level in keys if level in KINDS])
    numbers = _numbers(table, kinds, decimals)
    cells = dict(zip(zip(places(side), places(top), strict=True), numbers, strict=True))
    heads = _in_order(places(top))
    rows, above = [], tuple[Hashable, ...]()
    for key in _in_order(places(side)):
        stubs = [text(x, key[i]) * (key[: i + 1] != above[: i + 1]) for i, x in enumerate(side)]
        rows.append(stubs + [escape(cells.get((key, head), "\N{EN DASH}")) for head in heads])
        above = key
    return _Layout(
        [markup.get(level, escape(str(level))) for level in side],
        [tuple(map(text, top, head)) or (escape(column or "Estimate"),) for head in heads],
        rows,
    )


def _across(keys: pd.DataFrame, across: str | Sequence[str] | None) -> list[str]:
    if across is None:
        varying = [level for level in keys if keys[level].nunique() > 1]
        return [level for level in keys if level in KINDS and level not in varying] + varying[-1:]
    levels = [across] if isinstance(across, str) else list(dict.fromkeys(across))
    if not set(levels) <= set(keys):
        raise ValueError(f"across is {across!r}: pass some of {list(keys)}.")
    return levels


def _in_order(keys: list[tuple[Hashable, ...]]) -> list[tuple[Hashable, ...]]:
    """The distinct keys, grouped level by level, with each level's labels as they first come."""
    orders = [list(dict.fromkeys(level)) for level in zip(*keys, strict=True)]
    return sorted(set(keys), key=lambda key: list(map(list.index, orders, key)))


def _numbers(table: pd.DataFrame, kinds: Sequence[Hashable], decimals: int | None) -> list[str]:
    values, errors = table["value"].to_numpy(float), table["mcse"].to_numpy(float)
    groups = pd.factorize(pd.Series(kinds))[0]
    digits = [
        _decimals(values[groups == group], errors[groups == group])
        if decimals is None
        else integer(decimals, "decimals", 0)
        for group in range(groups.max() + 1)
    ]

    def number(x: float, places: int) -> str:
        if math.isinf(x):
            return str(x).replace("inf", "\N{INFINITY}")
        return f"{x:z.{places}f}" if abs(x) < 1e6 else f"{x:.2e}"

    texts = []
    for value, error, group in zip(values, errors, groups, strict=True):
        shown = _with_minus(number(value, digits[group]))
        shown += "" if math.isnan(error) else f" ({number(error, digits[group])})"
        texts.append("\N{EN DASH}" if math.isnan(value) else shown)
    return texts


def _with_minus(number: str) -> str:
    return re.sub("^-", "\N{MINUS SIGN}", number)


def _decimals(values: np.ndarray, errors: np.ndarray) -> int:
    """Enough for the smallest error to read 3 to 29, or else for three digits of a value."""
    real = errors[np.isfinite(errors) & (errors > 1e-6 * abs(values))]  # Not rounding alone.
    finite = abs(values[np.isfinite(values) & (values != 0)])
    if not len(real) and (finite == np.round(finite)).all():
        return 0
    smallest = real.min() / 3 if len(real) else np.median(finite) / 100
    return max(0, -math.floor(math.log10(smallest)))
