"""The mean of several fits' predictions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cpjax.archive import FilePath
from cpjax.fitting.results import Fit, TARFit
from cpjax.fitting.storage import write_models
from cpjax.models.sample import Series


class Average:
    """Several fits of one data set, which predict their mean, as `average` returns them.

    Attributes:
        fits: The members.
    """

    def __init__(self, fits: tuple[Fit, ...]) -> None:
        self.fits: tuple[Fit, ...] = fits

    def predict(self, X: Any) -> Any:
        """The mean of the members' `predict(X)`."""
        return sum(fit.predict(X) for fit in self.fits) / len(self.fits)

    def forecast(self, steps: int = 1, *, history: Any = None) -> Any:
        """The mean of the members' `forecast`, each continuing its own path."""
        members = [fit for fit in self.fits if isinstance(fit, TARFit)]
        if not members:
            raise ValueError("This is an average of regressions: use predict(X).")
        return sum(fit.forecast(steps, history=history) for fit in members) / len(members)

    def save(self, path: FilePath) -> None:
        """Write every member, and one copy of the training data, to a file for `load`."""
        write_models(path, [fit.model for fit in self.fits], average=True)

    def __repr__(self) -> str:
        return f"Average({len(self.fits)} fits, first={self.fits[0]!r})"


def average(fits: Iterable[Fit]) -> Average:
    """Average the predictions of fits from several starts, which helps much on short samples.

    For example, `average(fit_tar(Y, 3, init="random", seed=seed) for seed in range(8))`.

    Args:
        fits: Regressions, or autoregressions, of the same data. Their options may differ.

    Returns:
        A model with `predict`, `forecast` and `save`.
    """
    members = tuple(fits) if isinstance(fits, Iterable) else ()
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise ValueError("fits must hold one or more results of fit or fit_tar: pass a list.")
    first = members[0]
    for position, fit in enumerate(members[1:], start=1):
        pairs = (
            (fit.model.sample.x, first.model.sample.x),
            (fit.model.sample.y, first.model.sample.y),
        )
        if type(fit) is not type(first) or not all(_same(*pair) for pair in pairs):
            raise ValueError(
                f"fits[{position}] and fits[0] were fitted to different data: fit every member to "
                "the same data, with the same labels."
            )
    return Average(members)


def _same(a: Series, b: Series) -> bool:
    if a.labels.container != b.labels.container or not np.array_equal(a.values, b.values):
        return False
    left, right = a.labels.wrap(a.values), b.labels.wrap(b.values)
    return a.labels.container == "numpy" or left.equals(right)
