"""A column of dates, and the message for one that is ambiguous or wrong."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpjax.data.frequency import is_regular, months_apart
from cpjax.data.messages import shown
from cpjax.labelled.spelling import readings


def parse_dates(
    cells: Sequence[str],
    lines: Sequence[int],
    *,
    dayfirst: bool | None,
    date_format: str | None,
    monthly: bool = False,
) -> pd.Index:
    """The date of each cell, or its integer if the cells count periods.

    Of several forms that fit, the one that gives evenly spaced dates wins. `monthly` says that
    the dates are known to be whole months apart.
    """
    codes, unique = pd.factorize(np.array(cells, object))

    def place(index: int) -> str:
        return f"Line {lines[int(np.argmax(codes == index))]} has {unique[index]!r}"

    parsed = readings(unique, dayfirst, date_format)
    fits = [dates for dates in parsed if not dates.hasnans]
    if not fits:
        nearest = min(parsed, key=lambda dates: dates.isna().sum())
        raise ValueError(
            f"{place(int(nearest.isna().argmax()))} for a date, which "
            + (
                f"does not fit date_format={date_format!r}. "
                if date_format
                else "is not in a known form that fits the whole column. "
            )
            + "Correct it, or pass date_format=, such as '%d.%m.%Y', or 'excel' for day numbers."
        )
    if monthly:
        fits = [dates for dates in fits if months_apart(dates)] or fits
    if len(fits) > 1:
        fits = [dates for dates in fits if is_regular(dates)] or fits
    for other in fits[1:]:
        if not other.equals(fits[0]):
            index = int(np.argmax(other != fits[0]))
            raise ValueError(
                f"{place(index)}, which could be {shown(fits[0][index])} or {shown(other[index])}. "
                "Say whether the day or the month comes first with dayfirst=True or "
                "dayfirst=False, or pass date_format=."
            )
    return fits[0][codes]
