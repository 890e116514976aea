"""Fitted models."""

from __future__ import annotations

import functools
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

import cpjax
from cpjax.archive import FilePath
from cpjax.checks import integer
from cpjax.core import CP, Estimate, Status
from cpjax.fitting.summary import Report, summarize
from cpjax.labelled.labels import Axis, Labels, counted, data_array
from cpjax.labelled.lazy import xr
from cpjax.models import algebra, engine
from cpjax.models.diagnostics import Problem, find_problems, stationarity_problems
from cpjax.models.options import Levels, Options
from cpjax.models.sample import Sample

if TYPE_CHECKING:
    from cpjax.inference import Bootstrap, Parameters, Whiteness


class Fit:
    """A fitted regression, as `fit` returns it. It keeps a copy of its training data.

    With `standardize=True`, `coef`, `intercept`, `factor_series` and the losses describe the
    standardised data. Predictions, fitted values and residuals are always in the units of `Y`.

    Attributes:
        coef: The coefficient, a `CP` of NumPy arrays with weights in falling order.
        intercept: An array shaped like one response.
        loss: The summed squared error plus the ridge penalty.
        loss_history: The loss at the start and after each sweep.
        sweeps: How many sweeps ran.
        status: How the solver ended.
    """

    def __init__(self, sample: Sample, options: Options, found: Estimate) -> None:
        self._sample, self._options, self._estimate = sample, options, found
        self.coef: CP = found.coef
        self.intercept: np.ndarray = np.asarray(found.intercept)
        self.loss: float = float(found.loss)
        self.sweeps: int = int(found.sweeps)
        self.loss_history: np.ndarray = np.asarray(found.history)[: self.sweeps + 1]
        self.status: Status = Status(int(found.status))

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self.status == Status.CONVERGED

    @property
    def rank(self) -> int:
        """The number of components."""
        return self._options.rank

    @property
    def ridge(self) -> float:
        """The penalty on the squared weights."""
        return self._options.ridge

    @property
    def sparsity(self) -> Levels | None:
        """Each mode's sparsity level, or None for a dense fit."""
        return self._options.sparsity

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the coefficient's modes: the response's, the predictor's, then any lag."""
        return tuple(str(mode.name) for mode in self._sample.modes)

    @property
    def loadings(self) -> dict[str, xr.DataArray]:
        """Each mode's unit loadings by its name, with the dimensions `(mode, "component")`."""
        return self._label_factors(self.coef.factors)

    @property
    def factor_series(self) -> Any:
        """`X_t` contracted with each component's predictor loadings, shape `(T, R)`."""
        sample = self._sample
        series = algebra.factor_series(self.coef, sample.design()[0])
        if sample.y.labels.container == "numpy":
            return series
        modes = (counted("component", self.rank),)
        return Labels(sample.time, modes, sample.y.labels.container).wrap(series)

    @property
    def fitted_values(self) -> Any:
        """The predictions for the training rows, in the form of `Y`."""
        return self._sample.responses(self._predict(self._sample.design()[0]), self._sample.time)

    @property
    def residuals(self) -> Any:
        """`Y` less the fitted values."""
        return self._sample.deviations(self._residuals(), self._sample.time)

    def predict(self, X: Any) -> Any:
        """Predict the response for each row of `X`.

        Args:
            X: Predictors with time first. Labelled data are aligned by mode name and label, and
                plain arrays by position. For an autoregression, row `t` holds `Y_(t-1)`, or with
                several lags `Y_(t-1), Y_(t-2), ...` along a last mode `lag`.

        Returns:
            Predictions in the form of the training `Y`, at the times of `X`.
        """
        rows, time = self._sample.predictors(X)
        return self._sample.responses(self._predict(rows), time)

    def interaction(self, mode_a: str | int, mode_b: str | int, component: int = 0) -> xr.DataArray:
        """The outer product of one component's loadings on two modes, as in the paper's heatmaps.

        Args:
            mode_a: The mode of the rows, by name or by position in `modes`.
            mode_b: The mode of the columns.
            component: Which component, counted from 0 in order of falling weight.

        Returns:
            A matrix of unit Frobenius norm: the weight is left out.
        """
        a, b, component = self._interaction_indices(mode_a, mode_b, component)
        values = np.outer(self.coef.factors[a][:, component], self.coef.factors[b][:, component])
        axes = self._axes()
        return data_array(values, [axes[a], axes[b]]).assign_coords(component=component)

    def standard_errors(self, *, robust: bool = False) -> Parameters:
        """`.weights` and `.factors`, shaped like `coef`'s. See `inference.standard_errors`."""
        return cpjax.inference.standard_errors(self, robust=robust)

    def confidence_intervals(self, **options: Any) -> tuple[Parameters, Parameters]:
        """Limits for the weights and loadings. See `inference.confidence_intervals`."""
        return cpjax.inference.confidence_intervals(self, **options)

    def interaction_interval(
        self, mode_a: str | int, mode_b: str | int, component: int = 0, **options: Any
    ) -> xr.Dataset:
        """`interaction` with its uncertainty. See `inference.interaction_interval`."""
        return cpjax.inference.interaction_interval(self, mode_a, mode_b, component, **options)

    def bootstrap(self, draws: int = 200, **options: Any) -> Bootstrap:
        """Refits to resampled data. See `inference.bootstrap`."""
        return cpjax.inference.bootstrap(self, draws, **options)

    def noise_covariance(self, form: str = "diagonal") -> Any:
        """An estimate of the noise's covariance. See `inference.noise_covariance`."""
        return cpjax.inference.noise_covariance(self, form)

    def whiteness_test(self, lags: int = 3, **options: Any) -> Whiteness:
        """A test for autocorrelated noise. See `inference.whiteness_test`."""
        return cpjax.inference.whiteness_test(self, lags, **options)

    def summary(self) -> str:
        """A report of the model, its fit, its weights with their errors, and any warnings."""
        from cpjax.inference.errors import weight_errors

        errors, note = weight_errors(self)
        return Report(f"{summarize(self, errors)}\n\n{textwrap.fill(note, 88)}".rstrip())

    def save(self, path: FilePath) -> None:
        """Write the model, with its labels, scaling and training data, to a file for `load`."""
        from cpjax.fitting.storage import save

        save(path, self)

    def __repr__(self) -> str:
        lags = f", lags={self._sample.lags}" if self._sample.lags else ""
        sparsity = f", sparsity={self.sparsity}" if self.sparsity else ""
        ridge = f", ridge={self.ridge:g}" if self.ridge else ""
        return (
            f"{type(self).__name__}(shape={self.coef.shape}, rank={self.rank}{lags}{sparsity}"
            f"{ridge}, loss={self.loss:.6g}, converged={self.converged})"
        )

    def _predict(self, X: np.ndarray) -> np.ndarray:
        """Predictions from predictors, both in model units."""
        return algebra.predict(self.coef, X) + self.intercept

    def _residuals(self) -> np.ndarray:
        """The residuals in model units."""
        X, Y = self._sample.design()
        return Y - self._predict(X)

    def _problems(self) -> list[Problem]:
        order = len(self._sample.response_shape)
        return find_problems(self._estimate, self._options, self._sample.time.size, order)

    def _axes(self) -> list[Axis]:
        """The coefficient's modes, with lags counted from 1."""
        axes = list(self._sample.modes)
        if self._sample.lags > 1:
            axes[-1] = counted(str(axes[-1].name), axes[-1].size, first=1)
        return axes

    def _label_factors(self, factors: tuple[np.ndarray, ...]) -> dict[str, xr.DataArray]:
        """Arrays shaped like the coefficient's factors, labelled like `loadings`."""
        components = counted("component", self.rank)
        pairs = zip(self._axes(), factors, strict=True)
        return {str(axis.name): data_array(f.copy(), [axis, components]) for axis, f in pairs}

    def _interaction_indices(self, mode_a: Any, mode_b: Any, component: Any) -> tuple[int, ...]:
        """The arguments of `interaction` as checked positions."""
        a, b = self._mode_index(mode_a, "mode_a"), self._mode_index(mode_b, "mode_b")
        if a == b:
            raise ValueError(f"mode_a and mode_b are both {self.modes[a]!r}: pass two modes.")
        if integer(component, "component", 0) >= self.rank:
            raise ValueError(f"component is {component}: pass 0 to {self.rank - 1}.")
        return a, b, int(component)

    def _mode_index(self, mode: Any, name: str) -> int:
        modes = self.modes
        if isinstance(mode, str) and mode in modes:
            return modes.index(mode)
        if isinstance(mode, int | np.integer) and -len(modes) <= mode < len(modes):
            return int(mode) % len(modes)
        raise ValueError(f"{name} is {mode!r}: pass one of {list(modes)}, or its position.")


