"""Which columns are series, when the user has not said."""

import re
from collections.abc import Sequence

import numpy as np

from cpjax.data.cells import EMPTY, STORED, cell, key
from cpjax.data.grid import Grid
from cpjax.data.messages import listed, report
from cpjax.data.numbers import is_missing, looks_like_number

# Such as "5 tonnes", "USD 5", "TRUE" and "#DIV/0!": a column of these is no column of remarks.
_QUANTITY = re.compile(r"-?\d[\d.,]* \S+|[A-Z]{3} -?\d[\d.,]*|(?i:true|false)|#[A-Z/0]+[!?]|: \S+")
# The attributes of SDMX, in which statistical offices publish, and their like.
_METADATA = re.compile(
    r"unit[ _]mult(iplier)?|decimals|(obs|conf)[ _](status|conf|flag|pre_break)|time[ _]format"
    r"|base[ _](per|year)|power ?code( code)?|scalar_id|reference period( code)?|.+ codes?|flags?"
)
_DATE_PARTS = {
    "year": 3000,
    "quarter": 4,
    "month": 12,
    "week": 53,
    "day": 31,
    "hour": 24,
    "minute": 59,
}


def value_columns(grid: Grid, taken: Sequence[int]) -> list[int]:
    """The other columns, except for remarks and an unnamed first one of row numbers."""
    codes = grid.cells.codes[grid.rows[0]]
    first, is_stored = grid.cells.pool[np.maximum(codes, EMPTY)], (codes == STORED).tolist()
    columns = [
        at
        for at, name in enumerate(grid.header)
        if at not in taken
        and (at or name)
        and (is_stored[at] or looks_like_number(first[at]) or _holds_values(grid, at))
    ]
    if not columns:
        raise ValueError("No column has numbers, apart from the dates and the labels.")
    return columns


def without_metadata(grid: Grid, columns: list[int]) -> list[int]:
    """The columns that are series, with a report of the others."""
    header = grid.header
    observed = [at for at in columns if header[at].casefold() == "obs_value"]
    series = observed or [at for at in columns if not _is_metadata(grid, at)] or columns
    if len(series) < len(columns):
        left = [repr(header[at]) for at in sorted(set(columns) - set(series))]
        report(
            f"The columns {listed(left, 10)} were left out, as metadata or parts of the date. To "
            "choose the columns yourself, pass value=."
        )
    return series


def report_constants(names: Sequence[str], values: np.ndarray) -> None:
    """Point out the columns of a long table that never change over time, beside others that do."""
    fixed = np.fmax.reduce(values, axis=0) == np.fmin.reduce(values, axis=0)
    seen = ~np.isnan(values).all(axis=0)
    is_fixed = (fixed | ~seen).reshape(-1, len(names)).all(axis=0) & seen.reshape(
        -1, len(names)
    ).any(axis=0)
    if is_fixed.any() and not is_fixed.all():
        constant = [repr(name) for name, fixed in zip(names, is_fixed, strict=True) if fixed]
        report(
            f"The columns {listed(constant)} never "
            "change over time, and were read as series. If they are metadata, choose the others "
            "with value=."
        )


def _holds_values(grid: Grid, position: int) -> bool:
    codes = grid.cells.codes[:, position][grid.rows]
    if (codes == STORED).any():
        return True
    texts = [text for text in set(grid.cells.pool[codes]) if not is_missing(text)]
    # Text with digits, such as "5%" or "$3", is a value that must be read or refused.
    if any(map(looks_like_number, texts)):
        return True
    is_named = any(cell(row, position) for row in (grid.header, *grid.below))
    return is_named and all(map(_QUANTITY.fullmatch, texts))


def _is_metadata(grid: Grid, position: int) -> bool:
    name = key(grid.header[position])
    if name in _DATE_PARTS:
        texts = grid.column(position).texts
        return all(text.isdecimal() and int(text) <= _DATE_PARTS[name] for text in texts)
    if name in ("id", "row", "index", "obs") and len(grid.rows) > 2:
        codes, texts = grid.column(position)
        return all(map(str.isdecimal, texts)) and {*np.diff(np.array(texts, float)[codes])} == {1}
    return _METADATA.fullmatch(name) is not None
