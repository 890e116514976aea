"""The part of a model that does not act on the predictors."""

import math
from typing import NamedTuple, cast

from cpjax.core.arrays import Alike, Values
from cpjax.core.precision import full_precision


class Regressors(NamedTuple):
    """`sum_j columns[t, j] * coef[j]`: intercept, seasons, trend and exogenous series.

    Attributes:
        coef: Shape `(k, p...)`.
    """

    coef: Values

    @full_precision
    def predict(self, columns: Alike) -> Alike:
        """The term at each row of `columns`, shape `(n, k)`."""
        shape = self.coef.shape[1:]
        flat = columns @ self.coef.reshape(len(self.coef), math.prod(shape))
        return cast(Alike, flat.reshape((len(columns), *shape)))

    def parameters(self) -> Values:
        """The number of coefficients in use."""
        return (self.coef != 0).sum()
