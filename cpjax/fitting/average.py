"""The mean of several fits' predictions."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cpjax.archive import FilePath
from cpjax.fitting import members
from cpjax.fitting.choice import Choice
from cpjax.fitting.results import Fit
from cpjax.fitting.storage import write_models
from cpjax.fitting.summary import Report, Summary, data_facts
from cpjax.fitting.tar import Forecaster, TARFit
from cpjax.inference import Nowcast
from cpjax.inference.checks import warn_if_explosive
from cpjax.inference.ensemble import Ensemble, exog_for
from cpjax.inference.forecasts import is_empirical
from cpjax.inference.level_responses import level_responses
from cpjax.inference.predictive import Predictive
from cpjax.inference.shocks import Shock
from cpjax.labelled.lazy import pd, xr
from cpjax.models import guards
from cpjax.models.forms import Data, LikeY


class Average(Forecaster):
    """Several fits of one data set, which predict their weighted mean, as `average` returns them.

    Loadings and standard errors belong to a member: ask `best`, or another of `fits`.

    One that `auto_tar` chose guards its forecasts. Counts and amounts stay at 0 or above, and a
    series far outside its training range moves the others only as if it were near it. Its fitted
    values, residuals and impulse responses are those of `Y` itself, whatever transforms its members
    have. So are those of any average whose members differ in their transforms.

    Attributes:
        fits: The members.
        weights: Their shares, which sum to 1.
        choice: The plain record of the search that chose them, if one did.
    """

    def __init__(
        self, fits: tuple[Fit, ...], weights: np.ndarray | None = None, choice: Choice | None = None
    ) -> None:
        self.fits: tuple[Fit, ...] = fits
        self.weights: np.ndarray = np.full(len(fits), 1 / len(fits)) if weights is None else weights
        self.choice: Choice | None = choice

    @property
    def best(self) -> Fit:
        """The member to interpret: the one that the search names, or else that of most weight."""
        return self.fits[self._best_place]

    @property
    def best_settings(self) -> dict[str, Any]:
        """The arguments with which `fit_tar(Y, **settings)` or `fit(X, Y, **settings)` fits `best`.

        Any `exog` or `row_weights` must be passed too.
        """
        return members.settings(self.best.model)

    @property
    def account(self) -> str:
        """What `auto_tar` or `auto_fit` chose and why, if either did."""
        return self.choice.account if self.choice else ""

    @property
    def cp_gain(self) -> float | None:
        """The share of that search's validation error that the CP term saves."""
        return self.choice.cp_gain if self.choice else None

    @property
    def scores(self) -> pd.DataFrame | None:
        """That search's candidates, as in `Selection`."""
        return self.choice.scores if self.choice else None

    @property
    def fitted_values(self) -> LikeY:
        """The mean of the members' fitted values, on the rows that all of them predict."""
        return self._on_shared_rows("fitted_values")

    @property
    def residuals(self) -> LikeY:
        """`Y` less the fitted values."""
        return self._on_shared_rows("residuals")

    def predict(self, X: Data, *, exog: Data | None = None) -> LikeY:
        """The mean of the members' `predict(X)`."""
        in_levels, samples = self._is_in_levels, [fit.sample for fit in self.fits]
        if len({s.lag_list for s in samples}) > 1 or (
            in_levels and any(s.transform.lost for s in samples)
        ):
            raise ValueError(
                "The members differ in their lags, or reach beyond them for a level, so no one X "
                "suits them all: use forecast(history=...), or ask one of fits."
            )

        def predict(fit: Any, X: Any) -> LikeY:
            transform, beside = fit.sample.transform, self._for(fit, exog)
            if not in_levels:
                return fit.predict(X, exog=beside)
            return transform.uncurve(fit.predict(transform.curve(X), exog=beside))

        return self._mean(predict(fit, X) for fit in self.fits)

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
        if given is not None:
            options = {"history": history, "given": given}
            parts = (
                fit.forecast(steps, exog=self._for(fit, exog), **options)
                for fit in self._autoregressions()
            )
            return self._floored(self._mean(parts), history, given)
        ensemble = self._predictive.ensemble
        origins = ensemble.origins(steps, history, exog)
        for model in ensemble.models:
            warn_if_explosive(model)
        return ensemble.sample.y.labels.wrap(ensemble.forecast(origins), origins[0].time)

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
        """The lower and the upper limits of `forecast`.

        They are two of `forecast_quantiles` if `noise` is `"empirical"`, and by default for a
        result of `auto_tar` with no `given` cells. Otherwise they are the means of the members'
        normal limits, which gives averaging no credit.
        """
        if is_empirical(noise, given) or (self.choice and noise == "full" and given is None):
            return self._predictive.interval(steps, level, history, exog)
        limits = [
            fit.forecast_interval(
                steps, level, history=history, exog=self._for(fit, exog), given=given, noise=noise
            )
            for fit in self._autoregressions()
        ]
        lower, upper = (
            self._floored(self._mean(side), history, given) for side in zip(*limits, strict=True)
        )
        return lower, upper

    def simulate_paths(
        self,
        steps: int,
        paths: int = 100,
        *,
        seed: int = 0,
        history: Data | None = None,
        exog: Data | None = None,
        ended_after: int | None = None,
    ) -> xr.DataArray:
        """Draws from the distribution of `forecast_quantiles`, over `path`, time and the modes."""
        return self._predictive.paths(steps, paths, seed, history, exog, ended_after)

    def impulse_response(
        self,
        shock: Shock,
        steps: int = 10,
        *,
        generalized: bool = False,
        noise: str = "full",
        cumulative: bool = False,
    ) -> xr.DataArray:
        """The mean of the members' responses. See `inference.impulse_response`.

        Where responses of logs or powers are put in the units of `Y`, they are those to a small
        shock at each series' mean.
        """
        fits = self._autoregressions()
        options = {"generalized": generalized, "cumulative": cumulative}
        if self._is_in_levels:
            parts = [
                level_responses(fit.model, shock, steps, noise=noise, **options) for fit in fits
            ]
        else:
            parts = [fit.impulse_response(shock, steps, noise=noise, **options) for fit in fits]
        return parts[0].copy(data=self._predictive.ensemble.mean(part.values for part in parts))

    def summary(self) -> str:
        """A report of the data, and of each member's share and terms."""
        text = self._summary().text()
        return Report(f"{self.account}\n\n{text}") if self.account else text

    def save(self, path: FilePath) -> None:
        """Write the members, any account, and one copy of the data, to a file for `load`."""
        write_models(path, [fit.model for fit in self.fits], self.weights, self.choice)

    def __repr__(self) -> str:
        return f"Average({len(self.fits)} fits, first={self.fits[0]!r})"

    def _repr_html_(self) -> str:
        summary = self._summary()
        return summary._replace(notes=[*filter(None, [self.account]), *summary.notes]).html()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if (
                name.startswith("_")
                or name in ("fits", "weights", "choice")
                or not hasattr(self.fits[0], name)
            ):
                raise AttributeError(f"'Average' object has no attribute {name!r}")
            raise AttributeError(
                f"An average has no {name} of its own: ask a member, such as the one that is best "
                f"to interpret, .fits[{self._best_place}].{name}."
            )

    @functools.cached_property
    def _predictive(self) -> Predictive:
        models, choice = tuple(fit.model for fit in self._autoregressions()), self.choice
        ensemble = Ensemble(models, self.weights, guarded=choice is not None)
        return Predictive(ensemble, choice.calibration if choice else None)

    @property
    def _best_place(self) -> int:
        return self.choice.best if self.choice else int(self.weights.argmax())

    @property
    def _is_in_levels(self) -> bool:
        transforms = {fit.sample.transform for fit in self.fits}
        return len(transforms) > 1 or bool(self.choice and any(transforms))

    def _summary(self) -> Summary:
        models = [fit.model for fit in self.fits]
        notes = [] if self.choice else members.listed(models, self.weights.tolist())
        for place, model in enumerate(models):
            notes += [f"Warning of member {place}: {p.message}" for p in model.problems]
        shortest = max((fit.sample for fit in self.fits), key=lambda sample: sample.first_row)
        left_out = ("Predictor", "Transform") if self._is_in_levels else ("Predictor",)
        facts = [fact for fact in data_facts(shortest) if fact[0] not in left_out]
        return Summary(f"Average of {len(self.fits)} fits", facts, [], notes)

    def _mean(self, parts: Iterable[Any]) -> LikeY:
        return sum(part * weight for part, weight in zip(parts, self.weights, strict=True))

    def _on_shared_rows(self, name: str) -> LikeY:
        sample = min((fit.sample for fit in self.fits), key=lambda sample: sample.time.size)
        if not self._is_in_levels:
            parts = (getattr(fit, name) for fit in self.fits)
            return self._mean(getattr(rows, "iloc", rows)[-sample.time.size :] for rows in parts)
        ensemble = self._predictive.ensemble
        values = ensemble.fitted(ensemble.pasts, sample.time.size)
        if name == "residuals":
            values = ensemble.pasts[0].values[-len(values) :] - values
        return sample.y.labels.wrap(values, sample.time)

    def _floored(self, rows: Any, history: Data | None, given: Data | None) -> LikeY:
        """`rows` within the guard on counts, which a scenario with negative cells lifts."""
        sample = self.fits[0].sample
        if not self.choice or (given is not None and np.any(np.asarray(given) < 0)):
            return rows
        values = sample.read_history(history).values.reshape(-1, *sample.response_shape)
        floor = guards.floor(sample, values).reshape(sample.y.labels.shape)
        return np.maximum(rows, np.asarray(sample.y.labels.wrap(floor[None], sample.time[:1])))

    def _for(self, member: Fit, exog: Data | None) -> Data | None:
        return exog_for(member.model, [fit.model for fit in self.fits], exog)

    def _autoregressions(self) -> list[TARFit]:
        found = [fit for fit in self.fits if isinstance(fit, TARFit)]
        if not found:
            raise ValueError("This is an average of regressions: use predict(X).")
        return found
