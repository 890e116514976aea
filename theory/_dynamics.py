"""The forms in which an autoregression can be passed, and the two that they come down to."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from cpjax.core.covariance import CheckedCov
from cpjax.core.cp import CP
from cpjax.core.terms import Direct, ModeLags, OwnLags, Terms
from theory._calls import check_coef, check_finite, is_traced, numpy_for, one_type


class HasModel(Protocol):
    """A result of `fit` or `fit_tar`. Its classes are on a floor above this package."""

    @property
    def model(self) -> Any: ...

    @property
    def components(self) -> Any: ...

    @property
    def detected(self) -> np.ndarray: ...

    def noise_covariance(self, form: str) -> CheckedCov: ...


Dynamics: TypeAlias = CP | Terms | HasModel


class General(NamedTuple):
    """An autoregression as a sum of terms, with only what acts on its past."""

    terms: Terms
    lags: tuple[int, ...]


def check_dynamics(coef: Dynamics, lags: Sequence[int] | None) -> CP | General:
    """The paper's model as a coefficient of all lags from 1, and any other as it is."""
    return simplest(listed_terms(coef, lags))


def listed_terms(coef: Dynamics, lags: Sequence[int] | None) -> General:
    """Any autoregression, checked, as terms with their list of lags."""
    if not isinstance(coef, CP | Terms):
        coef, lags = _of_fit(coef, lags)
    terms = _check_terms(Terms(coef) if isinstance(coef, CP) else coef)
    return General(terms, _check_lags(lags, terms))


def simplest(model: General) -> CP | General:
    """A coefficient of all lags from 1, if the CP term is the whole model."""
    terms = model.terms
    if terms.cp is None or terms.others or terms.active is not None:
        return model
    return _at_all_lags(terms.cp, model.lags)


def terms_of(fit: HasModel) -> Terms:
    """A fit's terms. If none acts on the predictors, a CP term of weight 0 stands for that."""
    terms = fit.model.terms
    return terms if terms.others else terms._replace(cp=fit.model.coef)


def _of_fit(fit: HasModel, lags: Sequence[int] | None) -> tuple[Terms, tuple[int, ...]]:
    if not hasattr(fit, "model") or not fit.model.sample.lags:
        raise ValueError(
            f"coef is a {type(fit).__name__}: pass a cpjax.CP, a Terms or one result of fit_tar."
        )
    if lags is not None:
        raise ValueError("lags is given, but a fit has its own: leave it out.")
    return terms_of(fit), fit.model.sample.lag_list


def _check_terms(terms: Terms) -> Terms:
    for name, record in {"own": OwnLags, "modes": ModeLags, "direct": Direct}.items():
        if not isinstance(term := getattr(terms, name), record | None):
            raise ValueError(
                f"coef.{name} is a {type(term).__name__}: wrap it in {record.__name__}."
            )
    active = terms.active
    if active is not None and not is_traced(active) and np.all(active):
        active = None
    others = jax.tree.map_with_path(
        lambda path, values: check_finite(values, f"coef{jax.tree_util.keystr(path[:1])}"),
        terms._replace(cp=None, regressors=None, active=None),
    )
    terms = others._replace(cp=None if terms.cp is None else check_coef(terms.cp), active=active)
    shape = terms.series_shape
    for found in _square_shapes(terms):
        if not shape or found[: len(found) // 2 * 2] != found[: len(found) // 2] * 2:
            raise ValueError(
                f"coef has shape {found}, which is no TAR's: it needs the response's modes twice, "
                "then a lag mode if there is more than one lag."
            )
    shapes = {shape, *(found[: len(found) // 2] for found in _square_shapes(terms))}
    if terms.modes is not None:
        sizes = [each.shape for each in terms.modes.matrices]
        if any(len(x) != 3 or x != (sizes[0][0], x[1], x[1]) for x in sizes):
            raise ValueError(f"coef.modes has shapes {sizes}: pass (lags, p_d, p_d) for each mode.")
        shapes.add(tuple(x[1] for x in sizes))
    if len(shapes := shapes | {shape if active is None else np.shape(active)}) > 1:
        raise ValueError(f"coef has terms for series of shapes {sorted(shapes)}: pass one shape.")
    return terms


def _square_shapes(terms: Terms) -> list[tuple[int, ...]]:
    """The shapes of the terms that have a coefficient for every pair of series."""
    direct = None if terms.direct is None else terms.direct.coef
    return [term.shape for term in (terms.cp, direct) if term is not None]


def _check_lags(lags: Sequence[int] | None, terms: Terms) -> tuple[int, ...]:
    counts = {shape[-1] if len(shape) % 2 else 1 for shape in _square_shapes(terms)}
    counts |= set() if terms.own is None else {len(terms.own.coef)}
    leading = 0 if terms.modes is None else len(terms.modes.matrices[0])
    given = np.arange(1, max([*counts, leading, 1]) + 1) if lags is None else lags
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
            f"The lags are {found.tolist()}, but coef's terms cover {covered} lags: give mode "
            "terms at most one entry for each, and the others exactly one."
        )
    return tuple(found.tolist())


def _at_all_lags(coef: CP, lags: tuple[int, ...]) -> CP:
    if len(lags) == max(lags):
        return coef
    coef, places = one_type(coef, np.equal.outer(np.arange(1, max(lags) + 1), lags))
    order = len(coef.shape) // 2 * 2
    xp = numpy_for(coef)
    listed = coef.factors[-1] if order < len(coef.shape) else xp.ones_like(coef.weights)[None]
    return CP(coef.weights, (*coef.factors[:order], xp.sum(places[..., None] * listed[None], 1)))
