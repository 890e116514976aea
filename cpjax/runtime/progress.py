"""A line of progress for work that turns out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[Callable[[], str]], None]]:
    """A function that shows a text, in a terminal or a notebook, once a few seconds have passed.

    The text is given as a function, so that it costs nothing while the line is hidden. The line
    is erased at the end. Workers show none: their caller reports for them.
    """
    watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    watched &= threading.current_thread() is threading.main_thread()
    began, line = time.monotonic(), None

    def show(text: Callable[[], str]) -> None:
        nonlocal line
        if not watched or (seconds := time.monotonic() - began) < _QUIET_SECONDS:
            return
        if line is None:
            from tqdm import tqdm  # It takes long to import, and a quick fit has no use for it.

            line = tqdm(bar_format="{desc}", leave=False)
        line.set_description_str(f"cpjax, {seconds:.0f} s: {text()}")

    try:
        yield show
    finally:
        if line is not None:
            line.close()
