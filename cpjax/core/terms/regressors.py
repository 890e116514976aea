"""The part of a model that does not act on the predictors."""

import math
from typing import NamedTuple

from cpjax.core.arrays import Values
from cpjax.core.precision import full_precision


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
