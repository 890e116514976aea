"""The forms in which an autoregression can be passed, and the two that they come down to."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from cpjax.core.covariance import NoiseCov
from cpjax.core.cp import CP
from cpjax.core.radius import series_shape
from cpjax.core.terms import ModeLags, OwnLags, Terms
from theory._calls import check_coef, check_finite, is_traced, one_type


class Fitted(Protocol):
    """A result of `fit` or `fit_tar`. Its classes are on a floor above this package."""

    @property
    def model(self) -> Any: ...

    def noise_covariance(self, form: str) -> NoiseCov: ...


Dynamics: TypeAlias = CP | Terms | Fitted


class General(NamedTuple):
    """An autoregression that is more than a CP term, with only what acts on its past."""

    terms: Terms
    lags: tuple[int, ...]


def check_dynamics(coef: Dynamics, lags: Sequence[int] | None) -> CP | General:
    """The paper's model as a coefficient of all lags from 1, and any other as it is."""
    if not isinstance(coef, CP | Terms):
        coef, lags = _of_fit(coef, lags)
    terms = _check_terms(Terms(coef) if isinstance(coef, CP) else coef)
    lags = _check_lags(lags, terms)
    if terms.cp is None or any(x is not None for x in (terms.own, terms.modes, terms.active)):
        return General(terms, lags)
    return _at_all_lags(terms.cp, lags)


def _of_fit(fit: Fitted, lags: Sequence[int] | None) -> tuple[Terms, tuple[int, ...]]:
    if not hasattr(fit, "model") or not fit.model.sample.lags:
        raise ValueError(
            f"coef is a {type(fit).__name__}: pass a cpjax.CP, a Terms or one result of fit_tar."
        )
    if lags is not None:
        raise ValueError("lags is given, but a fit has its own: leave it out.")
    return fit.model.terms, fit.model.sample.lag_list


def _check_terms(terms: Terms) -> Terms:
    if terms.direct is not None:
        raise ValueError("coef has a direct term, which is a regression's: pass a TAR's terms.")
    cp, _, own, modes, _, active = terms
    if not isinstance(own, OwnLags | None) or not isinstance(modes, ModeLags | None):
        raise ValueError("coef has a bare array for a term: wrap it in OwnLags or ModeLags.")
    if own is not None:
        own = OwnLags(check_finite(own.coef, "coef.own"))
    if modes is not None:
        modes = ModeLags(tuple(check_finite(each, "coef.modes") for each in modes.matrices))
        shapes = [each.shape for each in modes.matrices]
        if any(len(x) != 3 or x != (shapes[0][0], x[1], x[1]) for x in shapes):
            raise ValueError(
                f"coef.modes has shapes {shapes}: pass (lags, p_d, p_d) for each mode."
            )
    if cp is None and own is None and modes is None:
        raise ValueError("coef has no term on its past: pass a CP term, own lags or mode terms.")
    if active is not None and not is_traced(active) and np.all(active):
        active = None
    terms = Terms(None if cp is None else check_coef(cp), None, own, modes, None, active)
    found = {series_shape(terms)}
    found |= set() if cp is None else {series_shape(Terms(terms.cp))}
    found |= set() if modes is None else {series_shape(Terms(None, modes=modes))}
    found |= set() if active is None else {np.shape(active)}
    if len(found) > 1:
        raise ValueError(f"coef has terms for series of shapes {sorted(found)}: pass one shape.")
    if terms.cp is not None and (shape := found.pop()) * 2 != terms.cp.shape[: 2 * len(shape)]:
        raise ValueError(
            f"coef has shape {terms.cp.shape}, which is no TAR's: it needs the response's modes "
            "twice, then a lag mode if there is more than one lag."
        )
    return terms


def _check_lags(lags: Sequence[int] | None, terms: Terms) -> tuple[int, ...]:
    counts = set() if terms.own is None else {len(terms.own.coef)}
    if terms.cp is not None:
        counts.add(terms.cp.shape[-1] if len(terms.cp.shape) % 2 else 1)
    leading = 0 if terms.modes is None else len(terms.modes.matrices[0])
    given = np.arange(1, max([*counts, leading]) + 1) if lags is None else lags
    if is_traced(given):
        raise ValueError("lags is traced, but it sets a shape: make it static.")
    found = np.asarray(given)
    found = np.arange(1, found + 1) if found.ndim == 0 and found.dtype.kind in "iu" else found
    if found.dtype.kind not in "iu" or found.ndim != 1 or np.any(np.diff(found, prepend=0) < 1):
        raise ValueError(
            f"lags is {lags!r}: pass rising integers of 1 or more, such as (1, 2, 12)."
        )
    if counts - {len(found)} or leading > len(found):
        covered = sorted(counts | {leading} - {0})
        raise ValueError(
            f"The lags are {found.tolist()}, but coef's terms cover {covered} lags: give the CP "
            "term and own lags one entry for each, and mode terms no more."
        )
    return tuple(found.tolist())


def _at_all_lags(coef: CP, lags: tuple[int, ...]) -> CP:
    if len(lags) == max(lags):
        return coef
    coef, places = one_type(coef, np.equal.outer(np.arange(1, max(lags) + 1), lags))
    order = len(coef.shape) // 2 * 2
    xp = jnp if is_traced(coef) else np
    listed = coef.factors[-1] if order < len(coef.shape) else xp.ones_like(coef.weights)[None]
    return CP(coef.weights, (*coef.factors[:order], xp.sum(places[..., None] * listed[None], 1)))
