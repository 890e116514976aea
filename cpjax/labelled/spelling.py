"""Dates as people write them. One form must fit the whole column."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from cpjax.labelled.lazy import pd
from cpjax.labelled.packed import MONDAY, SUNDAY, packing_of, week_starts

_WORDS = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
MONTH_NAME = rf"(?:{_WORDS})[a-z]*"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*+\.?,? "
_DATE_LIKE = re.compile(
    rf"(?=.*\d)(?:{_WEEKDAY})?(?:[\d\s/.,:+\u5e74\u6708\u65e5-]|(?:{_WORDS})[a-z]*+|utc|gmt|[ap]m"
    r"|(?<=\d)(?:st|nd|rd|th)|[qmwtz])++",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(?:Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?Z?)?")
# Spellings that become "year month", or "year month day", before the forms are tried.
_REWRITES = [
    (rf"(?i)^{_WEEKDAY}|(?<=\d)(?:ST|ND|RD|TH)\b|\u65e5", ""),
    (r"[\u5e74\u6708]", " "),
    (r"^(\d+)\.0+$", r"\1"),
    (r"^Q([1-4])\W*(\d{4})$|^([1-4])Q\W*(\d{4})$", r"\2\4Q\1\3"),
    (r"^(\d{4})\W*Q0?([1-4])$", lambda match: f"{match[1]} {3 * int(match[2]) - 2}"),
    (r"^(\d{4})\W*M(\d\d?)$", r"\1 \2"),
    (r"^(\d{4})\W*W(\d\d?)$", r"\1 W\2"),
    (r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3"),
    (rf"(?i)({_WORDS})[a-z]*", r" \1 "),
    (r"^(\d{4}):(\d\d?)$", r"\1 \2"),
    (r"[\s/.,-]+", " "),
]
_FORMS = [
    *["%Y %m %d", "%Y %m", "%Y", "%m %Y", "week"],
    *["%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%y %m %d"],
    *["%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y", "%Y %b", "%b %y"],
]
_EPOCHS = {"excel": "1899-12-30", "excel1904": "1904-01-01"}
_ZEROS = str.maketrans("123456789", "0" * 9)
# A form that fails on this many cells is not tried on the rest.
_SCREENED = 50
IN_UTC = (
    "Their offset from UTC changes, so they were read as UTC, and a daily season will ignore "
    "daylight saving. For the local clock, convert them to the time zone with pandas's tz_convert."
)


def looks_like_date(cell: str) -> bool:
    """Whether the cell has only what dates are made of."""
    return _DATE_LIKE.fullmatch(cell if cell.isascii() else _plain(cell)) is not None


def look_like_dates(cells: Sequence[str]) -> np.ndarray:
    """`looks_like_date` for many cells, of which few differ by more than their digits."""
    codes, forms = pd.factorize(np.array(shapes(cells), object))
    return np.array([looks_like_date(shape) for shape in forms], bool)[codes]


def readings(
    cells: Sequence[str], dayfirst: bool | None = None, date_format: str | None = None
) -> list[pd.Index]:
    """The cells as dates in each form that might fit, with NaT where it does not.

    Small whole numbers count periods, and stay integers.
    """
    texts = list(cells) if "".join(cells).isascii() else list(map(_plain, cells))
    if date_format:
        return [_by_format(texts, date_format)]
    if all(re.fullmatch(r"\d{1,9}(\.0+)?", text) for text in texts):
        counts = pd.Index([int(float(text)) for text in texts])
        if counts.min() < 1000:
            return [counts]
        if (packing := packing_of(counts)) and "%" not in packing.part:
            return [packing.dates(counts)]
    if all(map(_ISO.fullmatch, set(shapes(texts)))):
        return [_by_format(texts, "ISO8601")]
    return _by_any_form(texts, dayfirst)


def changes_offset(cells: Sequence[str]) -> bool:
    """Whether times of day come with several offsets from UTC, and so are read as UTC."""
    if not len(cells) or not (first := _CLOCK.search(cells[0])) or not first[5]:
        return False
    clocks = {match.groups() for cell in cells if (match := _CLOCK.search(cell))}
    return len({clock[4] for clock in clocks}) > 1 and len({clock[:4] for clock in clocks}) > 1


def shapes(cells: Sequence[str]) -> list[str]:
    """The cells with 0 for every digit."""
    return "\n".join(cells).translate(_ZEROS).split("\n") if len(cells) else []


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell)


def _by_format(texts: list[str], form: str) -> pd.DatetimeIndex:
    if form in _EPOCHS:
        days = pd.to_numeric(pd.Index(texts), errors="coerce")
        days = days.where((days > 0) & (days < 100_000))
        counted = pd.to_datetime(days, unit="D", origin=_EPOCHS[form]).round("s")
        # A workbook's cells that are styled as dates come as such.
        styled = [text if _ISO.fullmatch(text) and "-" in text else "" for text in texts]
        return counted.where(counted.notna(), _by_format(styled, "ISO8601"))
    if form == "week":
        return _weeks(texts)
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)
    return _in_their_century(dates) if "%y" in form else dates


def _weeks(texts: list[str]) -> pd.DatetimeIndex:
    """ISO weeks, by their Mondays; or by Sundays if only surveillance weeks have each week 53."""
    found = [re.fullmatch(r"(\d{4}) W(\d\d?)", text) for text in texts]
    years, weeks = np.array([match.groups() if match else (2000, 0) for match in found], int).T
    starts = min(
        (week_starts(years, weeks, day) for day in (MONDAY, SUNDAY)),
        key=lambda days: np.isnat(days).sum(),
    )
    return pd.DatetimeIndex(starts.astype("datetime64[us]"))


def _by_any_form(texts: list[str], dayfirst: bool | None) -> list[pd.Index]:
    texts = [text.upper() for text in _with_parts_of_years(texts)]
    clocks = [_CLOCK.search(text) for text in texts]
    bare = [text[: at.start()] if at else text for text, at in zip(texts, clocks, strict=True)]
    codes, unique = pd.factorize(np.array(bare, object))
    days = pd.Series(unique, dtype=object)
    # Only a padded date with hyphens, such as 06-01-31, is ever written with a short year first.
    year_first = dayfirst is None and days.str.fullmatch(r"\d\d-\d\d-\d\d").all()
    for pattern, replacement in _REWRITES:
        days = days.str.replace(pattern, replacement, regex=True)
    excluded = {True: ("%m %d",), False: ("%d %m",), None: ()}[dayfirst]
    excluded += () if year_first else ("%y",)
    forms = [form for form in _FORMS if not form.startswith(excluded)]
    spelled, time_of_day = days.str.strip().tolist(), _time_of_day(clocks)
    likely = [form for form in forms if not _by_format(spelled[:_SCREENED], form).hasnans]
    return [_by_format(spelled, form)[codes] + time_of_day for form in likely or forms]


def _with_parts_of_years(texts: list[str]) -> list[str]:
    """Spell out what follows a year, where only the whole column shows what it means."""
    matches = [re.fullmatch(r"(\d{4})(?:([.,:/-])(\d+))?", text) for text in texts]
    parts = [match.groups("") for match in matches if match]
    if len(parts) < max(len(texts), 2):
        return texts
    years, marks, tails = zip(*parts, strict=True)
    dotted = set(marks) <= {"", ".", ","}
    if not dotted and all(tail in (f"{int(y) + 1}", f"{int(y) + 1}"[2:]) for y, _, tail in parts):
        return list(years)  # Fiscal years: 2001/02, 2002/03.
    if set(marks) <= {".", ",", ":"} and set(tails) == set("1234") and len(set(years)) > 1:
        return [f"{year}Q{tail}" for year, _, tail in parts]
    if not dotted:
        return texts
    if any(re.fullmatch("0[1-9]", tail) for tail in tails) and all(
        tail.strip("0") for tail in tails
    ):
        return [f"{year} {tail:0<2}" for year, _, tail in parts]  # 2020.09, then 2020.1.
    months = np.array([12 * float(f"0.{tail}") for tail in tails])
    if months.min() == 0 < months.max() and np.abs(months - months.round()).max() < 0.06:
        return [f"{year} {round(month) + 1}" for year, month in zip(years, months, strict=True)]
    return texts


def _time_of_day(clocks: list[re.Match[str] | None]) -> pd.TimedeltaIndex:
    """Local time, or UTC where daylight saving would repeat and skip hours."""
    local, offsets = np.zeros(len(clocks)), np.zeros(len(clocks))
    for index, clock in enumerate(clocks):
        if clock:
            hour, minute, second, half, zone = clock.groups()
            hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
            local[index] = 3600 * hours + 60 * int(minute) + float(second or 0)
            shift = datetime.time.fromisoformat(f"00:00{zone or ''}").utcoffset()
            offsets[index] = shift.total_seconds() if shift else 0
    seconds = local - offsets if np.ptp(offsets) and np.ptp(local) else local
    return pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), unit="us")


def _in_their_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years as one run, which ends as late as it can without passing next year."""
    if dates.hasnans:
        return dates
    years = np.unique(dates.year % 100)
    last = years[np.argmax(np.diff(years, append=years[0] + 100))]
    limit = datetime.date.today().year + 1
    end = limit - (limit - last) % 100
    return pd.DatetimeIndex([date.replace(year=end - (end - date.year) % 100) for date in dates])
