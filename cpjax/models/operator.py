"""All that an autoregression does with its past, as one linear operator."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cpjax.core import CP, khatri_rao
from cpjax.core.radius import operator_radius
from cpjax.core.tar import tar_parts
from cpjax.core.terms import Terms, lagged_values
from cpjax.models.algebra import in_float64
from cpjax.runtime.compilation import host_scope

# Up to this side, all the companion's eigenvalues cost less than compiling a search for one.
_DENSE_SIDE = 600
# A growth rate measured over this many spans of the longest lag, each of at least as many periods,
# is within a few thousandths of the radius.
_GROWTH_SPANS, _GROWTH_MARGIN = 24, 0.01


class LagOperator:
    """The maps `B_l` of `Y_t = sum_l B_l Y_(t-l) + shock_t`, in NumPy so that no horizon compiles.

    Its moving-average form is `Y_t = sum_j Psi_j shock_(t-j)`. Nothing of side `p_y` is formed.

    Args:
        terms: The model's terms, or a TAR coefficient.
        lags: The lags that they act on. By default, 1 to the length of the lag mode.

    Attributes:
        shape: The shape of one row.
        order: The longest lag.
        low_rank: Whether the CP term is all there is. Then `Psi_j = A C_j V'`, and the dynamics
            run in the `R` factor series.
        A: The CP term's response patterns, `(p_y, R)`.
        V: Its predictor patterns, `(p_y, R)`.
        lag_weights: `(order, R)`, so that the CP term's `B_l` is `A diag(lag_weights[l - 1]) V'`.
    """

    def __init__(self, terms: Terms | CP, lags: Sequence[int] | None = None) -> None:
        self.terms = terms = in_float64(Terms(terms) if isinstance(terms, CP) else terms)
        self.low_rank = not terms.others
        if terms.cp is None:
            drift = terms.regressors
            self.shape: tuple[int, ...] = drift.coef.shape[1:] if drift else terms.series_shape
            self.A = self.V = np.zeros((math.prod(self.shape), 1))
            weights = np.zeros((terms.lag_counts[0] if lags is None else len(lags), 1))
        else:
            parts = tar_parts(terms.cp)
            self.shape, weights = terms.cp.shape[: len(parts[0])], np.asarray(parts.lag_weights)
            self.A, self.V = (np.asarray(khatri_rao(side)) for side in parts[:2])
        if terms.active is not None:
            self.A = self.A * np.reshape(terms.active, (-1, 1))
        self.lags = tuple(range(1, len(weights) + 1) if lags is None else lags)
        self.order = self.lags[-1]
        self.lag_weights = np.zeros((self.order, weights.shape[1]))
        self.lag_weights[np.subtract(self.lags, 1)] = weights

    @functools.cached_property
    def feedback(self) -> np.ndarray:
        """`V'A`: how each component's response moves each factor series."""
        return self.V.T @ self.A

    @functools.cached_property
    def is_separate(self) -> bool:
        """Whether each series follows its own past alone."""
        return self.terms.cp is None and all(term is self.terms.own for term in self.terms.others)

    @functools.cached_property
    def own_part(self) -> "LagOperator":
        """The operator of the own lags alone."""
        terms = self.terms
        return LagOperator(Terms(None, terms.regressors, terms.own, active=terms.active), self.lags)

    def signals(self, shocks: np.ndarray, start: int = 0) -> np.ndarray:
        """`sum_j C_j shocks[t - j]` of a low-rank operator, for shocks `(steps, ..., R)`.

        The rows before `start` are no shocks, but the factor series' known values.
        """
        factors, signals = shocks.copy(), np.zeros_like(shocks)
        for step in range(start, len(shocks)):
            for lag in self.lags:
                if lag <= step:
                    signals[step] += self.lag_weights[lag - 1] * factors[step - lag]
            factors[step] += signals[step] @ self.feedback.T
        return signals

    def predictions(self, Y: np.ndarray) -> np.ndarray:
        """`sum_l B_l Y[t - l]` at each row of `Y` after the first `order`."""
        return np.asarray(self.terms.apply_lags(lagged_values(Y, self.lags)))

    def spread(self, shocks: np.ndarray) -> np.ndarray:
        """`sum_j Psi_j shocks[t - j]`, for shocks of shape `(steps, ..., p...)`."""
        return self.continued(shocks[:0], shocks)

    def spread_adjoint(self, weights: np.ndarray) -> np.ndarray:
        """`spread` with every `Psi_j` transposed."""
        path = np.array(weights, float).reshape(len(weights), -1, *self.shape)
        at_lags = [(lag, self.terms.at_lag(index)) for index, lag in enumerate(self.lags)]
        for step in range(len(path)):
            for lag, terms in at_lags:
                if lag <= step:
                    path[step] += terms.adjoint(path[step - lag])
        return path.reshape(weights.shape)

    def continued(self, recent: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The path after the rows `recent`, under shocks that include the regressors."""
        recent = recent[-self.order :]
        if self.low_rank:
            path = np.concatenate([recent, shocks])
            factors = path.reshape(*path.shape[: -len(self.shape)], -1) @ self.V
            signals = self.signals(factors, start=len(recent))[len(recent) :]
            return shocks + (signals @ self.A.T).reshape(shocks.shape)
        quiet = np.zeros((self.order - len(recent), *shocks.shape[1:]))
        path = np.concatenate([quiet, recent, shocks])
        path = path.reshape(len(path), -1, *self.shape)
        for step in range(self.order, len(path)):
            path[step] += self.terms.apply_lags([path[step - lag] for lag in self.lags])
        return path[self.order :].reshape(shocks.shape)

    def filled(
        self, Y: np.ndarray, drift: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """`Y` with each gap in turn given its one-step forecast, kept within `bounds`."""
        Y, gaps = Y.copy(), np.isnan(Y)
        for row in np.flatnonzero(gaps.reshape(len(Y), -1).any(axis=1)):
            forecast = self.predictions(Y[row - self.order : row + 1])[0] + drift[row]
            Y[row] = np.where(gaps[row], np.clip(forecast, *bounds), Y[row])
        return Y

    @functools.cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the companion matrix."""
        side = math.prod(self._state)
        if side > _DENSE_SIDE:
            with host_scope():
                return float(operator_radius(self.terms, self.lags))
        basis = np.eye(side).reshape(side, *self._state).swapaxes(0, 1)
        companion = self._advance(basis, 1).swapaxes(0, 1).reshape(side, side)
        return float(np.abs(np.linalg.eigvals(companion)).max())

    @functools.cached_property
    def is_stationary(self) -> bool:
        """Whether the radius is below 1, which is often plain without computing it."""
        if self.is_separate and self.terms.own is not None:
            return self._passes_schur_cohn(np.asarray(self.terms.own.coef))
        growth = self._growth() if math.prod(self._state) > _DENSE_SIDE else 1.0
        return growth < 1 if abs(growth - 1) > _GROWTH_MARGIN else self.spectral_radius < 1

    def _passes_schur_cohn(self, own: np.ndarray) -> bool:
        """Whether every series' partial autocorrelations, from the last, are below 1 in size."""
        coef = np.zeros((self.order, *self.shape))
        coef[np.subtract(self.lags, 1)] = own * (
            1 if self.terms.active is None else self.terms.active
        )
        while len(coef) and np.all(np.abs(partial := coef[-1]) < 1):
            coef = (coef[:-1] + partial * coef[-2::-1]) / (1 - partial**2)
        return not len(coef)

    def _growth(self) -> float:
        """The growth per period of a random state, once its weaker parts have died down."""
        state = np.random.default_rng(0).standard_normal(self._state)[:, None]
        span, logs = max(_GROWTH_SPANS, self.order), []
        for _ in range(_GROWTH_SPANS):
            state = self._advance(state, span)
            if not 0 < (size := float(np.abs(state).max())) < math.inf:
                return size
            state /= size
            logs.append(math.log(size) / span)
        return math.exp(np.mean(logs[len(logs) // 2 :]))

    @property
    def _state(self) -> tuple[int, ...]:
        """The shape of what the future depends on: the last factors, or else the last rows."""
        return self.lag_weights.shape if self.low_rank else (self.order, *self.shape)

    def _advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """The states `(order, n, ...)` after this many periods with no shock."""
        quiet = np.zeros((steps, *states.shape[1:]))
        if self.low_rank:
            signals = self.signals(np.concatenate([states, quiet]), start=self.order)
            later = signals[self.order :] @ self.feedback.T
        else:
            later = self.continued(states, quiet)
        return np.concatenate([states, later])[-self.order :]
