"""Pieces of error messages, and reports of what was done to the data."""

import contextlib
import contextvars
import difflib
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from cpjax.checks import warn

_source = contextvars.ContextVar("source", default="")


class DataWarning(UserWarning):
    """A reader dropped, filled or left out something, or doubts what it read."""


def report(message: str) -> None:
    """Give a `DataWarning`, with the name of the file that is being read."""
    warn(DataWarning, _source.get() + message)


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of any report or ValueError."""
    token = _source.set(f"{name}: ")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    finally:
        _source.reset(token)


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A question that offers the nearest of `known`, or nothing if none is near."""
    names = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(wrong).casefold(), names, 1)
    return f" Did you mean {names[near[0]]!r}?" if near else ""


def listed(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = items if isinstance(items, pd.Index) else list(items)
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(shown, names[:limit])) + more


def shown(label: object) -> str:
    """A label as text, and a date without its midnight."""
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"{argument}={value!r} is unknown: choose from {list(choices)}.")
