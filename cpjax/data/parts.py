"""Dates whose parts stand in several columns, and columns that hold several frequencies."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpjax.data.cells import Column, key
from cpjax.data.messages import check_choice, listed, report
from cpjax.labelled.spelling import MONTH_NAME, shapes

_ORDER = {"year": 0, "day": 2, "hour": 3, "time": 3, "minute": 4}
NAMED_PART = re.compile(rf"Q[1-4]|M\d\d?|{MONTH_NAME}\.?", re.IGNORECASE)
# How statistical offices mark a year's figure among its months or quarters.
_WHOLE_YEAR = re.compile(r"(?im)(?<=\d{4})[ -]?(M13|Q05|A01|annual|year|total)$")
# Each frequency's spelling, once every digit is 0. Eurostat's week 99 holds cases of unknown date.
_SPELLINGS = {
    "year": r"0000(\.0)?",
    "half-year": r"0000\W*[HS]00?|[HS]0\W*0000",
    "quarter": r"0000\W*Q00?|(Q0|0Q)\W*0000",
    "month": rf"0000\W*(M?00?|{MONTH_NAME})|(00?\W+00|{MONTH_NAME}\W*(00)?)00",
    "week": r"0000\W*W00?",
    "day": rf"(0+|{MONTH_NAME})(\W+(0+|{MONTH_NAME})){{2}}(T00:00:00)?|0{{8}}",
}
_UNKNOWN_WEEK = re.compile(r"\d{4}\W*W99")


def joined(names: Sequence[str], parts: Sequence[Column]) -> Column:
    """Several columns as one of dates. A bare number after the year is what its name says."""
    if len(parts) == 1:
        return parts[0]
    # A column that ever held a gap is often saved with 2020.0 for 2020.
    parts = [
        Column.of(codes, [re.sub(r"^(\d+)\.0+$", r"\1", t) for t in texts])
        for codes, texts in parts
    ]
    named = list(zip(_named([key(name) for name in names], parts), parts, strict=True))
    (_, whole), *rest = sorted(named, key=lambda pair: _ORDER.get(pair[0], 1))
    whole, has_minutes = _filled_down(whole), "minute" in map(key, names)
    for name, part in rest:
        form = {"q": " Q{}", "w": " W{}", "m": " {}", "d": " {}"}.get(name[:1])
        form = {"hour": " {}" if has_minutes else " {}:00", "minute": ":{:0>2}"}.get(name, form)
        if form is None and all(map(str.isdigit, part.texts)):
            raise ValueError(
                f"The column {name!r} does not say which part of a date it numbers: call it "
                "'quarter', 'month', 'week', 'day', 'hour' or 'minute'."
            )
        tails = [form.format(t) if form and t.isdigit() else f" {t}".rstrip() for t in part.texts]
        codes, pairs = pd.factorize(whole.codes * len(tails) + part.codes)
        texts = [whole.texts[pair // len(tails)] + tails[pair % len(tails)] for pair in pairs]
        whole = Column.of(codes, texts)
    return whole


def are_years(column: Column) -> bool:
    """Whether every cell is a year, or empty as under a merged one."""
    return any(column.texts) and all(
        re.fullmatch(r"(\d{4}(\.0+)?)?", text) for text in column.texts
    )


def frequencies(texts: Sequence[str]) -> np.ndarray:
    """The frequency that each date's spelling shows, or "" if it shows none."""
    codes, forms = pd.factorize(np.array(shapes(_without_marks(texts)), object))
    found = [
        next((name for name, how in _SPELLINGS.items() if re.fullmatch(how, form, re.I)), "")
        for form in forms
    ]
    return np.array(found)[codes]


def mixture(cells: Column, lines: np.ndarray) -> str | None:
    """What to say if the dates are of several frequencies."""
    found = frequencies(cells.texts)
    kinds = [name for name in _SPELLINGS if name in found]
    if len(kinds) < 2:
        return None
    firsts = [int(np.argmax(found == name)) for name in kinds]
    examples = [
        f"Line {lines[np.argmax(cells.codes == first)]} has the {name} {cells.texts[first]!r}."
        for name, first in zip(kinds, firsts, strict=True)
    ]
    choices = " or ".join(f"frequency={name!r}" for name in kinds if name != "half-year")
    return (
        f"The dates are of several frequencies. {' '.join(examples)} Correct any that is "
        f"mistyped, or keep one kind with read_table's {choices}."
    )


def of_frequency(cells: Column, frequency: str | None) -> tuple[list[str], np.ndarray]:
    """The texts to read as dates, and which are kept: all but those of another frequency."""
    texts, kept = cells.texts, np.ones(len(cells.texts), bool)
    if "W99" in "".join(texts):
        kept = np.array([not _UNKNOWN_WEEK.fullmatch(text) for text in texts])
        if unknown := [text for text, keep in zip(texts, kept, strict=True) if not keep]:
            report(f"The values for {listed(unknown)}, whose week is unknown, were left out.")
    if frequency is not None:
        check_choice("frequency", frequency, [name for name in _SPELLINGS if name != "half-year"])
        found, texts = frequencies(texts), _without_marks(texts)
        if frequency not in found:
            raise ValueError(
                f"No date is written as a {frequency} ({listed(cells.texts)}): leave frequency= "
                "out, or pass another. It picks rows, and converts nothing."
            )
        kept &= np.isin(found, [frequency, ""])
    if not kept.any():
        raise ValueError("No date has a known week.")
    return texts, kept


def _without_marks(texts: Sequence[str]) -> list[str]:
    return _WHOLE_YEAR.sub("", "\n".join(texts)).split("\n")


def _named(names: list[str], parts: Sequence[Column]) -> list[str]:
    """The names, with those of unnamed columns told from their values and their order."""
    unnamed = [at for at, name in enumerate(names) if not name]
    if "year" not in names and (years := [at for at in unnamed if are_years(parts[at])]):
        names[years[0]] = "year"
        unnamed.remove(years[0])
    if "year" not in names or not unnamed:
        return names
    numbers = {int(text) for text in parts[unnamed[0]].texts if text.isdecimal()}
    kinds = ["month", "day", "hour", "minute"]
    if len(names) == 2 and numbers:
        most = max(numbers)
        kinds = ["quarter" if numbers == {1, 2, 3, 4} else "week" if most > 13 else "month"]
    for at, kind in zip(unnamed, (kind for kind in kinds if kind not in names), strict=False):
        names[at] = kind
    return names


def _filled_down(years: Column) -> Column:
    """Years that are written only beside their first period, at every row."""
    if "" not in years.texts or not are_years(years):
        return years
    is_given = years.codes != years.texts.index("")
    source = np.maximum.accumulate(np.where(is_given, np.arange(len(is_given)), 0))
    return years._replace(codes=years.codes[source])
