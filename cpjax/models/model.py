"""The record of a fitted model, which inference, plots, summaries and files all read."""

from __future__ import annotations

import dataclasses
import functools
from typing import Protocol

import jax
import numpy as np

from cpjax.core import CP, Estimate, Status
from cpjax.core.terms import Regressors, Terms
from cpjax.models import algebra, diagnostics
from cpjax.models.operator import LagOperator
from cpjax.models.options import Options
from cpjax.models.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`Y_t = sum of the terms + E_t`, with the sample and the options that gave it.

    Everything here is plain NumPy in model units: standard units if the sample is standardised.
    "The rows" are those of `design`, which in an autoregression start after the longest lag.

    Attributes:
        sample: The training data, with their labels and scaling.
        options: How it was estimated.
        terms: The estimate. Its regressors go with `sample.columns()`, so the first is the
            intercept, and they alone give the value of a series that never varies.
        loss: The objective at the estimate.
        loss_history: The objective at the start and after each sweep.
        status: How the solver ended.
        noise_cov: The covariance that the estimator weighted by: variances, or one matrix per
            mode. None for scalar noise.
        row_weights: The weights of the rows, the user's times the guard against wild ones.
        wild: Whether each row was downweighted as wild, if the estimator looked for such rows.
        own_ridge: The penalty that shrinks each series' own lags.
    """

    sample: Sample
    options: Options
    terms: Terms
    loss: float
    loss_history: np.ndarray
    status: Status
    noise_cov: np.ndarray | tuple[np.ndarray, ...] | None = None
    row_weights: np.ndarray | None = None
    wild: np.ndarray | None = None
    own_ridge: np.ndarray | None = None

    @classmethod
    def from_estimate(cls, sample: Sample, options: Options, found: Estimate) -> Model:
        """The paper's model, from the result of `core.fit`."""
        history = np.asarray(found.history)[: int(found.sweeps) + 1]
        terms = pinned(Terms(found.coef, Regressors(found.intercept[None])), sample)
        return cls(sample, options, terms, float(found.loss), history, Status(int(found.status)))

    @classmethod
    def from_terms(cls, sample: Sample, options: Options, terms: Terms) -> Model:
        """A model of terms that were estimated elsewhere. Its loss is the summed squared error."""
        model = cls(sample, options, pinned(terms, sample), 0.0, np.zeros(1), Status.CONVERGED)
        weights = None if sample.weights is None else sample.weights[sample.lags :]
        squares = np.sum(model.residuals().reshape(sample.time.size, -1) ** 2, axis=1)
        loss = float(squares.sum() if weights is None else squares @ weights)
        return dataclasses.replace(
            model, loss=loss, loss_history=np.array([loss]), row_weights=weights
        )

    @property
    def coef(self) -> CP:
        """The CP term. A model that has none shows one component of weight 0."""
        if self.terms.cp is not None:
            return self.terms.cp
        return CP(np.zeros(1), tuple(np.eye(mode.size, 1) for mode in self.sample.modes))

    @property
    def intercept(self) -> np.ndarray:
        """Shape `(p...)`."""
        return np.asarray(self.regressors[0])

    @property
    def regressors(self) -> np.ndarray:
        """The coefficients of `sample.columns()`, shape `(k, p...)`."""
        assert self.terms.regressors is not None
        return np.asarray(self.terms.regressors.coef)

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's model, by the paper's estimator."""
        return is_plain(self.sample, self.options)

    @property
    def parameter_count(self) -> int:
        """The free parameters of all terms but the intercept, before any shrinkage."""
        rank, sparsity = self.options.rank, self.options.sparsity
        others = self.terms._replace(cp=None, regressors=None).parameters()
        count = int(others) + int(np.count_nonzero(self.regressors[1:]))
        return count + diagnostics.free_parameters(self.coef.shape, rank, sparsity)

    @functools.cached_property
    def operator(self) -> LagOperator:
        """All that an autoregression does with its past."""
        return LagOperator(self.terms, self.sample.lag_list)

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """The predictors with no gap: a regression's `X`, or the whole of an autoregression's `Y`.

        A regression's gaps hold means, and an autoregression's its own forecasts.
        """
        sample = self.sample
        if not sample.lags:
            return sample.x.completed(sample.x.values).reshape(-1, *sample.predictor_shape)
        return self.fill(sample.series(), sample.columns())

    @functools.cached_property
    def unusual(self) -> np.ndarray:
        """Whether each row is wild: by the estimator's verdict, or else by its residuals."""
        return diagnostics.wild_rows(self._row_squares) if self.wild is None else self.wild

    @functools.cached_property
    def problems(self) -> list[diagnostics.Concern]:
        """What a user should be warned of."""
        sample, weights = self.sample, self.row_weights
        rows = sample.time.size if weights is None else int(np.count_nonzero(weights))
        order = len(sample.response_shape)
        found = diagnostics.find_problems(self.coef, self.status, self.options, rows, order)
        if sample.lags and not self.operator.is_stationary:
            found += diagnostics.stationarity_problems(self.operator.spectral_radius)
        if self.wild is None:
            found += diagnostics.outlier_problems(self._row_squares, sample.time, sample.first_row)
        else:
            found += diagnostics.discard_problems(self.wild, sample.time, sample.first_row)
        return found + diagnostics.gap_problems(sample)

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictors `(n, q...)` and responses `(n, p...)`, with their gaps filled."""
        sample = self.sample
        if not sample.has_gaps:
            return sample.design()
        if sample.lags:
            return sample.lagged(self.filled)[:-1], self.filled[sample.lags :]
        return self.filled, np.where(sample.observed, sample.series(), self.predictions())

    def predict(self, X: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """The sum of the terms for each row of `X`, and of `columns` if the model has several."""
        if columns is None and len(self.regressors) == 1:
            columns = np.ones((len(X), 1))
        found = np.asarray(algebra.in_float64(self.terms).predict(X, columns))
        return found if columns is None else self.restrained(found, columns)

    def predictions(self) -> np.ndarray:
        """`predict` at the rows, `(n, p...)`. It makes no copy of the series for each lag."""
        sample = self.sample
        columns = sample.columns()[sample.lags :]
        if not sample.lags:
            return self.predict(self.filled, columns)
        predictions = self.operator.predictions(self.filled)
        predictions += self.intercept if columns.shape[1] == 1 else self.drift(columns)
        return self.restrained(predictions, columns)

    def residuals(self) -> np.ndarray:
        """The responses less their predictions, `(n, p...)`, and 0 in gaps."""
        residuals = self.predictions()
        np.subtract(self.sample.series()[self.sample.lags :], residuals, out=residuals)
        return np.where(self.sample.observed, residuals, 0) if self.sample.has_gaps else residuals

    def drift(self, columns: np.ndarray) -> np.ndarray:
        """What the regressors add at each row of `columns`."""
        return np.tensordot(columns, self.regressors, 1)

    def restrained(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Predictions less what their `columns` add beyond all that a series' rows determine."""
        return self.sample.extrapolation.restrained(values, columns, self.regressors)

    def path(self, recent: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The autoregression's forecasts after the `recent` rows, at the rows of `columns`."""
        drift = self.drift(columns)
        path = self.operator.continued(recent, self.restrained(drift, columns))
        beyond = self.sample.extrapolation.is_beyond(columns, drift.shape[1:])
        if not beyond.any():
            return path
        # The cells after such guesses were fitted with gaps as lags, filled as `fill` does.
        ahead = np.concatenate([recent, np.full_like(path, np.nan)])
        filled = self.fill(ahead, np.pad(columns, [(len(recent), 0), (0, 0)]))[len(recent) :]
        later = np.logical_or.accumulate(beyond.any(tuple(range(1, path.ndim)), keepdims=True))
        return np.where(later & ~beyond, filled, path)

    def fill(self, Y: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A series whose gaps hold the autoregression's forecasts, or at its start the means."""
        sample = self.sample
        if not (sample.has_gaps or np.isnan(Y).any()):
            return Y
        Y = np.where(sample.exists, Y, 0)
        level = sample.y.level.reshape(sample.response_shape)
        Y[: sample.lags] = np.where(np.isnan(Y[: sample.lags]), level, Y[: sample.lags])
        seen = np.concatenate([np.where(sample.exists, sample.series(), 0), Y])
        return self.operator.filled(Y, self.drift(columns), algebra.fill_bounds(seen))

    @functools.cached_property
    def _row_squares(self) -> np.ndarray:
        """Each row's weighted mean squared residual, beyond the rounding of an exact fit."""
        sample, size = self.sample, self.sample.time.size
        residuals, Y = self.residuals().reshape(size, -1), sample.series()
        unit = np.fmax(np.nanmax(Y), -np.nanmin(Y)) or 1.0
        counts = np.maximum(sample.observed.reshape(size, -1).sum(axis=1), 1)
        residuals /= unit
        squares = np.einsum("ij,ij->i", residuals, residuals) / counts
        squares = np.maximum(squares, np.finfo(self.options.dtype).eps ** 1.5)
        return squares if self.row_weights is None else squares * self.row_weights


def is_plain(sample: Sample, options: Options) -> bool:
    """Whether the model is a CP term and an intercept, by least squares on complete data."""
    simple_data = not (sample.calendar or sample.exog or sample.has_gaps)
    simple_terms = options.rank > 0 and options.cp_lags is None and not options.has_other_terms
    alike = sample.weights is None or bool(np.all(sample.weights[sample.lags :] == 1))
    unweighted = alike and (options.noise, options.outliers) == ("scalar", "keep")
    return simple_data and simple_terms and unweighted


def pinned(terms: Terms, sample: Sample) -> Terms:
    """`terms` in NumPy, with nothing but its constant for a series that never varies."""
    terms, varies = jax.tree.map(np.asarray, terms), sample.varies
    coef = np.zeros((len(sample.column_owners), *sample.response_shape))
    if terms.regressors is not None:
        coef[...] = np.where(varies, terms.regressors.coef, 0)
    if varies.all():
        return terms._replace(regressors=Regressors(coef), active=None)
    constant = np.fmax.reduce(sample.y.scaling.apply(sample.y.typical)).reshape(varies.shape)
    coef[0] = np.where(varies, coef[0], np.nan_to_num(constant))
    return terms._replace(regressors=Regressors(coef), active=varies)


class Fitted(Protocol):
    """A result of `fit` or `fit_tar`, as the floors below `fitting` see it."""

    @property
    def model(self) -> Model: ...


def model_of(fit: Fitted | Model) -> Model:
    """The record behind an argument named `fit`."""
    model = getattr(fit, "model", fit)
    if not isinstance(model, Model):
        raise ValueError(f"fit is a {type(fit).__name__}: pass the result of fit or fit_tar.")
    return model
