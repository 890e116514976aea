"""The baselines' coefficients. Their methods take JAX's arrays or NumPy's, and keep the kind."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike

from cpjax.core.cp import CP
from cpjax.core.precision import full_precision
from cpjax.models.arrays import Alike, Values, flatten, mode_products


class DenseCoef(NamedTuple):
    """A coefficient with no structure.

    Attributes:
        tensor: Shape `(p..., q...)`.
    """

    tensor: Values

    @full_precision
    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        flat = flatten(X)
        fitted = flat @ self.tensor.reshape(-1, flat.shape[1]).T
        return fitted.reshape(len(X), *self.tensor.shape[: 1 - X.ndim])

    def to_dense(self) -> Values:
        """The tensor."""
        return self.tensor


class FactoredCoef(NamedTuple):
    """A coefficient whose matrix is `left @ right.T`.

    Attributes:
        left: Shape `(p..., k)`.
        right: Shape `(q..., k)`.
    """

    left: Values
    right: Values

    @full_precision
    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        fitted = flatten(X) @ _columns(self.right) @ _columns(self.left).T
        return fitted.reshape(len(X), *self.left.shape[:-1])

    @full_precision
    def to_dense(self) -> Values:
        """The tensor, shape `(p..., q...)`."""
        matrix = _columns(self.left) @ _columns(self.right).T
        return matrix.reshape(self.left.shape[:-1] + self.right.shape[:-1])


class SeriesCoef(NamedTuple):
    """A coefficient through which each series sees its own predictors alone.

    Attributes:
        slopes: Shape `(p..., L)`.
    """

    slopes: Values

    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        return (X.reshape(len(X), *self.slopes.shape) * self.slopes[None]).sum(axis=-1)

    def to_dense(self) -> Values:
        """The tensor, shape `(p..., p...)`, with a last mode if there is more than one lag."""
        *shape, lags = self.slopes.shape
        own = np.eye(math.prod(shape), dtype=bool)[:, :, None]
        dense = _columns(self.slopes)[None] * own
        return dense.reshape((*shape, *shape, lags) if lags > 1 else (*shape, *shape))


class TuckerCoef(NamedTuple):
    """`B = core x_1 factors[0] ... x_N factors[-1]`.

    Attributes:
        core: Shape `(r_1, ..., r_N)`.
        factors: One `(dim, r_d)` matrix per mode, with orthonormal columns.
    """

    core: Values
    factors: tuple[Values, ...]

    @full_precision
    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        fitted = DenseCoef(self.core).apply(project(X, self.factors[1 - X.ndim :]))
        return mode_products(fitted, self.factors[: 1 - X.ndim])

    @full_precision
    def to_dense(self) -> Values:
        """The tensor, shape `(p..., q...)`."""
        return mode_products(self.core[None], self.factors)[0]

    @full_precision
    def distance(self, other: CP) -> Values:
        """The Frobenius distance to a CP tensor, without forming either."""
        inside = tuple(u.T @ a for u, a in zip(self.factors, other.factors, strict=True))
        squared = ((self.core - CP(other.weights, inside).to_dense()) ** 2).sum()
        # What lies outside the Tucker subspaces is a sum of orthogonal parts, by the first mode
        # in which it does. Summing those avoids the cancellation in |other|^2 - |inside|^2.
        for mode, (u, a) in enumerate(zip(self.factors, other.factors, strict=True)):
            part = [*inside[:mode], a - u @ inside[mode], *other.factors[mode + 1 :]]
            squared += other.weights @ math.prod(f.T @ f for f in part) @ other.weights
        return abs(squared) ** 0.5


class SumCoef(NamedTuple):
    """Each series' own slopes, and a term that all series feed."""

    own: SeriesCoef
    shared: FactoredCoef

    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        return self.own.apply(X) + self.shared.apply(X)

    def to_dense(self) -> Values:
        """The tensor, shape `(p..., q...)`."""
        return self.own.to_dense() + self.shared.to_dense()


class KroneckerCoef(NamedTuple):
    """At each lag, a sum of Kronecker products of one matrix per mode.

    Attributes:
        matrices: One `(lags, terms, p_d, p_d)` array per mode, whose rows are the response's.
    """

    matrices: tuple[Values, ...]

    @full_precision
    def apply(self, X: Values) -> Values:
        """`<B, X_t>` for every row, shape `(T, p...)`."""
        past = X.reshape(len(X), *(m.shape[2] for m in self.matrices), -1)
        first, *others = (
            mode_products(past[..., lag], [m[lag, term] for m in self.matrices])
            for lag, term in np.ndindex(self.matrices[0].shape[:2])
        )
        return sum(others, first)

    def to_dense(self) -> Values:
        """The tensor, shape `(p..., p...)`, with a last mode if there is more than one lag."""
        shape, lags = tuple(m.shape[2] for m in self.matrices), len(self.matrices[0])
        units = np.eye(math.prod(shape) * lags, dtype=self.matrices[0].dtype)
        return flatten(self.apply(units)).T.reshape(2 * shape + ((lags,) if lags > 1 else ()))


Coef = DenseCoef | FactoredCoef | KroneckerCoef | SeriesCoef | SumCoef | TuckerCoef


class Estimate(NamedTuple):
    """A baseline's result.

    Attributes:
        coef: The coefficient, with the methods `apply(X)` and `to_dense()`.
        intercept: Shaped like one response.
        loss: The objective that the estimator minimises.
        steps: How many iterations ran; 0 for a closed form.
        converged: Whether the tolerance was met, with a finite loss.
    """

    coef: Coef
    intercept: Values
    loss: Values
    steps: ArrayLike
    converged: ArrayLike

    def predict(self, X: Alike) -> Alike:
        """The predicted response for every row of `X`."""
        return cast(Alike, self.coef.apply(X) + self.intercept[None])


def project(rows: Alike, factors: Sequence[Values]) -> Alike:
    """The coordinates of each row in every mode's `(dim, r)` factor."""
    return mode_products(rows, [factor.T for factor in factors])


def _columns(factor: Values) -> Values:
    return factor.reshape(-1, factor.shape[-1])
