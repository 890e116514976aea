"""The modes in a header: from its rows, from its joined names, or from labels that are given."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from string import digits
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpjax.data.breaks import NOTE
from cpjax.data.cells import cell, unmerged
from cpjax.data.grid import Grid

HeaderModes = str | Sequence[str] | Mapping[str, Sequence[Hashable]]

_UNIT = re.compile(
    r"^[(\[].*[)\]]$|[%/=$\xa3\xa5\xb0\xb5\u03bc\u2030\u20ac]|^(pp[mbt]|[kmc]?[gmlst]|[kmgt]wh?"
    r"|h?pa|mph|deg ?[cf]?|[cfk]|usd|eur|gbp|jpy|bn|mn|pct|1?0+s?)$|\b(index|per ?cent|ratio"
    r"|number|count|(thousand|[mb]illion|tonne|ton|person|dollar|euro|unit|point|degree|hour)s?)\b",
    re.IGNORECASE,
)


class Header(NamedTuple):
    """The labels over some columns.

    Attributes:
        rows: The rows that are needed to tell the columns apart, with merged cells filled in.
        names: What each row calls itself, or "".
        spare: A further row of labels that is not needed, if there is one.
    """

    rows: list[list[str]]
    names: list[str]
    spare: list[str] | None


def names_of(names: str | Sequence[str]) -> list[str]:
    """One name or several, as a list."""
    return [names] if isinstance(names, str) else list(names)


def header_of(grid: Grid, columns: Sequence[int], time: int, depth: int = 1) -> Header:
    """The labels of `columns`, from `depth` rows if there are such, or more if names repeat."""
    rows = [*grid.above, grid.header, *grid.below]
    own = len(grid.above)
    labels = [[cell(row, at) for at in columns] for row in rows]

    def is_units(index: int) -> bool:
        words = [text for text in labels[index] if text]
        is_said = any(NOTE.fullmatch(cell(rows[index], at)) for at in (0, time))
        return is_said or 2 * sum(bool(_UNIT.search(text)) for text in words) >= len(words)

    def completed(chosen: list[int]) -> list[list[str]]:
        *upper, last = (labels[index] for index in sorted(chosen))
        return [*map(unmerged, upper), last]

    def is_clear(chosen: list[int]) -> bool:
        found = completed(chosen)
        distinct = set(found[0] if len(found) == 1 else zip(*found, strict=True))
        return all(map(all, found)) and len(distinct) == len(columns)

    others = [i for i in (*range(own + 1, len(rows)), *reversed(range(own))) if any(labels[i])]
    others.sort(key=is_units)
    chosen = [own]
    if not any(labels[own]) and len(others) > 1:  # As pandas writes several levels.
        chosen = [index for index in others if all(labels[index])] or others[:2]
        others = [index for index in others if index not in chosen]
    elif not any(labels[own]) and others:
        raise ValueError(
            f"The header names only {grid.header[time]!r}. If the names of the columns are spread "
            "over several rows, put them in one."
        )
    while others and (len(chosen) < depth or not is_clear(chosen)):
        chosen.append(others.pop(0))
    found = completed(chosen)
    for at, names in zip(columns, zip(*found, strict=True), strict=True):
        if not all(names):
            raise ValueError(
                f"Column {at + 1} has numbers but no name: give it a header. If it is a part of "
                "the date, add '' for it to a list in time=."
            )
    if not is_clear(chosen):
        names, count = Counter(zip(*found, strict=True)).most_common(1)[0]
        raise ValueError(f"The header has {count} columns called {' '.join(names)!r}: rename them.")
    spare = [
        labels[index]
        for index in others
        if all(labels[index]) and len(set(labels[index])) > 1 and not is_units(index)
        if index > own or not cell(rows[index], time)
    ]
    titles = [cell(rows[index], time) for index in sorted(chosen)]
    titles = ["" if title == grid.header[time] else title for title in titles]
    return Header(found, titles, spare[0] if spare else None)


def depth_of(names: Sequence[str], modes: HeaderModes, separator: str) -> int:
    """How many rows of header the modes ask for: one, if its names hold all their labels."""
    count = len(modes) if isinstance(modes, Mapping) else len(names_of(modes))
    splits = all(name.count(separator) >= count - 1 for name in names)
    return 1 if splits or isinstance(modes, Mapping) else count


def layout(
    header: Header, modes: HeaderModes, separator: str
) -> tuple[dict[str, pd.Index], np.ndarray]:
    """The labels of the modes in the header, and the row-major position of each column."""
    rows = header.rows
    joined = rows[0] if len(rows) == 1 else list(map(separator.join, zip(*rows, strict=True)))
    if isinstance(modes, Mapping):
        axes = {name: pd.Index(labels) for name, labels in modes.items()}
        return axes, _slots(joined, axes)
    names = names_of(modes)
    if len(rows) > 1 and modes == "series":
        defaults = ["series", *(f"series_{n}" for n in range(2, len(rows) + 1))]
        names = [title or name for title, name in zip(header.names, defaults, strict=True)]
    if len(rows) != len(names):
        parts = [[part.strip() for part in h.split(separator, len(names) - 1)] for h in joined]
        if odd := [h for h, labels in zip(joined, parts, strict=True) if len(labels) != len(names)]:
            raise ValueError(
                f"The column {odd[0]!r} does not split into {names} at {separator!r}: change "
                "header_sep, or choose the columns with value=."
            )
        rows = [list(row) for row in zip(*parts, strict=True)]
    codes, labels = zip(*(pd.Index(row).factorize() for row in rows), strict=True)
    slots = np.ravel_multi_index(codes, [len(index) for index in labels])
    if (twice := pd.Index(slots).duplicated()).any():
        same = [row[twice.argmax()] for row in rows]
        raise ValueError(f"Several columns have the labels {same}: rename them.")
    return dict(zip(names, labels, strict=True)), slots


def _slots(headers: list[str], axes: dict[str, pd.Index]) -> np.ndarray:
    """Each column's place: by the labels that its header names, or else in row-major order."""
    shape = [len(labels) for labels in axes.values()]
    if math.prod(shape) != len(headers):
        raise ValueError(
            f"header_modes has labels for {math.prod(shape)} columns, and there are "
            f"{len(headers)}: change the labels, or choose the columns with value=."
        )
    words = [_words(header) for header in headers]
    modes = [[_words(str(label)) for label in labels] for labels in axes.values()]
    for order in itertools.permutations(range(len(modes))):
        cells = itertools.product(*modes)
        spelled = {"".join(w for m in order for w in cell[m]): at for at, cell in enumerate(cells)}
        spaced = {
            sum((cell[m] for m in order), ()): at
            for at, cell in enumerate(itertools.product(*modes))
        }
        slots = [spaced.get(found, spelled.get("".join(found), -1)) for found in words]
        if sorted(slots) == list(range(len(headers))):
            return np.array(slots)

    for axis, name in enumerate(axes):  # As in "BM1" to "BM10", for a mode "bm" of 1 to 10.
        prefix = "".join(_words(name))
        used = {(word,) for found in words for word in found if word.rstrip(digits) == prefix}
        prefixed: list[tuple[str, ...]] = [(prefix + "".join(label),) for label in modes[axis]]
        modes[axis] = prefixed if used == set(prefixed) else modes[axis]
    named = [_named(words, labels) for labels in modes]
    if all(len(found) == 1 for mode in named for found in mode):
        placed = np.ravel_multi_index([[min(found) for found in mode] for mode in named], shape)
        if len(set(placed)) == len(headers):
            return placed
    expected = np.unravel_index(np.arange(len(headers)), shape)
    for column, header in enumerate(headers):
        due = {mode[at[column]] for mode, at in zip(modes, expected, strict=True)}
        for (name, labels), mode, found, at in zip(
            axes.items(), modes, named, expected, strict=True
        ):
            if found[column] and not due & {mode[label] for label in found[column]}:
                raise ValueError(
                    f"The column {header!r} names the {name} {labels[min(found[column])]}, "
                    f"but in row-major order it would be {labels[at[column]]}: put the modes and "
                    "labels of header_modes in the order of the columns."
                )
    return np.arange(len(headers))


def _named(headers: list[tuple[str, ...]], labels: list[tuple[str, ...]]) -> list[set[int]]:
    """Which labels each header has among its words. Numbers may count anything, so say nothing."""
    known = {words: at for at, words in enumerate(labels) if not "".join(words).isdigit()}
    sizes = {len(words) for words in known} - {0}
    return [
        {
            known[part]
            for n in sizes
            for i in range(len(words))
            if (part := words[i : i + n]) in known
        }
        for words in headers
    ]


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", text.casefold()))