class TARFit(Fit):
    """A fitted autoregression, as `fit_tar` returns it.

    Fitted values, residuals and factor series start `lags` rows after `Y` does.
    """

    @property
    def lags(self) -> int:
        """The number of lags."""
        return self._sample.lags

    @functools.cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the companion matrix. Below 1, the model is stationary."""
        return engine.spectral_radius(self.coef)

    def forecast(self, steps: int = 1, *, history: Any = None) -> Any:
        """Forecast each of the next `steps` periods.

        Args:
            steps: The horizon.
            history: A series to continue in place of the training data, with `lags` rows or more.

        Returns:
            `steps` rows in the form of the training `Y`, at the times that follow it.
        """
        return self._sample.forecast(self._predict, steps, history)

    def forecast_interval(
        self, steps: int = 1, level: float = 0.95, **options: Any
    ) -> tuple[Any, Any]:
        """The lower and the upper limits of `forecast`. See `inference.forecast_interval`."""
        return cpjax.inference.forecast_interval(self, steps, level, **options)

    def forecast_covariance(self, steps: int = 1, **options: Any) -> np.ndarray:
        """The forecast errors' dense covariances. See `inference.forecast_covariance`."""
        return cpjax.inference.forecast_covariance(self, steps, **options)

    def simulate_paths(self, steps: int, paths: int = 100, **options: Any) -> xr.DataArray:
        """Possible futures. See `inference.simulate_paths`."""
        return cpjax.inference.simulate_paths(self, steps, paths, **options)

    def impulse_response(self, shock: Any, steps: int = 10, **options: Any) -> xr.DataArray:
        """The response to a shock in a cell or a pattern. See `inference.impulse_response`."""
        return cpjax.inference.impulse_response(self, shock, steps, **options)

    def variance_decomposition(
        self, by: str | int, steps: int = 10, **options: Any
    ) -> xr.DataArray:
        """Forecast-error variance by a mode's labels. See `inference.variance_decomposition`."""
        return cpjax.inference.variance_decomposition(self, by, steps, **options)

    def _problems(self) -> list[Problem]:
        return super()._problems() + stationarity_problems(self.spectral_radius)


def result(sample: Sample, options: Options, found: Estimate) -> Fit:
    """The model of the right class."""
    return (TARFit if sample.lags else Fit)(sample, options, found)
