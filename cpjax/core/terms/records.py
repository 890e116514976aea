"""The terms that a model can have beside its CP term.

They use array methods alone, so they serve JAX arrays in the core and NumPy's in a fitted model.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from cpjax.core.precision import full_precision

Values: TypeAlias = Any
"""An array of JAX or of NumPy."""


class Regressors(NamedTuple):
    """`sum_j columns[t, j] * coef[j]`: intercept, seasons, trend and exogenous series.

    Attributes:
        coef: Shape `(k, p...)`.
    """

    coef: Values

    @full_precision
    def predict(self, columns: Values) -> Values:
        """The term at each row of `columns`, shape `(n, k)`."""
        shape = self.coef.shape[1:]
        flat = columns @ self.coef.reshape(len(self.coef), math.prod(shape))
        return flat.reshape((len(columns), *shape))

    def parameters(self) -> Values:
        """The number of coefficients in use."""
        return (self.coef != 0).sum()


class OwnLags(NamedTuple):
    """`sum_l coef[l] * Y_(t-l)`, cell by cell: each series on its own past.

    Attributes:
        coef: Shape `(L, p...)`, in the order of the model's lags.
    """

    coef: Values

    def predict(self, past: Sequence[Values]) -> Values:
        """The term, from one `(n, p...)` array per lag."""
        return total([self.coef[lag][None] * values for lag, values in enumerate(past)])

    def parameters(self) -> Values:
        """The number of coefficients in use, before any shrinkage."""
        return (self.coef != 0).sum()


class ModeLags(NamedTuple):
    """`sum_l sum_d Y_(t-l) x_d M_dl`: each series on those that differ from it in one label.

    Attributes:
        matrices: One `(lags, p_d, p_d)` array per mode, indexed by lag, affected label and
            affecting label. They cover the model's first lags. Their diagonals are zero, since a
            series' effect on itself belongs to `OwnLags`.
    """

    matrices: tuple[Values, ...]

    @full_precision
    def predict(self, past: Sequence[Values]) -> Values:
        """The term, from one `(n, p...)` array per lag."""
        return total(
            [
                mode_product(past[lag], matrices[lag], mode)
                for mode, matrices in enumerate(self.matrices)
                for lag in range(len(matrices))
            ]
        )

    def transposed(self) -> "ModeLags":
        """The term whose every matrix is transposed."""
        return ModeLags(tuple(matrices.swapaxes(1, 2) for matrices in self.matrices))

    def parameters(self) -> Values:
        """The number of coefficients in use, before any shrinkage."""
        return total([(matrices != 0).sum() for matrices in self.matrices])


class Direct(NamedTuple):
    """`<S, X_t>` with a sparse `S`: the few links that no factor carries.

    Attributes:
        coef: Shape `(p..., q...)`.
    """

    coef: Values

    @full_precision
    def predict(self, X: Values) -> Values:
        """The term at each row of `X`, shape `(n, q...)`."""
        flat = flatten(X)
        fitted = flat @ self.coef.reshape(-1, flat.shape[1]).T
        return fitted.reshape((len(X), *self.coef.shape[: 1 - X.ndim]))

    @full_precision
    def adjoint(self, E: Values) -> Values:
        """The transpose of `predict`, at each row of `E`, shape `(n, p...)`."""
        flat = flatten(E)
        pulled = flat @ self.coef.reshape(flat.shape[1], -1)
        return pulled.reshape((len(E), *self.coef.shape[E.ndim - 1 :]))

    def at_lag(self, index: int) -> "Direct":
        """The term of an autoregression on one of its lags. An odd order has a lag mode."""
        return Direct(self.coef[..., index]) if self.coef.ndim % 2 else self

    def parameters(self) -> Values:
        """The number of non-zero coefficients."""
        return (self.coef != 0).sum()


def mode_product(rows: Values, matrix: Values, mode: int) -> Values:
    """Multiply one mode of each row of `rows`, shape `(n, p...)`, by `matrix`."""
    moved = rows.swapaxes(mode + 1, -1)
    product = moved.reshape(-1, moved.shape[-1]) @ matrix.T
    return product.reshape((*moved.shape[:-1], len(matrix))).swapaxes(mode + 1, -1)


def flatten(rows: Values) -> Values:
    """Each row as a vector."""
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def total(parts: Sequence[Values]) -> Values:
    """The sum of one array or more."""
    return sum(parts[1:], parts[0])
