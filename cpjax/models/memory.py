"""Results that are kept with a model, so that a later call need not compute them again."""

from collections.abc import Callable, Hashable
from typing import TypeVar

Result = TypeVar("Result")


def remembered(owner: object, name: str, key: Hashable, compute: Callable[[], Result]) -> Result:
    """`compute()`, unless the last result of this `name` for a fixed `owner` had this `key`."""
    kept = vars(owner).setdefault("_remembered", {})
    if (entry := kept.get(name)) is None or entry[0] != key:
        entry = kept[name] = key, compute()
    return entry[1]
