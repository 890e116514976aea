"""Pieces of error messages."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd


def listed(items: Iterable[Any], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = [shown(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def shown(label: Any) -> str:
    """A label as text, and a date without its midnight."""
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"{argument}={value!r} is unknown: choose from {list(choices)}.")
