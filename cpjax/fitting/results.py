"""A fitted regression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cpjax import inference
from cpjax.archive import FilePath
from cpjax.core import CP, RankTest, Status
from cpjax.fitting import storage
from cpjax.fitting.component_table import component_table
from cpjax.fitting.summary import summarize, term_names
from cpjax.inference import Bootstrap, Likelihood, Parameters, Whiteness
from cpjax.inference.detection import detected
from cpjax.labelled.labels import Labels, counted
from cpjax.labelled.lazy import pd, xr
from cpjax.models import algebra, components, copies, effects, origin
from cpjax.models.forms import Data, LikeY
from cpjax.models.model import Model
from cpjax.models.options import Levels
from cpjax.models.sample import Sample


class Fit:
    """A fitted regression, as `fit` returns it. It keeps a copy of its training data.

    With `standardize=True`, `coef`, `intercept`, `terms`, `factor_series` and the losses describe
    the standardised data. Predictions, fitted values and residuals are in the units of `Y`.

    Attributes:
        coef: The CP term, a `CP` of NumPy arrays with weights in falling order. With rank 0,
            it has one component of weight 0.
        intercept: An array shaped like one response.
        loss: The summed squared error plus the ridge penalty.
        loss_history: The loss at the start and after each sweep.
        sweeps: How many sweeps ran.
        status: How the solver ended.
        sample: The training data, with their labels and scaling.
        model: The plain record behind all of this, in model units and without labels.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sample: Sample = model.sample
        self.coef: CP = model.coef
        self.intercept: np.ndarray = model.intercept
        self.loss: float = model.loss
        self.sweeps: int = len(model.loss_history) - 1
        self.loss_history: np.ndarray = model.loss_history
        self.status: Status = model.status

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self.status == Status.CONVERGED

    @property
    def rank(self) -> int:
        """The number of components."""
        return self.model.options.rank

    @property
    def ridge(self) -> float:
        """The penalty on the squared weights."""
        return self.model.options.ridge

    @property
    def sparsity(self) -> Levels | None:
        """Each mode's sparsity level, or None for a dense fit."""
        return self.model.options.sparsity

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the coefficient's modes: the response's, the predictor's, then any lag."""
        return self.sample.mode_names

    @property
    def loadings(self) -> dict[str, xr.DataArray]:
        """Each mode's unit loadings by its name, with the dimensions `(mode, "component")`.

        Copies of a component, which a ridge makes of spare rank, get one column: see `components`.
        """
        return components.label_factors(self.model, copies.reported(self.model).factors)

    @property
    def detected(self) -> np.ndarray:
        """Whether each component of `coef` stands clear of the noise, and is no copy of another."""
        return detected(self.model)

    @property
    def components(self) -> pd.DataFrame:
        """A row for each distinct component, under its number in `coef`.

        `copies` counts the components of `coef` that it stands for, and `weight` is their total.
        `signal_to_noise` is the loss that it saves, over the most that a component fitted to noise
        plausibly would. Above 1 it is `detected`.
        """
        return component_table(self.model)

    @property
    def factor_series(self) -> LikeY:
        """`X_t` contracted with each component's predictor loadings, shape `(T, R)`."""
        sample, series = self.sample, algebra.factor_series(self.coef, self.model.design()[0])
        series = series[:, : self.rank]
        if sample.y.labels.container == "numpy":
            return series
        modes = (counted("component", self.rank),)
        return Labels(sample.time, modes, sample.y.labels.container).wrap(series)

    @property
    def fitted_values(self) -> LikeY:
        """The predictions for the training rows, in the form of `Y`."""
        return self.sample.responses(self.model.predictions(), self.sample.time)

    @property
    def residuals(self) -> LikeY:
        """`Y` less the fitted values, and NaN where `Y` is missing."""
        residuals = np.where(self.sample.observed, self.model.residuals(), np.nan)
        return self.sample.deviations(residuals, self.sample.time)

    @property
    def terms(self) -> dict[str, xr.DataArray]:
        """The terms beside `coef` and `intercept` that the model has, by name.

        They are `trend` (per period), `season_<period>` (by `phase`, which is 0 at the first row
        of the modelled series), `exog`, `own_lags`, `mode_<mode>` and `direct`. A term of your
        own goes by its class: `NetworkLag` by `network_lag`.
        """
        return effects.labelled_terms(self.model)

    @property
    def wild_rows(self) -> pd.Index:
        """The times, or else the rows of `Y`, that `outliers="downweight"` found wild.

        Without that option, they are the rows whose residuals stand far out.
        """
        rows, index = np.flatnonzero(self.model.unusual), self.sample.time.index
        return pd.Index(rows + self.sample.first_row) if index is None else index[rows]

    def predict(self, X: Data, *, exog: Data | None = None) -> LikeY:
        """Predict the response for each row of `X`.

        Args:
            X: Predictors with time first. Labelled data are aligned by mode name and label, and
                plain arrays by position. For an autoregression, row `t` holds `Y_(t-1)`, or with
                several lags `Y_(t-1), Y_(t-2), ...` along a last mode `lag`. A regression
                with `missing="model"` fills gaps from the rest of their row, as `nowcast` does.
            exog: The exogenous series at the rows of `X`, if the model has any. For an
                autoregression they are matched by position, and are those of the predicted period.

        Returns:
            Predictions in the form of the training `Y`, at the times of `X`.
        """
        return origin.predict(self.model, X, exog)

    def nowcast(
        self, X: Data, *, exog: Data | None = None, history: Sequence[Data] | None = None
    ) -> inference.Nowcast:
        """`predict` with intervals and contributions, from the predictors released so far.

        Args:
            X: As in `predict`, with NaN in the cells that are not yet released.
            exog: As in `predict`.
            history: `(X, Y)`, or `(X, Y, exog)`, up to the period before. The errors on its rows
                after the training data keep the width of the intervals up to date.
        """
        return inference.Nowcast([self.model], np.ones(1), X, exog, history)

    def interaction(self, mode_a: str | int, mode_b: str | int, component: int = 0) -> xr.DataArray:
        """The outer product of one component's loadings on two modes, as in the paper's heatmaps.

        Args:
            mode_a: The mode of the rows, by name or by position in `modes`.
            mode_b: The mode of the columns.
            component: Which component, counted from 0 in order of falling weight.

        Returns:
            A matrix of unit Frobenius norm: the weight is left out.
        """
        return components.interaction(self.model, mode_a, mode_b, component)

    def effect_map(
        self, response_mode: str | int, predictor_mode: str | int, *, how: str = "sum"
    ) -> xr.DataArray:
        """How one mode's labels act on another's, over all terms. See `inference.effect_map`."""
        return inference.effect_map(self, response_mode, predictor_mode, how=how)

    def rank_test(self, *, draws: int = 99, seed: int = 0) -> RankTest:
        """Whether the residuals hold one more component. See `inference.rank_test`."""
        return inference.rank_test(self, draws=draws, seed=seed)

    def stability(self, blocks: int = 5, seeds: int = 3) -> xr.DataArray:
        """How well each component comes back in refits. See `inference.stability`."""
        return inference.stability(self, blocks, seeds)

    def standard_errors(self, *, robust: bool = False) -> Parameters:
        """`.weights` and `.factors`, shaped like `coef`'s. See `inference.standard_errors`."""
        return inference.standard_errors(self, robust=robust)

    def confidence_intervals(
        self, *, level: float = 0.95, robust: bool = False
    ) -> tuple[Parameters, Parameters]:
        """Limits for the weights and loadings. See `inference.confidence_intervals`."""
        return inference.confidence_intervals(self, level=level, robust=robust)

    def interaction_interval(
        self,
        mode_a: str | int,
        mode_b: str | int,
        component: int = 0,
        *,
        level: float = 0.95,
        robust: bool = False,
    ) -> xr.Dataset:
        """`interaction` with its uncertainty. See `inference.interaction_interval`."""
        return inference.interaction_interval(
            self, mode_a, mode_b, component, level=level, robust=robust
        )

    def term_errors(self) -> dict[str, xr.DataArray]:
        """The standard errors of `terms`, under the same names. See `inference.term_errors`."""
        return inference.term_errors(self)

    def likelihood(self, noise: str | None = None) -> Likelihood:
        """The Gaussian log-likelihood with its `.aic` and `.bic`. See `inference.likelihood`."""
        return inference.likelihood(self, noise)

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log-likelihood, under the form of noise that was fitted."""
        return self.likelihood().value

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better, among fits to the same rows."""
        return self.likelihood().aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Lower is better, among fits to the same rows."""
        return self.likelihood().bic

    def bootstrap(
        self,
        draws: int = 200,
        *,
        method: str = "residual",
        seed: int = 0,
        vectorize: bool | None = None,
    ) -> Bootstrap:
        """Refits to resampled data. See `inference.bootstrap`."""
        return inference.bootstrap(self, draws, method=method, seed=seed, vectorize=vectorize)

    def noise_covariance(self, form: str = "diagonal") -> np.ndarray | tuple[np.ndarray, ...]:
        """An estimate of the noise's covariance. See `inference.noise_covariance`."""
        return inference.noise_covariance(self, form)

    def whiteness_test(
        self,
        lags: int = 3,
        *,
        draws: int = 199,
        method: str = "permutation",
        seed: int = 0,
        vectorize: bool | None = None,
    ) -> Whiteness:
        """A test for autocorrelated noise. See `inference.whiteness_test`."""
        return inference.whiteness_test(
            self, lags, draws=draws, method=method, seed=seed, vectorize=vectorize
        )

    def summary(self) -> str:
        """A report of the model, its fit, its weights with their errors, and any warnings."""

        return summarize(self.model).text()

    def save(self, path: FilePath) -> None:
        """Write the model, with its labels, scaling and training data, to a file for `load`."""
        storage.write_models(path, [self.model], None)

    def __repr__(self) -> str:
        sample, names = self.sample, term_names(self.model)
        chosen = list(sample.lag_list) if sample.skipped else sample.lags
        lags = f", lags={chosen}" if chosen else ""
        kinds = " + ".join(name.partition(" (")[0] for name in names)
        terms = "" if names == ["CP"] else f", terms={kinds!r}"
        sparsity = f", sparsity={self.sparsity}" if self.sparsity else ""
        ridge = f", ridge={self.ridge:g}" if self.ridge else ""
        listed = effects.named_constraints(self.model)
        constraints = f", constraints={listed}" if listed else ""
        return (
            f"{type(self).__name__}(shape={self.coef.shape}, rank={self.rank}{lags}{sparsity}"
            f"{constraints}{ridge}{terms}, loss={self.loss:.6g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return summarize(self.model, thorough=False).html()
