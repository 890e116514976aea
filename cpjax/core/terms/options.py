"""What the joint estimator is given: the data, the static form of the model, and the penalties."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import Values
from cpjax.core.iterate import SparsityOrConstraints


class Data(NamedTuple):
    """A sample. In an autoregression, the first `max(lags)` rows of each array serve only as lags.

    Attributes:
        Y: Shape `(T, p...)`.
        X: A regression's predictors, shape `(T, q...)`.
        columns: The regressors that each series has its own coefficients for, shape `(T, k)`. An
            intercept comes first, as a column of ones. A column that adds nothing to those before
            it gets no coefficient.
        row_weights: Shape `(T,)`, 0 or more. A row of weight 0 can still serve as a lag.
        column_ridge: Shape `(k,)`. Shrinks each column's coefficients as if there were this many
            more rows, in which that column alone is 1 and each series is at its mean (or at 0,
            without an intercept).
    """

    Y: Values
    X: Values | None = None
    columns: Values | None = None
    row_weights: Values | None = None
    column_ridge: Values | None = None


class Spec(NamedTuple):
    """The form of a model. It is static: each one compiles its own program.

    Attributes:
        lags: The lags of an autoregression, such as `(1, 2, 12)`. None in a regression.
        own_lags: Whether each series follows its own past, at those lags.
        mode_lags: How many of the first lags have mode terms.
        direct: Whether there is a sparse direct term.
        gaps: Whether NaN marks a missing value.
        noise: The form of the noise covariance, whose inverse weights the squared errors.
        outliers: Whether to find wild rows and take their weight away.
    """

    lags: tuple[int, ...] = ()
    own_lags: bool = False
    mode_lags: int = 0
    direct: bool = False
    gaps: bool = False
    noise: Literal["scalar", "diagonal", "modewise"] = "scalar"
    outliers: bool = False

    @property
    def depth(self) -> int:
        """The rows that serve only as lags."""
        return max(self.lags, default=0)

    @property
    def adaptive(self) -> bool:
        """Whether the weights or the predictors depend on the estimate."""
        return self.gaps or self.outliers or self.noise != "scalar"


class Penalties(NamedTuple):
    """What is added to the weighted sum of squared errors, and what is barred. All are traced.

    Attributes:
        ridge: Adds `ridge * sum_r w_r^2`.
        own: Shrinks each series' own lags as if it had this many more rows that followed the
            pooled coefficients. With 0 the series are separate, and with `inf` they are pooled.
        modes: Adds `modes * |M|^2`, over the matrices of the mode terms.
        direct: Adds `2 * direct * |S|_1`, over the direct term.
        sparsity: The most non-zero entries in a loading, as in `fit`. A mode's entry may
            also be a tuple of constraints.
        cp_lags: A boolean mask of the lags that the CP term may use.
        own_lags: The same for own lags.
        mode_lags: The same for the mode terms, over their `Spec.mode_lags` lags.
        direct_lags: The same for the direct term.
    """

    ridge: ArrayLike = 0.0
    own: ArrayLike = 10.0
    modes: ArrayLike = 0.0
    direct: ArrayLike = 0.0
    sparsity: SparsityOrConstraints = None
    cp_lags: Values | None = None
    own_lags: Values | None = None
    mode_lags: Values | None = None
    direct_lags: Values | None = None


def strength(penalty: ArrayLike, like: Array) -> Array:
    """A penalty in the dtype of `like`. An infinite one is made finite, so that it can meet 0."""
    return jnp.minimum(jnp.asarray(penalty, like.dtype), jnp.finfo(like.dtype).max ** 0.5)


def allowed(mask: Values | None, count: int) -> Array:
    """A mask of lags, where `None` allows all."""
    return jnp.ones(count, bool) if mask is None else jnp.asarray(mask, bool)


def check(data: Data, spec: Spec) -> None:
    """Raise a `ValueError` if the shapes and the form do not fit together."""
    Y, X, lags = data.Y, data.X, spec.lags
    if spec.noise not in ("scalar", "diagonal", "modewise"):
        raise ValueError(f'noise is {spec.noise!r}: pass "scalar", "diagonal" or "modewise".')
    if (X is None) != bool(lags):
        raise ValueError("Pass either X, for a regression, or lags, for an autoregression.")
    if lags and (Y.ndim < 2 or min(lags) < 1 or max(lags) >= len(Y) or len(set(lags)) < len(lags)):
        raise ValueError(
            f"Y has shape {Y.shape} and lags is {lags}: pass (T, p...), and distinct lags from 1 "
            "to T - 1."
        )
    if not 0 <= spec.mode_lags <= len(lags) or (spec.own_lags and not lags):
        raise ValueError(
            f"own_lags is {spec.own_lags} and mode_lags is {spec.mode_lags}, but there are "
            f"{len(lags)} lags: both terms act on the lags of an autoregression."
        )
    for name, array, fits, form in (
        ("X", X, X is not None and X.ndim > 1, "(T, q...)"),
        ("columns", data.columns, data.columns is not None and data.columns.ndim == 2, "(T, k)"),
        ("row_weights", data.row_weights, getattr(data.row_weights, "ndim", 0) == 1, "(T,)"),
    ):
        if array is not None and not (fits and len(array) == len(Y)):
            raise ValueError(f"{name} has shape {array.shape}: pass {form}, with T = {len(Y)}.")
    count = 0 if data.columns is None else data.columns.shape[1]
    if data.column_ridge is not None and data.column_ridge.shape != (count,):
        raise ValueError(
            f"column_ridge has shape {data.column_ridge.shape}: pass one value for each of the "
            f"{count} columns."
        )
