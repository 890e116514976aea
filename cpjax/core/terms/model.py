"""A model as a sum of terms, and the one linear operator that they add up to."""

from collections.abc import Sequence
from typing import NamedTuple

from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import full_precision
from cpjax.core.terms.records import Direct, ModeLags, OwnLags, Regressors, Values, flatten, total


class Terms(NamedTuple):
    """`Y_t = regressors + active * (cp + own + modes + direct) + E_t`. An absent term is `None`.

    All terms but the regressors are linear in the predictors, and `apply` is their sum. It forms
    no matrix of that map, and runs on NumPy arrays as on JAX's.

    Attributes:
        cp: The CP term.
        regressors: Intercept, seasons, trend and exogenous series.
        own: Own lags, in an autoregression.
        modes: Mode terms, in an autoregression.
        direct: The sparse term.
        active: Shaped like a response, and false for a series that never exists or never varies,
            which gets the regressors alone. `None` if there is no such series.
    """

    cp: CP | None
    regressors: Regressors | None = None
    own: OwnLags | None = None
    modes: ModeLags | None = None
    direct: Direct | None = None
    active: Values | None = None

    @full_precision
    def apply(self, X: Values) -> Values:
        """The operator at each row of `X`, from `(n, q...)` to `(n, p...)`.

        An autoregression with several lags has them in the last mode of `X`.
        """
        parts = [] if self.cp is None else [_cp_product(self.cp, X, transpose=False)]
        if self.direct is not None:
            parts.append(self.direct.predict(X))
        if self.own is not None or self.modes is not None:
            several = X.ndim - 1 > self._order()
            parts += self._on_lags([X[..., i] for i in range(X.shape[-1])] if several else [X])
        return self._masked(total(parts) if parts else self._nothing(X))

    @full_precision
    def apply_lags(self, past: Sequence[Values]) -> Values:
        """`apply` for an autoregression, from one `(n, p...)` array per lag."""
        series = [] if self.cp is None else [_unlagged_series(self.cp, rows) for rows in past]
        return self._summed(past, series)

    @full_precision
    def apply_series(self, Y: Values, lags: Sequence[int]) -> Values:
        """`apply_lags` at `lagged_values(Y, lags)`, with one pass over `Y` for the CP term."""
        series = [] if self.cp is None else lagged_values(_unlagged_series(self.cp, Y), lags)
        return self._summed(lagged_values(Y, lags), series)

    @full_precision
    def adjoint(self, E: Values) -> Values:
        """The transpose of `apply`, from `(n, p...)` to `(n, q...)`.

        With own lags or mode terms at several lags, take it one lag at a time, through `at_lag`.
        """
        E = self._masked(E)
        parts = [] if self.cp is None else [_cp_product(self.cp, E, transpose=True)]
        if self.direct is not None:
            parts.append(self.direct.adjoint(E))
        lagged = [] if self.own is None else [self.own.coef]
        lagged += [] if self.modes is None else self.modes.matrices
        if lagged and (any(len(x) > 1 for x in lagged) or any(x.ndim > E.ndim for x in parts)):
            raise ValueError("These terms have several lags: use at_lag(i).adjoint for each.")
        modes = None if self.modes is None else self.modes.transposed()
        parts += self._replace(modes=modes)._on_lags([E])
        return total(parts) if parts else 0 * E

    def at_lag(self, index: int) -> "Terms":
        """The operator of an autoregression on the lag at this place in its list, alone."""
        cp, own, modes = self.cp, None, None
        if cp is not None and len(cp.factors) % 2:
            cp = CP(cp.weights * cp.factors[-1][index], cp.factors[:-1])
        if self.own is not None:
            own = OwnLags(self.own.coef[index][None])
        if self.modes is not None and index < len(self.modes.matrices[0]):
            modes = ModeLags(tuple(matrices[index][None] for matrices in self.modes.matrices))
        direct = None if self.direct is None else self.direct.at_lag(index)
        return Terms(cp, None, own, modes, direct, self.active)

    def predict(self, X: Values, columns: Values | None = None) -> Values:
        """The whole model at each row of `X` and of the regressors' `columns`."""
        if self.regressors is None:
            return self.apply(X)
        if columns is None:
            raise ValueError("These terms have regressors: pass their columns, shape (n, k).")
        return self.apply(X) + self.regressors.predict(columns)

    def parameters(self) -> Values | int:
        """The number of free parameters, before any shrinkage."""
        others = (self.regressors, self.own, self.modes, self.direct)
        counts = [term.parameters() for term in others if term is not None]
        if self.cp is not None:
            entries = total([(factor != 0).sum(axis=0) - 1 for factor in self.cp.factors]) + 1
            used = (self.cp.weights != 0).astype(entries.dtype)
            counts.append((entries * used).sum())
            if len(self.cp.factors) == 2:
                # The components of a dense matrix can be mixed without changing it.
                dense = entries == sum(self.cp.shape) - 1
                mixable = (used * dense.astype(used.dtype)).sum()
                counts.append(-mixable * (mixable - 1))
        return total(counts) if counts else 0

    def _summed(self, past: Sequence[Values], series: Sequence[Values]) -> Values:
        parts = self._on_lags(past) + ([] if self.cp is None else [_from_series(self.cp, series)])
        if self.direct is not None:
            parts += [self.direct.at_lag(lag).predict(rows) for lag, rows in enumerate(past)]
        return self._masked(total(parts) if parts else 0 * past[0])

    def _order(self) -> int:
        return len(self.modes.matrices) if self.modes else self.own.coef.ndim - 1 if self.own else 0

    def _on_lags(self, past: Sequence[Values]) -> list[Values]:
        return [term.predict(past) for term in (self.own, self.modes) if term is not None]

    def _masked(self, rows: Values) -> Values:
        return rows if self.active is None else rows * self.active.astype(rows.dtype)[None]

    def _nothing(self, X: Values) -> Values:
        shape = X.shape[1:] if self.regressors is None else self.regressors.coef.shape[1:]
        zeros = 0 * flatten(X)[:, 0]
        for dim in shape:
            zeros = zeros[..., None].repeat(dim, axis=-1)
        return zeros


def lagged_values(Y: Values, lags: Sequence[int]) -> tuple[Values, ...]:
    """`Y_(t-l)` for each of `lags`, at the `T - max(lags)` rows that have them all."""
    return tuple(Y[max(lags) - lag : len(Y) - lag] for lag in lags)


def _unlagged_series(coef: CP, rows: Values) -> Values:
    order = rows.ndim - 1
    return flatten(rows) @ khatri_rao(coef.factors[order : 2 * order])


def _from_series(coef: CP, series: Sequence[Values]) -> Values:
    order = len(coef.factors) // 2
    if len(series) > 1:
        series = [f * coef.factors[-1][lag][None] for lag, f in enumerate(series)]
    A = khatri_rao([coef.weights[None], *coef.factors[:order]])
    return (total(series) @ A.T).reshape((len(series[0]), *coef.shape[:order]))


def _cp_product(coef: CP, rows: Values, *, transpose: bool) -> Values:
    split = rows.ndim - 1 if transpose else len(coef.factors) - (rows.ndim - 1)
    response, predictor = coef.factors[:split], coef.factors[split:]
    A, V = khatri_rao([coef.weights[None], *response]), khatri_rao(predictor)
    if transpose:
        return (flatten(rows) @ A @ V.T).reshape((len(rows), *coef.shape[split:]))
    return (flatten(rows) @ V @ A.T).reshape((len(rows), *coef.shape[:split]))
