"""Progress: a bar for work that can be counted, and a line for work that turns out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self

_QUIET_SECONDS = 2.0


class ProgressBar:
    """A bar over `total` pieces of work, of which `done` were finished earlier.

    A `rough` total is a guess: it grows if need be, and ends as the count.
    """

    def __init__(
        self, label: str, total: int, unit: str, *, show: bool, done: int = 0, rough: bool = False
    ) -> None:
        from tqdm import tqdm  # It takes long to import, and a quick fit has no use for it.

        self._rough = rough
        self._bar = tqdm(
            desc=label, total=total, initial=done, unit=f" {unit}", smoothing=0, disable=not show
        )

    @property
    def done(self) -> int:
        """How many pieces the bar has counted."""
        return self._bar.n

    def advance(self, pieces: int = 1) -> None:
        """Count some more pieces as done."""
        if self._rough:
            self._bar.total = max(self._bar.total, self.done + pieces + 1)
        self._bar.update(pieces)

    def say(self, text: str) -> None:
        """Show what is going on."""
        self._bar.set_postfix_str(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._rough and kind is None:
            self._bar.total = self.done
        self._bar.close()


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
            from tqdm import tqdm

            line = tqdm(bar_format="{desc}", leave=False)
        line.set_description_str(f"cpjax, {seconds:.0f} s: {text()}")

    try:
        yield show
    finally:
        if line is not None:
            line.close()
