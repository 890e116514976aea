"""The progress bar of a search, whose length is known only roughly until it ends."""

from typing import Self

from tqdm import tqdm


class Progress:
    """A bar over the `expected` candidates. Its total grows if need be, and ends as the count."""

    def __init__(self, expected: int, *, show: bool) -> None:
        self._bar = tqdm(desc="Selecting", total=expected, unit=" candidates", disable=not show)

    def advance(self, candidates: int = 1) -> None:
        """Count some more candidates as tried."""
        self._bar.total = max(self._bar.total, self._bar.n + candidates + 1)
        self._bar.update(candidates)

    def say(self, text: str) -> None:
        """Show what is going on."""
        self._bar.set_postfix_str(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._bar.total = self._bar.n
        self._bar.close()
