"""What every linearised estimator shares: its results, and their average over finite samples."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core import linalg
from cpjax.core.arrays import Values
from cpjax.core.covariance import CheckedCov, covariance_form
from cpjax.core.envelope import refuse_derivative
from theory._calls import Result
from theory._setting import Setting

_NO_DERIVATIVE = "A finite-sample prediction has no derivative: use the first-order one."


class DetailedError(NamedTuple):
    """The errors of a ridge fit or of a finite sample, each shaped like `T` and `ridge` together.

    Attributes:
        estimation: The root mean square of `|Bhat - B|_F`, which is `sqrt(bias**2 + variance)`.
        prediction: The mean of `sum_t |<Bhat - B, X_t>|^2 / T`, a squared error.
        bias: The Frobenius norm of the shrinkage: 0 without a ridge.
        variance: The part of the mean square that is due to the noise.
        estimation_mcse: The Monte Carlo standard error of `estimation`: 0 to first order.
        prediction_mcse: That of `prediction`.
    """

    estimation: Values
    prediction: Values
    bias: Values
    variance: Values
    estimation_mcse: Values
    prediction_mcse: Values


class Signal(NamedTuple):
    """How each component stands against the noise. A weighted fit sees it against white noise.

    Attributes:
        weights: The size of its weight.
        variance: That of its factor series, less the share that the other components can absorb.
        noise: The variance of the noise along its response loadings.
    """

    weights: Values
    variance: Values
    noise: Values


class Accuracy(NamedTuple):
    """What an estimate does away from its own sample.

    Attributes:
        coefficient: The mean of `|<Bhat - B, X>|^2` at a new `X`.
        intercept: The squared error of the intercept.
        variances: For each component, those of its weight and then of its loadings' entries.
        angles: For each component, the squared angles of its loadings to the truth, summed.
    """

    coefficient: Values
    intercept: Values
    variances: Values
    angles: Values


class Linearisation(abc.ABC):
    """What the errors of a `Setting` share at every `T` and ridge.

    Attributes:
        parameters: The free predictor parameters of one component.
    """

    parameters: Array
    _valid: Array

    def __init__(self, setting: Setting) -> None:
        self._setting = refuse_derivative(setting, _NO_DERIVATIVE) if setting.samples else setting

    @abc.abstractmethod
    def signal(self) -> Signal:
        """Each component's strength in one row. It is NaN if the model is not identified."""

    @abc.abstractmethod
    def _squares(self, key: Array | None, T: Array, ridge: Array | None) -> Array:
        """The squared bias, the variance and the summed prediction error.

        They are those of the sample that `key` draws, or with `None` those to first order.
        """

    @abc.abstractmethod
    def _accuracy(self, key: Array, T: Array, ridge: Array | None) -> Accuracy:
        """That of the sample that `key` draws."""

    def errors(self, T: Array, ridge: Array | None = None) -> DetailedError:
        """The errors at one `T` and ridge. A sample too short for a finite mean gives infinity."""
        if self._setting.key is None:
            found, spread = self._squares(None, T, ridge), jnp.zeros(2, T.dtype)
        else:
            draws, failed = self._draws(self._squares, T, ridge)
            found = jnp.where(failed, jnp.array([0, jnp.inf, jnp.inf], T.dtype), draws.mean(0))
            totals = jnp.stack([draws[:, 0] + draws[:, 1], draws[:, 2]], axis=1)
            spread = jnp.where(failed, jnp.nan, _mcse(totals))
        valid = self._holds(T, ridge) & (found[1] >= 0)
        bias, variance, prediction = jnp.where(valid, found, jnp.nan)
        estimation = jnp.sqrt(bias + variance)
        return DetailedError(
            estimation,
            prediction / T,
            jnp.where(bias == 0, 0, jnp.sqrt(jnp.where(bias == 0, 1, bias))),
            variance,
            spread[0] / (2 * estimation),
            spread[1] / T,
        )

    def accuracy(self, T: Array, ridge: Array | None) -> tuple[Accuracy, Array]:
        """The mean accuracy, and the Monte Carlo error of its two squared errors' sum."""
        draws, failed = self._draws(self._accuracy, T, ridge)
        found = jax.tree.map(lambda x: jnp.where(failed, jnp.inf, x.mean(0)), draws)
        spread = jnp.where(failed, jnp.nan, _mcse(draws.coefficient + draws.intercept))
        return jax.tree.map(lambda x: jnp.where(self._holds(T, ridge), x, jnp.nan), (found, spread))

    def _draws(
        self,
        of_sample: Callable[[Array, Array, Array | None], Result],
        T: Array,
        ridge: Array | None,
    ) -> tuple[Result, Array]:
        setting, (T, ridge) = self._setting, refuse_derivative((T, ridge), _NO_DERIVATIVE)
        assert setting.key is not None
        keys = jax.random.split(setting.key, setting.samples)
        draws = jax.lax.map(lambda key: of_sample(key, T, ridge), keys)
        # An inverse Wishart matrix has a mean only with two rows to spare.
        short = (setting.intercept + self.parameters + 2 > T) & (ridge is None or ridge == 0)
        return draws, short | jnp.isnan(jax.tree.leaves(draws)[0]).any()

    def _holds(self, T: Array, ridge: Array | None) -> Array:
        return self._valid & (T > 0) & (ridge is None or ridge >= 0)


def curvature_factor(angles: Array) -> Array:
    """The factor by which a component's squared error exceeds the linear one, to second order.

    An error in one loading weakens the signal from which the others are estimated, and lengthens
    the component. `angles` has the loadings' squared angles to the truth along its last axis.
    """
    total = angles.sum(-1)
    return 1 + 1.5 * (total - jnp.sum(angles**2, -1) / jnp.where(total > 0, total, 1))


def precision(cov: CheckedCov, shape: tuple[int, ...]) -> CheckedCov:
    """The inverse of a covariance, in its own form."""
    if covariance_form(cov, shape) == "diagonal":
        return 1 / cast(Array, cov)
    return jax.tree.map(lambda m: linalg.solve_positive(m, jnp.eye(len(m), dtype=m.dtype)), cov)


def _mcse(draws: Values) -> Array:
    return jnp.std(draws, axis=0, ddof=1) / math.sqrt(len(draws))
