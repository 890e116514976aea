"""Check that the public names, arguments and defaults of every release still stand.

    python .ci/api.py            compare with each .ci/api-<version>.json
    python .ci/api.py --record   write that file for the version at hand, when it is released

The snapshots are committed, so the check needs no history and no network.
"""

import argparse
import enum
import importlib
import inspect
import json
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

FOLDER = Path(__file__).parent
# The library builds these for its users, so their constructors are no part of the promise.
RESULTS = {"BaselineFit", "Bootstrap", "Fit", "Fits", "Nowcast", "TARFit"}
REQUIRED = "<required>"
# `cpjax.core.terms` is public, though `cpjax.core.__all__` does not list it.
PACKAGES = ("cpjax", "cpjax.core.terms", "theory")

Entry = list[str]
"""Parameters as `kind name default`, a tuple's fields, a member's value, or nothing."""


def surface(*packages: str) -> dict[str, Entry]:
    """Every public name under these packages."""
    return dict(sorted(pair for p in packages for pair in _names(p, importlib.import_module(p))))


def breaks(old: dict[str, Entry], new: dict[str, Entry]) -> Iterator[str]:
    """What a program written against `old` could miss in `new`."""
    for name, entry in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif name.endswith("()"):
            yield from (f"{name}: {fault}" for fault in _call_breaks(entry, new[name]))
        elif entry and entry != new[name]:
            yield f"{name} was {entry}, and is {new[name]}"


def _call_breaks(old: Entry, new: Entry) -> Iterator[str]:
    before, after = ([text.split(" ", 2) for text in entry] for entry in (old, new))
    found = {name: (place, kind, default) for place, (kind, name, default) in enumerate(after)}
    for place, (kind, name, default) in enumerate(before):
        if kind.startswith("VAR"):
            continue  # What it passed on is checked where it arrives.
        if name not in found:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = found[name]
        if kind != "KEYWORD_ONLY" and (new_place != place or new_kind == "KEYWORD_ONLY"):
            yield f"{name} is no longer argument {place}"
        if default not in (REQUIRED, new_default):
            yield f"the default of {name} was {default}, and is {new_default}"
    known = {name for _, name, _ in before}
    for kind, name, default in after:
        if name not in known and default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


def _names(path: str, value: object) -> Iterator[tuple[str, Entry]]:
    yield path, []
    if isinstance(value, ModuleType):
        own = [n for n, v in vars(value).items() if getattr(v, "__module__", "") == path]
        for name in getattr(value, "__all__", [n for n in own if not n.startswith("_")]):
            yield from _names(f"{path}.{name}", getattr(value, name))
    elif isinstance(value, enum.EnumMeta):
        yield from ((f"{path}.{n}", [repr(m.value)]) for n, m in value.__members__.items())
    elif isinstance(value, type):
        yield from _members(path, value)
    elif callable(value):
        yield f"{path}()", _parameters(value)


def _members(path: str, cls: type) -> Iterator[tuple[str, Entry]]:
    if issubclass(cls, tuple):
        yield f"{path}._fields", list(getattr(cls, "_fields", ()))  # They can be unpacked.
    if cls.__name__ not in RESULTS and not issubclass(cls, Warning):
        yield f"{path}()", _parameters(cls)
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] not in ("cpjax", "theory"):
            continue
        assigned = re.findall(r"\bself\.([a-z]\w*)(?=[^\n(]* = )", inspect.getsource(base))
        for name in [*assigned, *inspect.get_annotations(base), *vars(base)]:
            if not name.startswith("_"):
                yield f"{path}.{name}", []
                if inspect.isroutine(method := getattr(cls, name, None)) and callable(method):
                    yield f"{path}.{name}()", _parameters(method)


def _parameters(function: Callable[..., object]) -> Entry:
    def shown(default: object) -> str:
        if default is inspect.Parameter.empty:
            return REQUIRED
        return getattr(default, "__name__", None) or repr(default)

    parameters = inspect.signature(function).parameters.values()
    return [f"{p.kind.name} {p.name} {shown(p.default)}" for p in parameters]


def main() -> None:
    parser = argparse.ArgumentParser(description="Check the public surface against the releases.")
    parser.add_argument("--record", action="store_true", help="write this version's snapshot")
    record, current = parser.parse_args().record, surface(*PACKAGES)
    if record:
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(e)}" for name, e in current.items())
        version = importlib.import_module("cpjax").__version__
        (FOLDER / f"api-{version}.json").write_text(f"{{\n{lines}\n}}\n")
    snapshots = sorted(FOLDER.glob("api-*.json"))
    faults = [
        f"{path.stem}: {fault}"
        for path in snapshots
        for fault in breaks(json.loads(path.read_text()), current)
    ]
    if faults or not snapshots:
        sys.exit("\n".join(faults) or f"There is no snapshot in {FOLDER}.")
    print(f"The public surface keeps {', '.join(path.stem for path in snapshots)}.")


if __name__ == "__main__":
    main()
