"""A model as a sum of terms, and the one linear operator that they add up to.

This is the one place that lists the kinds of term. All else goes through `Terms.others`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from cpjax.core.arrays import Alike, Values, flatten, total
from cpjax.core.cp import CP, khatri_rao
from cpjax.core.precision import full_precision
from cpjax.core.predictors import lagged_values
from cpjax.core.terms.direct import Direct
from cpjax.core.terms.mode_lags import ModeLags
from cpjax.core.terms.options import Spec
from cpjax.core.terms.own_lags import OwnLags
from cpjax.core.terms.regressors import Regressors
from cpjax.core.terms.term import Term

_OTHERS = ("own", "modes", "direct")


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

    @property
    def others(self) -> tuple[Term, ...]:
        """The terms on the predictors beside the CP term, a user's own included."""
        return tuple(term for name in _OTHERS if (term := getattr(self, name)) is not None)

    def with_others(self, others: Sequence[Term]) -> "Terms":
        """These terms with new `others`, of the same kinds."""
        names = [name for name in _OTHERS if getattr(self, name) is not None]
        return self._replace(**dict(zip(names, others, strict=True)))  # type: ignore[arg-type]

    @property
    def series_shape(self) -> tuple[int, ...]:
        """The shape of one row of an autoregression."""
        if self.own is not None:
            return self.own.coef.shape[1:]
        if self.modes is not None:
            return tuple(matrices.shape[1] for matrices in self.modes.matrices)
        if self.cp is None and self.direct is None:
            raise ValueError("The model has no term on its past: pass a CP term, or any other.")
        shape = self.cp.shape if self.cp else self.direct.coef.shape if self.direct else ()
        return shape[: len(shape) // 2]

    @property
    def is_by_lag(self) -> bool:
        """Whether a term takes one lag at a time, which shows that this is an autoregression."""
        return self.own is not None or self.modes is not None

    @property
    def lag_counts(self) -> tuple[int, float]:
        """The least and the most lags that an autoregression's terms can be read with."""
        shapes = [
            term.shape for term in (self.cp, self.direct and self.direct.coef) if term is not None
        ]
        counts = [shape[-1] if len(shape) % 2 else 1 for shape in shapes]
        counts += [len(self.own.coef)] if self.own else []
        leading = len(self.modes.matrices[0]) if self.modes else 1
        return max([leading, *counts]), min(counts, default=math.inf)

    @full_precision
    def apply(self, X: Alike) -> Alike:
        """The operator at each row of `X`, from `(n, q...)` to `(n, p...)`.

        An autoregression with several lags has them in the last mode of `X`.
        """
        parts = [] if self.cp is None else [_cp_product(self.cp, X, transpose=False)]
        if not self.is_by_lag:
            parts += [term.apply(X, None) for term in self._callable()]
        elif X.ndim - 1 > len(self.series_shape):
            parts += self._on_lags([X[..., lag] for lag in range(X.shape[-1])])
        else:
            parts += self._on_lags([X])
        return cast(Alike, self._masked(total(parts) if parts else self._nothing(X)))

    @full_precision
    def apply_lags(self, past: Sequence[Alike]) -> Alike:
        """`apply` for an autoregression, from one `(n, p...)` array per lag."""
        series = [] if self.cp is None else [_unlagged_series(self.cp, rows) for rows in past]
        return self._summed(past, series)

    @full_precision
    def apply_series(self, Y: Alike, lags: Sequence[int]) -> Alike:
        """`apply_lags` at `lagged_values(Y, lags)`, with one pass over `Y` for the CP term."""
        series = () if self.cp is None else lagged_values(_unlagged_series(self.cp, Y), lags)
        return self._summed(lagged_values(Y, lags), series)

    @full_precision
    def adjoint(self, E: Values) -> Values:
        """The transpose of `apply`, from `(n, p...)` to `(n, q...)`.

        With own lags or mode terms at several lags, take it one lag at a time, through `at_lag`.
        """
        E = self._masked(E)
        parts = [] if self.cp is None else [_cp_product(self.cp, E, transpose=True)]
        if self.is_by_lag and (self.lag_counts[0] > 1 or any(x.ndim > E.ndim for x in parts)):
            raise ValueError("These terms have several lags: use at_lag(i).adjoint for each.")
        parts += [term.adjoint(E, 0 if self.is_by_lag else None) for term in self._callable()]
        return total(parts) if parts else 0 * E

    def at_lag(self, index: int) -> "Terms":
        """The operator of an autoregression on the lag at this place in its list, alone."""
        cp, own, modes = self.cp, None, None
        if cp is not None and len(cp.factors) % 2:
            cp = CP(cp.weights * cp.factors[-1][index], cp.factors[:-1])
        if self.own is not None:
            own = OwnLags(self.own.coef[index][None])
        if self.modes is not None and self.modes.acts_on(index):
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
        others = (self.regressors, *self.others)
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

    def _summed(self, past: Sequence[Alike], series: Sequence[Values]) -> Alike:
        parts = self._on_lags(past) + ([] if self.cp is None else [_from_series(self.cp, series)])
        return cast(Alike, self._masked(total(parts) if parts else 0 * past[0]))

    def _callable(self) -> tuple[Term, ...]:
        return self.others

    def _on_lags(self, past: Sequence[Values]) -> list[Values]:
        lags = list(enumerate(past))
        return [t.apply(x, lag) for t in self._callable() for lag, x in lags if t.acts_on(lag)]

    def _masked(self, rows: Values) -> Values:
        return rows if self.active is None else rows * self.active.astype(rows.dtype)[None]

    def _nothing(self, X: Values) -> Values:
        shape = X.shape[1:] if self.regressors is None else self.regressors.coef.shape[1:]
        zeros = 0 * flatten(X)[:, 0]
        for dim in shape:
            zeros = zeros[..., None].repeat(dim, axis=-1)
        return zeros


def blank_terms(spec: Spec, shape: tuple[int, ...], order: int, dtype: np.dtype) -> Terms:
    """Zeros for the terms of `spec`, beside a CP term of this `shape` and response `order`."""
    response = shape[:order]
    matrices = tuple(jnp.zeros((spec.mode_lags, dim, dim), dtype) for dim in response)
    return Terms(
        None,
        own=OwnLags(jnp.zeros((len(spec.lags), *response), dtype)) if spec.own_lags else None,
        modes=ModeLags(matrices) if spec.mode_lags else None,
        direct=Direct(jnp.zeros(shape, dtype)) if spec.direct else None,
    )


def named_arrays(terms: Terms) -> dict[str, Values]:
    """The coefficients of the library's own `others`, under their names in a model file."""
    found = {"own": terms.own and terms.own.coef, "direct": terms.direct and terms.direct.coef}
    found |= {f"mode{i}": part for i, part in enumerate(terms.modes.coef if terms.modes else ())}
    return {name: part for name, part in found.items() if part is not None}


def with_named_arrays(terms: Terms, arrays: Mapping[str, Values]) -> Terms:
    """The inverse of `named_arrays`."""
    matrices = tuple(arrays[f"mode{i}"] for i in range(len(arrays)) if f"mode{i}" in arrays)
    return terms._replace(
        own=OwnLags(arrays["own"]) if "own" in arrays else None,
        modes=ModeLags(matrices) if matrices else None,
        direct=Direct(arrays["direct"]) if "direct" in arrays else None,
    )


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
