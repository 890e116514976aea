"""A fitted autoregression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpjax import inference
from cpjax.fitting.results import Fit
from cpjax.inference.checks import warn_if_explosive
from cpjax.inference.granger import Cause, Granger
from cpjax.inference.predictive import Modes, Predictive
from cpjax.inference.shocks import Shock
from cpjax.labelled.lazy import xr
from cpjax.models.forms import Data, LikeY
from cpjax.models.model import Model
from cpjax.models.origin import forecast_origin


class Forecaster:
    """What a fitted autoregression and an average of them share."""

    @property
    def _predictive(self) -> Predictive:
        raise NotImplementedError

    def forecast_quantiles(
        self,
        steps: int = 1,
        levels: Sequence[float] = (0.1, 0.5, 0.9),
        *,
        history: Data | None = None,
        exog: Data | None = None,
        total: Modes = None,
        ended_after: int | None = None,
    ) -> xr.DataArray:
        """Quantiles of each of the next `steps` periods.

        Their spread follows each series' recent errors. Their shape is that of the errors of past
        forecasts: on held-out rows for a result of `auto_tar`, and otherwise on the training rows,
        scaled up for the parameters. Counts and amounts stay at 0 or above.

        Args:
            steps: The horizon.
            levels: The probability below each quantile.
            history: A series to continue, as in `forecast`. Its last 100 rows or so set the spread.
            exog: The exogenous series in those periods, as in `forecast`.
            total: A mode, by name or position, or a list of modes. The quantiles are then those of
                the sums over it, from 1,000 paths.
            ended_after: A series with no value in this many of the history's last rows counts as
                discontinued: it is NaN, and left out of totals. By default none does.

        Returns:
            An array over `quantile`, time and the modes, in the units of `Y`.

        Warns:
            StationarityWarning: If the spectral radius is 1 or more.
        """
        return self._predictive.quantiles(steps, levels, history, exog, total, ended_after)


class TARFit(Fit, Forecaster):
    """A fitted autoregression, as `fit_tar` returns it.

    Fitted values, residuals and factor series start `lags` rows after `Y` does. With `log` or
    `difference`, they describe the transformed series, as do `predict` and impulse responses.
    Forecasts, their intervals and simulated paths are in levels.
    """

    @property
    def lags(self) -> int:
        """The longest lag."""
        return self.sample.lags

    @property
    def lag_list(self) -> tuple[int, ...]:
        """The lags in use."""
        return self.sample.lag_list

    @property
    def spectral_radius(self) -> float:
        """The spectral radius of the companion matrix. Below 1, the model is stationary."""
        return self.model.operator.spectral_radius

    def forecast(
        self,
        steps: int = 1,
        *,
        history: Data | None = None,
        exog: Data | None = None,
        given: Data | None = None,
    ) -> LikeY:
        """Forecast each of the next `steps` periods.

        Args:
            steps: The horizon.
            history: A series to continue in place of the training data, with `lags` rows or more.
                With a season or a trend it needs dates, or must begin with the training rows.
            exog: The exogenous series in those periods, if the model has any. If it has dates,
                it may cover other periods too.
            given: Rows for some of those periods, with NaN where unknown. The known cells move
                the others through the noise's covariance: see `inference.conditional_forecast`.

        Returns:
            `steps` rows in the form of the training `Y`, at the times that follow it.

        Warns:
            StationarityWarning: If the spectral radius is 1 or more.
            OutlierWarning: If a series of `history` is so far out that it spoils the others.
        """
        if given is not None:
            return inference.conditional_forecast(self, steps, given, history=history, exog=exog)
        origin = forecast_origin(self.model, steps, history, exog)
        warn_if_explosive(self.model)
        return origin.wrap(origin.levels(origin.centre))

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
        """The lower and the upper limits of `forecast`. See `inference.forecast_interval`."""
        return inference.forecast_interval(
            self, steps, level, history=history, exog=exog, given=given, noise=noise
        )

    def forecast_covariance(self, steps: int = 1, *, noise: str = "full") -> np.ndarray:
        """The forecast errors' dense covariances. See `inference.forecast_covariance`."""
        return inference.forecast_covariance(self, steps, noise=noise)

    def simulate_paths(
        self,
        steps: int,
        paths: int = 100,
        *,
        seed: int = 0,
        history: Data | None = None,
        exog: Data | None = None,
        given: Data | None = None,
        noise: str = "full",
    ) -> xr.DataArray:
        """Possible futures. See `inference.simulate_paths`."""
        return inference.simulate_paths(
            self, steps, paths, seed=seed, history=history, exog=exog, given=given, noise=noise
        )

    def impulse_response(
        self,
        shock: Shock,
        steps: int = 10,
        *,
        generalized: bool = False,
        noise: str = "full",
        cumulative: bool = False,
    ) -> xr.DataArray:
        """The response to a shock in a cell or a pattern. See `inference.impulse_response`."""
        return inference.impulse_response(
            self, shock, steps, generalized=generalized, noise=noise, cumulative=cumulative
        )

    def variance_decomposition(
        self,
        by: str | int,
        steps: int = 10,
        *,
        keep: Sequence[str | int] | None = None,
        noise: str = "modewise",
        normalize: bool = True,
        channel: str = "both",
    ) -> xr.DataArray:
        """Forecast-error variance by a mode's labels. See `inference.variance_decomposition`."""
        return inference.variance_decomposition(
            self, by, steps, keep=keep, noise=noise, normalize=normalize, channel=channel
        )

    @property
    def _predictive(self) -> Predictive:
        return Predictive.of(self.model)

    def granger_test(self, cause: Cause) -> Granger:
        """Whether some labels of a mode help to predict the rest. See `inference.granger_test`."""
        return inference.granger_test(self, cause)


def result(model: Model) -> Fit:
    """The fit of the right class."""
    return (TARFit if model.sample.lags else Fit)(model)
