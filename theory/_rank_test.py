"""The law of the rank test's statistic, the fall in loss, when a component is there to find."""

import dataclasses

import numpy as np

from cpjax.core.arrays import Values
from theory._averaging import Signal
from theory._calls import Numbers, numpy_for, one_type, special_for
from theory._maxima import critical_value, crossing, series_variances, white_quantile
from theory._setting import Setting

LEVEL, POWER = 0.05, 0.8
"""The usual convention for a minimum detectable effect."""
_MULTIPLES = np.geomspace(0.01, 100, 512)
"""Where to look for the threshold, over the weight at which the signal is the critical value."""


class RankTestLaw:
    """The test at each `T` and each component. Its arrays end in axes of components and weights."""

    def __init__(self, setting: Setting, signal: Signal, T: Values, level: Values) -> None:
        xp, shape, order = numpy_for(T), setting.coef.shape, setting.order
        pairs = zip(shape, setting.levels, strict=True)
        kept = [dim if most is None else xp.minimum(most, dim) for dim, most in pairs]
        free = xp.asarray(kept, T.dtype) - 1
        self._T, self._level, self._xp = T[..., None, None], level, xp
        self._weights, variance, self._noise = (x.reshape(*(1,) * T.ndim, -1, 1) for x in signal)
        self._information = variance * xp.maximum(self._T - 1, 1)
        self._interpolates = free[order:].sum() + 3 > self._T[..., 0]
        self._critical = critical_value(setting.noise_cov, shape, order, free + 1, level)
        self._leanings = _leanings(shape, order, free + 1, level)
        # The squared noise that the loadings of each mode can fit, and its products across modes.
        response = free[:order] * series_variances(setting.noise_cov, shape[:order], T).mean()
        self._tangents = response.sum() + free[order:].sum() * self._noise
        # Those products come mostly from the noisy directions, as the critical value does.
        variance = (self._critical / self._leanings[0][0]) ** 2
        self._cross = variance**2 * xp.maximum(free.sum() ** 2 - xp.sum(free**2), 1e-12) / 2

    def power(self, weight: Values | None) -> Values:
        """The chance to pass the critical value near the component, or else by noise elsewhere."""
        if weight is not None:
            weight = self._xp.broadcast_to(weight, self._T.shape[:-2])[..., None, None]
        score = self._score(self._weights if weight is None else weight)[..., 0]
        found = self._xp.where(self._interpolates, 0, special_for(score).ndtr(score))
        return self._level + (1 - self._level) * found

    def threshold(self, power: Values) -> Values:
        """The least weight with this power."""
        xp, unit = self._xp, self._critical / self._information**0.5
        target = special_for(power).ndtri((power - self._level) / (1 - self._level))
        weights = unit * xp.asarray(_MULTIPLES, unit.dtype).reshape(*(1,) * (unit.ndim - 1), -1)
        scores = self._score(weights)
        never = self._interpolates | (scores.max(-1) < target)
        return xp.where(never, xp.inf, crossing(scores, weights, target))

    def fitted_weight(self, weight: Values) -> Values:
        """The root mean square estimate of a weight, which the noise that is fitted inflates."""
        explained = weight[..., None] ** 2 * self._information
        return (self._mean(explained) / self._information)[..., 0] ** 0.5

    def _mean(self, explained: Values) -> Values:
        """The mean of the fall in loss, to second order in the noise."""
        second = self._cross / self._xp.maximum(explained, self._cross**0.5)
        return explained + self._noise + self._tangents + second

    def _score(self, weight: Values) -> Values:
        """The standard deviations by which the fall's root is expected to pass the critical one."""
        explained = weight**2 * self._information
        mean = self._mean(explained)
        critical, flipped = self._resampled(explained)
        # The factor series' sample variance moves the statistic and the critical value together.
        moved = explained / mean**0.5 - flipped / critical
        variance = self._noise * (explained + mean) / (2 * mean) + moved**2 / (2 * self._T)
        return ((mean - variance) ** 0.5 - critical) / variance**0.5

    def _resampled(self, explained: Values) -> tuple[Values, Values]:
        """The critical value, and the part of its square that is the component's own.

        Once the residuals' signs are flipped, the component is more noise along its response.
        """
        xp, T = self._xp, self._T[..., None]
        quantiles, shares = (x.reshape(*(1,) * explained.ndim, -1) for x in self._leanings)
        # No fall exceeds the component's own sum of squares.
        flipped = -explained[..., None] * shares * xp.expm1(-(quantiles**2) / T)
        squares = (self._critical * quantiles / quantiles[..., :1]) ** 2 + flipped
        best = xp.argmax(squares, axis=-1)[..., None]
        square, own = (xp.take_along_axis(x, best, axis=-1)[..., 0] for x in (squares, flipped))
        return square**0.5, own


def _leanings(
    shape: tuple[int, ...], order: int, kept: Values, level: Values
) -> tuple[Values, Values]:
    """As response loadings lean towards a component: their quantile, and their share of it."""
    dims, leans = np.array(shape), np.outer(np.linspace(0, 1, 16), np.arange(len(shape)) < order)
    cosines = 1 / dims + (1 - 1 / dims) * leans
    sizes = (np.sqrt(cosines) + np.sqrt(np.abs(1 - cosines) * (dims - 1))) ** 2
    found = sizes.clip(1, dims), cosines[:, :order].prod(axis=1)
    sizes, shares = (numpy_for(level).asarray(x, level.dtype) for x in found)
    return white_quantile(sizes, kept, level), shares


def weak_components(setting: Setting, signal: Signal, T: Numbers, fitted: bool = False) -> str:
    """A sentence on the components that are below the threshold at the least `T`, or nothing.

    With `fitted` the weights are estimates, and are held to what a weight at the threshold gives.
    """
    if setting.weighted:
        setting = dataclasses.replace(setting, noise_cov=None)
    T = np.asarray(np.asarray(T).min())
    setting, signal, T, level, power = one_type(
        setting, signal, T, np.array(LEVEL), np.array(POWER)
    )
    test, weights = RankTestLaw(setting, signal, T, level), signal.weights
    needed = test.fitted_weight(test.threshold(power)) if fitted else test.threshold(power)
    if not len(weak := np.flatnonzero(weights < needed)):
        return ""
    needs = [f"{weight:.3g}" if np.isfinite(weight) else "more rows" for weight in needed]
    listed = [f"component {r} has weight {weights[r]:.3g} and needs {needs[r]}" for r in weak]
    return (
        f"At T = {T:g}, {len(weak)} of {len(weights)} components are below the detection "
        f"threshold: {', '.join(listed[:3])}{', and so on' * (len(weak) > 3)}. Their estimates are "
        "largely noise, so the expected error does not hold."
    )
