"""A scikit-learn estimator."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('CPRegressor needs scikit-learn: pip install "cpjax[sklearn]"') from error

from numpy.typing import ArrayLike, DTypeLike

from cpjax.core.terms.term import Term
from cpjax.fitting import single
from cpjax.labelled.inputs import bare
from cpjax.models.options import ConstraintsLike, Init, SparsityLike


class CPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`cpjax.fit` for `clone`, pipelines and searches. The options not listed here are its own.

    `X` is `(T, q...)` and `y` is `(T, p...)` or `(T,)`. For an autoregression, pass the lagged
    series as `X`. Most of scikit-learn's transformers and scorers need two-dimensional data:
    flatten each row, and give its shape here. Rows have no dates here, so for seasons, a trend or
    exogenous series use `cpjax.fit`. Masked entries count as NaN.

    Args:
        predictor_shape: The shape to which each row of `X` is folded, in row-major order.
        response_shape: The same for `y`. Predictions keep the shape in which `y` came.

    Attributes:
        model_: The `cpjax.Fit`.
        coef_: Its coefficient, a `cpjax.CP`.
        intercept_: Its intercept.
        n_iter_: The sweeps that it ran.
    """

    def __init__(
        self,
        rank: int = 1,
        *,
        predictor_shape: Sequence[int] | None = None,
        response_shape: Sequence[int] | None = None,
        sparsity: SparsityLike = None,
        ridge: float = 0.0,
        intercept: bool = True,
        standardize: bool = False,
        seed: int = 0,
        init: Init = None,
        tol: float = 1e-6,
        max_sweeps: int = 500,
        dtype: DTypeLike | None = None,
        direct: float | None = None,
        missing: str = "raise",
        noise: str = "scalar",
        outliers: str = "keep",
        constraints: ConstraintsLike = None,
        terms: Sequence[Term] | None = None,
    ) -> None:
        self.rank = rank
        self.predictor_shape = predictor_shape
        self.response_shape = response_shape
        self.sparsity = sparsity
        self.ridge = ridge
        self.intercept = intercept
        self.standardize = standardize
        self.seed = seed
        self.init = init
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.dtype = dtype
        self.direct = direct
        self.missing = missing
        self.noise = noise
        self.outliers = outliers
        self.constraints = constraints
        self.terms = terms

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model, and return the estimator. `sample_weight` is `fit`'s `row_weights`."""
        checks = {"allow_nd": True, "ensure_min_samples": 2, "ensure_all_finite": self._finite()}
        rows, responses = validate_data(
            self,
            bare(X, "X"),
            bare(y, "y"),
            validate_separately=(checks, checks | {"ensure_2d": False}),
        )
        options = self.get_params(deep=False) | {"row_weights": sample_weight}
        X = _fold(rows, options.pop("predictor_shape"), "predictor_shape")
        Y = _fold(responses, options.pop("response_shape"), "response_shape")
        self.model_, self._y_shape = single.fit(X, Y, **options), responses.shape[1:]
        self.coef_, self.intercept_ = self.model_.coef, self.model_.intercept
        self.n_iter_ = self.model_.sweeps
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the response for each row of `X`."""
        check_is_fitted(self, "model_")
        rows = validate_data(
            self, bare(X, "X"), reset=False, allow_nd=True, ensure_all_finite=self._finite()
        )
        folded = _fold(rows, self.predictor_shape, "predictor_shape")
        return self.model_.predict(folded).reshape(len(rows), *self._y_shape)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R-squared, averaged over the response's series, each where it is observed."""
        predicted, y = self.predict(X), np.asarray(bare(y, "y"))
        if y.squeeze().shape != predicted.squeeze().shape:
            raise ValueError(f"y has shape {y.shape}: pass {predicted.shape}, as in fit.")
        true, predicted = y.reshape(len(y), -1), predicted.reshape(len(y), -1)
        if self.missing != "model":
            return float(r2_score(true, predicted, sample_weight=sample_weight))
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(true[seen, series], predicted[seen, series], sample_weight=weights[seen])
            for series, seen in enumerate(~np.isnan(true + predicted).T)
            if seen.sum() > 1
        ]
        if not scores:
            raise ValueError("y has no fitted series with two values or more: pass more rows.")
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self.missing == "model"
        return tags

    def _finite(self) -> bool | str:
        return "allow-nan" if self.missing == "model" else True


def _fold(rows: np.ndarray, shape: Sequence[int] | None, name: str) -> np.ndarray:
    if shape is None:
        return rows
    if np.ndim(shape) != 1 or math.prod(shape) != rows[0].size:
        raise ValueError(f"{name} is {shape}: pass sizes whose product is {rows[0].size}.")
    return rows.reshape(len(rows), *shape)
