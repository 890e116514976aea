"""The mean of several fits' predictions."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cpjax.archive import FilePath
from cpjax.fitting.results import Fit
from cpjax.fitting.storage import write_models
from cpjax.fitting.summary import Summary, data_facts, term_names
from cpjax.fitting.tar import TARFit
from cpjax.inference import Nowcast
from cpjax.labelled.inputs import numbers
from cpjax.models.forms import Data, LikeY
from cpjax.models.series import Series


class Average:
    """Several fits of one data set, which predict their weighted mean, as `average` returns them.

    Loadings, standard errors and impulse responses belong to a member: ask one of `fits`.

    Attributes:
        fits: The members.
        weights: Their shares, which sum to 1.
    """

    def __init__(self, fits: tuple[Fit, ...], weights: np.ndarray | None = None) -> None:
        self.fits: tuple[Fit, ...] = fits
        self.weights: np.ndarray = np.full(len(fits), 1 / len(fits)) if weights is None else weights

    @property
    def fitted_values(self) -> LikeY:
        """The mean of the members' fitted values, on the rows that all of them predict."""
        return self._on_shared_rows(lambda fit: fit.fitted_values)

    @property
    def residuals(self) -> LikeY:
        """`Y` less the fitted values."""
        return self._on_shared_rows(lambda fit: fit.residuals)

    def predict(self, X: Data, *, exog: Data | None = None) -> LikeY:
        """The mean of the members' `predict(X)`."""
        self._require_one_transform()
        if len({fit.sample.lag_list for fit in self.fits}) > 1:
            raise ValueError(
                "The members differ in their lags, so no one X suits them all: use "
                "forecast(history=...), or ask one of fits."
            )
        return self._mean(fit.predict(X, exog=self._for(fit, exog)) for fit in self.fits)

    def nowcast(
        self, X: Data, *, exog: Data | None = None, history: Sequence[Data] | None = None
    ) -> Nowcast:
        """`predict` with intervals and contributions, as `Fit.nowcast` gives them."""
        return Nowcast([fit.model for fit in self.fits], self.weights, X, exog, history)

    def forecast(
        self,
        steps: int = 1,
        *,
        history: Data | None = None,
        exog: Data | None = None,
        given: Data | None = None,
    ) -> LikeY:
        """The mean of the members' `forecast`, each continuing its own path."""
        return self._mean(
            fit.forecast(steps, history=history, exog=self._for(fit, exog), given=given)
            for fit in self._autoregressions()
        )

    def forecast_interval(
        self,
        steps: int = 1,
        level: float = 0.95,
        *,
        history: Data | None = None,
        exog: Data | None = None,
        given: Data | None = None,
        noise: str = "full",
    ) -> tuple[LikeY, LikeY]:
        """The means of the members' lower and upper limits.

        The error of a mean has at most the mean of the members' standard deviations, so this
        interval gives averaging no credit.
        """
        limits = [
            fit.forecast_interval(
                steps, level, history=history, exog=self._for(fit, exog), given=given, noise=noise
            )
            for fit in self._autoregressions()
        ]
        return self._mean(lower for lower, _ in limits), self._mean(upper for _, upper in limits)

    def forecast_quantiles(
        self,
        steps: int = 1,
        levels: Sequence[float] = (0.1, 0.5, 0.9),
        *,
        history: Data | None = None,
        exog: Data | None = None,
    ) -> LikeY:
        """The means of the members' quantiles, over `quantile`, time and the modes."""
        return self._mean(
            fit.forecast_quantiles(steps, levels, history=history, exog=self._for(fit, exog))
            for fit in self._autoregressions()
        )

    def summary(self) -> str:
        """A report of the data, and of each member's share and terms."""
        return self._summary().text()

    def save(self, path: FilePath) -> None:
        """Write every member, and one copy of the training data, to a file for `load`."""
        write_models(path, [fit.model for fit in self.fits], self.weights)

    def __repr__(self) -> str:
        return f"Average({len(self.fits)} fits, first={self.fits[0]!r})"

    def _repr_html_(self) -> str:
        return self._summary().html()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if (
                name.startswith("_")
                or name in ("fits", "weights")
                or not hasattr(self.fits[0], name)
            ):
                raise AttributeError(f"'Average' object has no attribute {name!r}")
            raise AttributeError(
                f"An average has no {name} of its own: ask a member, such as the one of most "
                f"weight, .fits[{self.weights.argmax()}].{name}."
            )

    def _summary(self) -> Summary:
        table, notes = [("Member", "Share", "Rank", "Ridge", "Terms")], []
        for place, (fit, weight) in enumerate(zip(self.fits, self.weights, strict=True)):
            lags = f"; lags {list(fit.sample.lag_list)}" if fit.sample.lags else ""
            terms = ", ".join(term_names(fit.model)) + lags
            table.append((str(place), f"{weight:.3g}", str(fit.rank), f"{fit.ridge:g}", terms))
            notes += [f"Warning of member {place}: {p.message}" for p in fit.model.problems]
        shortest = max((fit.sample for fit in self.fits), key=lambda sample: sample.first_row)
        facts = [fact for fact in data_facts(shortest) if fact[0] != "Predictor"]
        return Summary(f"Average of {len(self.fits)} fits", facts, table, notes)

    def _mean(self, parts: Iterable[LikeY]) -> LikeY:
        return sum(part * weight for part, weight in zip(parts, self.weights, strict=True))

    def _on_shared_rows(self, rows_of: Callable[[Fit], LikeY]) -> LikeY:
        self._require_one_transform()
        count = min(fit.sample.time.size for fit in self.fits)
        return self._mean(getattr(rows, "iloc", rows)[-count:] for rows in map(rows_of, self.fits))

    def _for(self, member: Fit, exog: Data | None) -> Data | None:
        """`exog`, unless it is for other members only."""
        return exog if member.sample.exog or not any(f.sample.exog for f in self.fits) else None

    def _autoregressions(self) -> list[TARFit]:
        members = [fit for fit in self.fits if isinstance(fit, TARFit)]
        if not members:
            raise ValueError("This is an average of regressions: use predict(X).")
        return members

    def _require_one_transform(self) -> None:
        if len({fit.sample.transform for fit in self.fits}) > 1:
            raise ValueError(
                "The members differ in log or difference, so only their forecasts are on one "
                "scale: use forecast, or ask one of fits."
            )


