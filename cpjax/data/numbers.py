"""Numbers as people write them."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from cpjax.data.decoding import StoredNumber
from cpjax.data.messages import check_choice, listed

NAValues = float | str | Iterable[float | str] | None

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", ".", "..", "..."}
_MISSING |= {":", "-", "--", "\u2013", "\u2014"}
_NINES = [10.0**digits - 1 + tail for digits in range(2, 10) for tail in (0, 0.9, 0.99, 0.999)]
_LIKELY_CODES = [-round(code, 3) for code in _NINES] + [round(code, 3) for code in _NINES[4:]]


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    return re.compile(rf"[+-]?(?=[{decimal}]?\d)(?:\d*|{grouped})(?:[{decimal}]\d*)?(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_SIGNS = str.maketrans("\u2212\u2013\u2019E", "--'e")


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual spellings of a missing value."""
    return cell.casefold() in _MISSING


def looks_like_number(cell: str) -> bool:
    """Whether the cell is a number, perhaps with a currency, a unit or a flag."""
    return re.fullmatch(r"\W{0,3}\d[\d\W]*([eE][+-]?\d+)?( ?\S{1,3})?", cell) is not None


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    *,
    decimal: str | None,
    separator: str,
    na_values: NAValues,
) -> np.ndarray:
    """The cells as floats, with one decimal mark for them all. `place` says where a cell is."""
    given = _marks(na_values)
    words = _MISSING | {code.casefold() for code in given if isinstance(code, str)}
    values = np.full(len(cells), np.nan)
    texts = {}
    for index, cell in enumerate(cells):
        if cell.casefold() in words:
            continue
        if isinstance(cell, StoredNumber):
            values[index] = float(cell)
        else:
            texts[index] = _plain(cell)

    if decimal is not None:
        check_choice("decimal", decimal, list(_PATTERNS))
    misfits = {
        mark: [index for index, text in texts.items() if not pattern.fullmatch(text)]
        for mark, pattern in _PATTERNS.items()
        if decimal in (None, mark)
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[mark]:
        index = misfits[mark][0]
        raise ValueError(
            f"{place(index)} has {cells[index]!r}, which is not a number with decimal={mark!r}. "
            f"Correct it, leave its column out, or pass na_values=[{cells[index]!r}] if it marks "
            "a missing value."
        )
    if decimal is None and not any(misfits.values()):
        # Points are decimal unless semicolons suggest a locale in which they are not.
        # Tabs have no locale, but 987 beside 1.234 is how a thousands point looks.
        whole = [len(text.lstrip("+-")) for text in texts.values() if text.lstrip("+-").isdigit()]
        grouped = separator == ";" or (separator == "\t" and 0 < max(whole, default=0) <= 3)
        doubtful = re.compile("[.,]" if grouped else ",")
        for index, text in texts.items():
            if doubtful.search(text):
                raise ValueError(
                    f"{place(index)} has {cells[index]!r}, whose mark could be a decimal or a "
                    "thousands separator, and no other cell tells: pass decimal='.' or decimal=','."
                )
    values[list(texts)] = [float(text.translate(_GROUPING[mark])) for text in texts.values()]
    if np.isinf(values).any():
        index = int(np.isinf(values).argmax())
        raise ValueError(f"{place(index)} has {cells[index]!r}, which is too large: correct it.")
    codes = [code for word in given if (code := _code(word, mark)) is not None]
    return np.where(np.isin(values, codes), np.nan, values)


def check_missing_codes(
    values: np.ndarray, series: np.ndarray, place: Callable[[int], str], na_values: NAValues
) -> None:
    """Stop at a run of nines, such as -99.99, that lies beyond all other values of its series.

    Once `na_values` lists other marks this only warns, since the nines may be real values.
    """
    suspect = np.isin(values, _LIKELY_CODES)
    if not suspect.any() or (na_values is not None and not _marks(na_values)):
        return
    others = pd.Series(np.where(suspect, np.nan, values)).groupby(series)
    low, high = others.transform("min").to_numpy(), others.transform("max").to_numpy()
    # A rising series can end on 999 by chance, so a positive code must stand well apart.
    ordinary = (values >= low) & ((values < 0) | (values <= high + (high - low)))
    found = np.flatnonzero(suspect & ~ordinary)
    if len(found):
        codes = listed((f"{code:.12g}" for code in np.unique(values[found])), len(_LIKELY_CODES))
        cause = (
            f"{place(found[0])} has {values[found[0]]:.12g}, which looks like a code for a missing "
            f"value ({len(found)} such cells)."
        )
        if na_values is None:
            raise ValueError(
                f"{cause} Pass na_values=[{codes}] if so, and na_values=[] if they are real values."
            )
        warnings.warn(f"{cause} If so, add {codes} to na_values.", stacklevel=4)


def _marks(na_values: NAValues) -> list[float | str]:
    if isinstance(na_values, Mapping):
        raise ValueError("na_values is a dict: pass a list of marks, which serve every column.")
    if na_values is None:
        return []
    if isinstance(na_values, str) or not isinstance(na_values, Iterable):
        return [na_values]
    return list(na_values)


def _code(mark: float | str, decimal: str) -> float | None:
    """The number that a mark of missing values stands for, however a cell pads it."""
    if not isinstance(mark, str):
        return float(mark)
    decimal = decimal if "," in mark else "."
    return float(mark.translate(_GROUPING[decimal])) if _PATTERNS[decimal].fullmatch(mark) else None


def _plain(cell: str) -> str:
    if not cell.isascii() and any(unicodedata.category(sign) == "No" for sign in cell):
        return cell  # Normalising would turn a footnote's superscript into one more digit.
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text
