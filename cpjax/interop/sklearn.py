"""A scikit-learn estimator."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('CPRegressor needs scikit-learn: pip install "cpjax[sklearn]"') from error

from cpjax.fitting import single
from cpjax.models.options import Init, SparsityLike


class CPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`cpjax.fit` for `clone`, pipelines and searches. The options not listed here are its own.

    `X` is `(T, q...)` and `y` is `(T, p...)` or `(T,)`. For an autoregression, pass the lagged
    series as `X`. Most of scikit-learn's transformers and scorers need two-dimensional data:
    flatten each row, and give its shape here.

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
        dtype: Any = None,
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

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and return the estimator."""
        checks = {"allow_nd": True, "ensure_min_samples": 2}
        X, y = validate_data(
            self, X, y, validate_separately=(checks, checks | {"ensure_2d": False})
        )
        options = self.get_params(deep=False)
        X = _fold(X, options.pop("predictor_shape"), "predictor_shape")
        Y = _fold(y, options.pop("response_shape"), "response_shape")
        self.model_, self._y_shape = single.fit(X, Y, **options), y.shape[1:]
        self.coef_, self.intercept_ = self.model_.coef, self.model_.intercept
        self.n_iter_ = self.model_.sweeps
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response for each row of `X`."""
        check_is_fitted(self, "model_")
        X = validate_data(self, X, reset=False, allow_nd=True)
        folded = _fold(X, self.predictor_shape, "predictor_shape")
        return self.model_.predict(folded).reshape(len(X), *self._y_shape)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R-squared, averaged over the response's series."""
        predicted, y = self.predict(X), np.asarray(y)
        if y.squeeze().shape != predicted.squeeze().shape:
            raise ValueError(f"y has shape {y.shape}: pass {predicted.shape}, as in fit.")
        rows = [values.reshape(len(y), -1) for values in (y, predicted)]
        return float(r2_score(*rows, sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


def _fold(rows: np.ndarray, shape: Sequence[int] | None, name: str) -> np.ndarray:
    if shape is None:
        return rows
    if np.ndim(shape) != 1 or math.prod(shape) != rows[0].size:
        raise ValueError(f"{name} is {shape}: pass sizes whose product is {rows[0].size}.")
    return rows.reshape(len(rows), *shape)