def average(fits: Iterable[Fit], weights: Sequence[float] | np.ndarray | None = None) -> Average:
    """Average the predictions of fits from several starts, which helps much on short samples.

    For example, `average(fit_tar(Y, 3, init="random", seed=seed) for seed in range(8))`.

    Args:
        fits: Regressions, or autoregressions, of the same data. Their terms and options may differ.
        weights: A number of 0 or more for each, to be scaled to sum to 1. Equal by default.

    Returns:
        A model with `predict`, `forecast`, `forecast_interval`, `summary` and `save`.
    """
    members = tuple(fits) if isinstance(fits, Iterable) else ()
    if not members or not all(isinstance(fit, Fit) for fit in members):
        raise ValueError("fits must hold one or more results of fit or fit_tar: pass a list.")
    first = members[0].sample
    for position, fit in enumerate(members[1:], start=1):
        sample = fit.sample
        same_x = bool(sample.lags) == bool(first.lags) and (first.lags or _same(sample.x, first.x))
        if not (same_x and _same(sample.given, first.given)):
            raise ValueError(
                f"fits[{position}] and fits[0] were fitted to different data: fit every member to "
                "the same data, with the same labels."
            )
    if weights is None:
        return Average(members)
    shares = numbers(weights, "weights")
    if shares.shape != (len(members),) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
        raise ValueError(
            f"weights is {weights!r}: pass a number of 0 or more for each of {len(members)} fits, "
            "and not all 0."
        )
    return Average(members, shares / shares.sum())


def _same(a: Series, b: Series) -> bool:
    if a.labels.container != b.labels.container:
        return False
    if not np.array_equal(a.values, b.values, equal_nan=True):
        return False
    left, right = a.labels.wrap(a.values), b.labels.wrap(b.values)
    return a.labels.container == "numpy" or left.equals(right)
