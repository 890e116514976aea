"""Numbers as people write them."""

import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from cpjax.data.cells import Cells
from cpjax.data.messages import listed, report

NAValues = float | str | Iterable[float | str] | None

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", ".", "..", "..."}
_MISSING |= {":", "-", "--", "\u2013", "\u2014"}
USUAL_MISSING = frozenset(_MISSING | {word.upper() for word in _MISSING} | {"NaN", "None"})
# Statistical offices mark estimates, breaks and the like with letters. Those that also stand for
# a multiple, as in "5k", "5 m", "5b" and "5 bn", are no flags.
_FLAGGED = re.compile(
    r"(.*[\d)]|:|\.\.\.?)"
    r"( (?!bn$)[bcdefnprsuz]{1,3}| [EFPR]|[prPR]| ?[(\[][a-zA-Z]{1,2}[)\]]| ?[*\u2020\u2021]{1,3}"
    r"|(?<=:) @?[a-zA-Z]{1,3})"
)
_VOTES = 200
# One odd cell sends only its own block of cells down the slow path.
_BLOCK = 2048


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


def is_number(cell: str) -> bool:
    """Whether the cell is a number and nothing else, with either decimal mark."""
    return any(pattern.fullmatch(_plain(cell)) for pattern in _PATTERNS.values())


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that the first telling cells mostly use, or None if no cell tells."""
    marked = (_plain(_unflagged(text)[0]) for text in texts if "." in text or "," in text)
    fits = ([mark for mark, form in _PATTERNS.items() if form.fullmatch(text)] for text in marked)
    votes = Counter(itertools.islice((marks[0] for marks in fits if len(marks) == 1), _VOTES))
    return votes.most_common(1)[0][0] if votes else None


def parse_numbers(
    cells: Cells,
    rows: np.ndarray,
    columns: Sequence[int],
    place: Callable[[int], str],
    *,
    decimal: str | None,
    na_values: NAValues,
) -> np.ndarray:
    """Some cells as floats, with one decimal mark for all. `place` says where a flat index is."""
    given = _marks(na_values)
    words = _MISSING | {code.casefold() for code in given if isinstance(code, str)}
    codes, values = (part[:, columns][rows].ravel() for part in (cells.codes, cells.numbers))
    where = np.flatnonzero(codes > 0)
    blocks = [where[start : start + _BLOCK] for start in range(0, len(where), _BLOCK)]

    def texts(indices: np.ndarray) -> list[str]:
        return cells.pool[codes[indices]].tolist()

    def convert(mark: str) -> list[np.ndarray]:
        """Fill in the blocks that are bare numbers, and return the others."""
        others = []
        for block in blocks:
            if (found := bare_numbers(texts(block), mark)) is None:
                others.append(block)
            else:
                values[block] = found
        return others

    odd = convert(mark := decimal or ".")
    # Points are decimal unless semicolons or tabs allow a locale in which they are not.
    is_open = cells.separator in (";", "\t") or any("," in "".join(texts(block)) for block in odd)
    if decimal is None and is_open:
        mark = _detected_mark(texts(where), words, cells.separator, lambda i: place(where[i]))
        odd = odd if mark == "." else convert(mark)
    flags: dict[str, list[int]] = {}

    @functools.cache
    def parse(text: str) -> tuple[float | None, str]:
        number, flag = (text, "") if text.casefold() in words else _unflagged(text)
        if number.casefold() in words:
            return np.nan, flag
        fits = _PATTERNS[mark].fullmatch(number := _plain(number))
        return float(number.translate(_GROUPING[mark])) if fits else None, flag

    for block in odd:
        for index, text in zip(block, texts(block), strict=True):
            value, flag = parse(text)
            if value is None:
                raise ValueError(
                    f"{place(index)} has {text!r}, which is not a number with decimal={mark!r}. "
                    f"Correct it, leave its column out, or pass na_values=[{text!r}] if it marks "
                    "a missing value."
                )
            values[index] = value
            if flag:
                flags.setdefault(flag, []).append(index)
    if np.isinf(values).any():
        raise ValueError(f"{place(int(np.isinf(values).argmax()))} is too large: correct it.")
    if flags:
        counts = listed((f"{len(found)} with {flag!r}" for flag, found in flags.items()), 10)
        first = place(min(found[0] for found in flags.values()))
        report(f"Values have flags ({counts}), and keep their numbers. {first} is the first.")
    values[np.isin(values, [x for word in given if (x := _code(word, mark)) is not None])] = np.nan
    return values.reshape(len(rows), len(columns))


def _detected_mark(
    texts: list[str], words: set[str], separator: str, place: Callable[[int], str]
) -> str:
    numbers = (text for text in texts if text.casefold() not in words)
    if mark := decimal_mark(numbers):
        return mark
    # Tabs have no locale, but 987 beside 1.234 is how a thousands point looks.
    whole = [len(text.lstrip("+-")) for text in texts if text.lstrip("+-").isdigit()]
    grouped = separator == ";" or (separator == "\t" and 0 < max(whole, default=0) <= 3)
    doubtful = re.compile("[.,]" if grouped else ",")
    for index, text in enumerate(texts):
        number = _unflagged(text)[0]
        if doubtful.search(_plain(number)) and is_number(number) and text.casefold() not in words:
            raise ValueError(
                f"{place(index)} has {text!r}, whose mark could be a decimal or a thousands "
                "separator, and no other cell tells: pass decimal='.' or decimal=','."
            )
    return "."


def bare_numbers(texts: list[str], mark: str) -> np.ndarray | None:
    """The values, if every text is a number as a program writes it, or a usual missing mark."""
    numbers = (
        texts
        if USUAL_MISSING.isdisjoint(texts)
        else ["0" if text in USUAL_MISSING else text for text in texts]
    )
    if "".join(numbers).encode().translate(None, f"0123456789eE+-{mark}".encode()):
        return None
    try:
        values = np.array(numbers if mark == "." else [t.replace(",", ".") for t in numbers], float)
    except ValueError:
        return None
    if numbers is not texts:
        values[[text in USUAL_MISSING for text in texts]] = np.nan
    return values


def _unflagged(cell: str) -> tuple[str, str]:
    """The cell without the flag after its number or its mark of a missing value, and the flag."""
    match = _FLAGGED.fullmatch(cell)
    return (match[1], match[2].strip()) if match else (cell, "")


def declares_no_codes(na_values: NAValues) -> bool:
    """Whether `na_values` is an empty list, which says that every number is a real value."""
    return na_values is not None and not _marks(na_values)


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
