"""What a selection returns."""

import dataclasses
from typing import TYPE_CHECKING, Generic, TypeVar

import pandas as pd

from cpjax.fitting.average import Average
from cpjax.fitting.results import Fit
from cpjax.fitting.summary import Report

Chosen = TypeVar("Chosen", bound=Fit | Average)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Generic[Chosen]):
    """The result of `select`, `select_tar`, `auto_fit` or `auto_tar`.

    It passes on what it lacks to `fit`, so `chosen.forecast(4)` is `chosen.fit.forecast(4)`.

    Attributes:
        fit: The chosen model, fitted to all rows. That of `auto_fit` or `auto_tar` is an `Average`.
        scores: One row per candidate tried, best first: its settings, its `score` and whether it
            was `chosen`. `select` and `select_tar` give `lags` (of an autoregression), `rank`,
            `ridge` and `sparsity`, and in cross-validation the `std_error` of the difference from
            the best score, with outlying rows clipped. `auto_fit` and `auto_tar` add the settings
            of the other terms, and each candidate's `weight` in the average.
        criterion: What the scores are: `"cv"`, `"aic"`, `"bic"` or `"test"`. Those of `"test"` are
            p-values, in order of rank.
        account: What `auto_fit` or `auto_tar` chose and why, in plain words.
        cp_gain: The share of the validation error that the CP term saves there, beside the best
            average without it.
    """

    fit: Chosen
    scores: pd.DataFrame
    criterion: str
    account: str = ""
    cp_gain: float | None = None

    def summary(self) -> str:
        """How the model was chosen, and then its own summary."""
        if isinstance(self.fit, Average) and self.fit.account:
            return self.fit.summary()
        return Report(f"{self.account or self._heading()}\n\n{self.fit.summary()}")

    def __repr__(self) -> str:
        best = self.scores.head().to_string(index=False)
        return self.account or f"{self._heading()}\n{self.fit!r}\n{best}"

    def _heading(self) -> str:
        return f"Selection by {self.criterion} among {len(self.scores)} candidates"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if name.startswith("_") or name == "fit":
                raise AttributeError(f"'Selection' object has no attribute {name!r}")
            return getattr(self.fit, name)
