"""Mistakes that a table's values and labels give away."""

import difflib
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from cpjax.data.messages import listed, report
from cpjax.data.numbers import NAValues, declares_no_codes

_NINES = [10.0**digits - 1 + tail for digits in range(2, 10) for tail in (0, 0.9, 0.99, 0.999)]
_LIKELY_CODES = [-round(code, 3) for code in _NINES] + [round(code, 3) for code in _NINES[4:]]
# These are common as real values too, and need more against them.
_SMALL_CODES = [-9.0, -9.9, -9.99, -9.999]
# How alike a slip and its label are, as difflib measures: "nrth" and "north" score 0.89.
_ALIKE = 0.66
_RAREST = 5


def check_missing_codes(
    table: np.ndarray, labels: list[np.ndarray], place: Callable[[int], str], na_values: NAValues
) -> None:
    """Stop at a run of nines, such as -99.99, that lies beyond all other values of its series.

    Once `na_values` lists other marks this only warns, since the nines may be real values. It
    also warns of other likely codes.
    A series is one column of `table`, in the rows that agree in all of `labels`.
    """
    if declares_no_codes(na_values):
        return
    values = table.ravel()
    suspect = (values >= 99) | (values <= -9)
    suspect[suspect] = pd.Index(values[suspect]).isin(_LIKELY_CODES + _SMALL_CODES)
    found = np.flatnonzero(_stand_apart(table, labels, suspect) if suspect.any() else suspect)
    is_sure = len(found) > 1 or not np.isin(values[found], _SMALL_CODES[:2]).all()
    if not len(found):
        found = np.flatnonzero(_only_negatives(table))
    if len(found):
        codes = listed((f"{code:.12g}" for code in np.unique(values[found])), len(_LIKELY_CODES))
        cause = (
            f"{place(found[0])} has {values[found[0]]:.12g}, which looks like a code for a missing "
            f"value ({len(found)} such cells)."
        )
        if na_values is None and is_sure:
            raise ValueError(
                f"{cause} Pass na_values=[{codes}] if so, and na_values=[] if they are real values."
            )
        report(f"{cause} If so, add {codes} to na_values.")


def check_letter_case(
    labels: pd.Index, chosen: np.ndarray, others: Callable[[], np.ndarray], lines: np.ndarray
) -> None:
    """Refuse "US" beside "us", unless both have a row for the same date and other labels.

    `chosen` is each row's label, and `others()` numbers the rest of its place in the array.
    """
    seen: dict[str, int] = {}
    for position, label in enumerate(labels.tolist()):
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold(), position)
        if twin != position and _never_together(chosen, twin, position, others()):
            raise ValueError(
                f"Line {lines[np.argmax(chosen == twin)]} has {labels[twin]!r} and line "
                f"{lines[np.argmax(chosen == position)]} has {label!r}, which seem to be one "
                "label: spell them alike, or make them differ by more than letter case."
            )


def cause_of_gaps(
    name: str,
    labels: pd.Index,
    chosen: np.ndarray,
    others: Callable[[], np.ndarray],
    lines: np.ndarray,
) -> str | None:
    """What to say if a mode is a column of row numbers, or has a mistyped label."""
    counts = np.bincount(chosen, minlength=len(labels))
    if len(labels) > 2 and np.mean(counts == 1) > 0.9:
        return (
            f"The column {name!r} has {len(labels):,} labels in {len(chosen):,} rows, so it "
            "identifies rows and is no mode: take it out of modes=."
        )
    common = [label for label, n in zip(labels, counts, strict=True) if 2 * n > counts.max()]
    for rare in np.argsort(counts, kind="stable")[:_RAREST]:
        if counts[rare] == counts.max() or counts[rare] > max(counts.max() / 10, 2):
            break
        for match in difflib.get_close_matches(labels[rare], common, cutoff=_ALIKE):
            if match != labels[rare] and _never_together(
                chosen, rare, labels.get_loc(match), others()
            ):
                return (
                    f"Line {lines[np.argmax(chosen == rare)]} has the {name} {labels[rare]!r}, "
                    f"just where {match!r} has no row. If it is mistyped, correct it."
                )
    return None


def _stand_apart(table: np.ndarray, labels: list[np.ndarray], suspect: np.ndarray) -> np.ndarray:
    """Which of the `suspect` cells are unlike the other values of their series."""
    values, columns = table.ravel(), np.tile(np.arange(table.shape[1]), len(table))
    series = [columns, *(codes.repeat(table.shape[1]) for codes in labels)]
    others = pd.Series(np.where(suspect, np.nan, values)).groupby(series)
    low, high = others.transform("min").to_numpy(), others.transform("max").to_numpy()
    # A rising series can end on 999 by chance, so a positive code must stand well apart.
    ordinary = (values >= low) & ((values < 0) | (values <= high + (high - low)))
    if (small := suspect & (values > -99) & (values < 0)).any():
        repeats = pd.Series(small).groupby(series).transform("sum").to_numpy()
        ordinary |= small & (low < 0) & ((repeats < 3) | (low - values < (high - low) / 2))
    return np.asarray(suspect & ~ordinary)


def _only_negatives(table: np.ndarray) -> np.ndarray:
    """The cells, such as -1 or -200, that repeat the one negative value of a varied column."""
    lowest = np.fmin.reduce(table, axis=0)
    found = (table == lowest) & (lowest < 0)
    counts = found.sum(axis=0)
    is_odd = (counts >= 3) & (counts == (table < 0).sum(axis=0))
    for column in np.flatnonzero(is_odd):
        others = np.unique(table[table[:, column] >= 0, column])
        # A value one step below 0 only continues the scale.
        is_odd[column] = len(others) > 5 and (lowest[column] < -others[1] or others[0] > 0)
    return np.asarray(found & is_odd).ravel()


def _never_together(chosen: np.ndarray, first: int, second: int, others: np.ndarray) -> bool:
    return not np.isin(others[chosen == first], others[chosen == second]).any()
