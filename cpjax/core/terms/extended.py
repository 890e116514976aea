"""`Terms` with a user's own. The fields of `Terms` are fixed, since users unpack them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from cpjax.core.arrays import Values
from cpjax.core.devices import platform
from cpjax.core.precision import as_dtype
from cpjax.core.terms.model import Terms
from cpjax.core.terms.term import Term


@jax.tree_util.register_pytree_node_class
class ExtendedTerms(Terms):
    """`Terms` whose `others` end with those that a user `added`.

    Attributes:
        added: Those terms.
        places: The places of the lags that the operator covers. A regression has none.
        shape: That of one response.
    """

    added: tuple[Term, ...]
    places: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, terms: Terms, added: Sequence[Term], places: Sequence[int], shape: tuple[int, ...]
    ) -> Self:
        """`terms` with these `added`."""
        new = cls(*terms)
        new.added, new.places, new.shape = tuple(added), tuple(places), shape
        return new

    @property
    def others(self) -> tuple[Term, ...]:
        return super().others + self.added

    @property
    def series_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def is_by_lag(self) -> bool:
        return bool(self.places)

    @property
    def lag_counts(self) -> tuple[int, float]:
        return len(self.places), len(self.places)

    def with_others(self, others: Sequence[Term]) -> Self:
        count = len(others) - len(self.added)
        return self.of(Terms(*self).with_others(others[:count]), others[count:], *self._form())

    def at_lag(self, index: int) -> Self:
        return self.of(super().at_lag(index), self.added, [self.places[index]], self.shape)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (Terms(*self), self.added), self._form()

    @classmethod
    def tree_unflatten(cls, form: tuple, parts: tuple) -> Self:
        return cls.of(*parts, *form)

    def __repr__(self) -> str:
        return " + ".join(map(repr, (Terms(*self), *self.added)))

    def _replace(self, /, **changes: object) -> Self:  # type: ignore[misc, override]
        return self.of(Terms(*self)._replace(**changes), self.added, *self._form())  # type: ignore[arg-type]

    def _form(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.places, self.shape

    def _callable(self) -> tuple[Term, ...]:
        return super().others + tuple(_OnAnyArrays(term, self.places) for term in self.added)


def added_terms(terms: Terms) -> tuple[Term, ...]:
    """Those of `terms` that a user added."""
    return terms.added if isinstance(terms, ExtendedTerms) else ()


def check_added(added: object) -> tuple[Term, ...]:
    """The argument `terms` as a tuple, or a `ValueError`."""
    if isinstance(added, Term) or not isinstance(added, list | tuple | None):
        raise ValueError(f"terms is a {type(added).__name__}: pass a list of terms, as in [term].")
    for place, term in enumerate(added or ()):
        if not isinstance(term, Term) or isinstance(term, tuple):
            raise ValueError(
                f"terms[{place}] is a {type(term).__name__}: pass an instance of your own subclass "
                "of cpjax.Term. The library's terms have options of their own."
            )
        if not jax.tree.leaves(getattr(term, "coef", None)):
            raise ValueError(
                f"terms[{place}] has no field coef: give {type(term).__name__} one, with the "
                "coefficients to estimate."
            )
    return tuple(added or ())


def with_added(
    terms: Terms,
    added: Sequence[Term],
    rows: jax.ShapeDtypeStruct,
    shape: tuple[int, ...],
    lags: int,
) -> Terms:
    """`terms` with a user's own in the dtype of `rows`, if each maps them to responses of `shape`.

    `rows` are those of one of the `lags`, or of `X` if there are none.
    """
    added = [_checked(place, term, rows, shape, lags) for place, term in enumerate(added)]
    if not added:
        return terms
    return ExtendedTerms.of(terms, [*added_terms(terms), *added], range(lags), shape)


def _checked(
    place: int, term: Term, rows: jax.ShapeDtypeStruct, shape: tuple[int, ...], lags: int
) -> Term:
    name, wanted = f"terms[{place}], a {type(term).__name__},", (rows.shape[0], *shape)
    term = as_dtype(term, rows.dtype)
    term = term.with_coef(jax.tree.map(lambda part: jnp.asarray(part, rows.dtype), term.coef))
    # With NumPy's coefficients, a lag beyond their end is an error, where JAX would clip it.
    probe = term.with_coef(jax.tree.map(lambda part: np.zeros(part.shape, rows.dtype), term.coef))
    used: Sequence[int | None] = (
        [lag for lag in range(lags) if term.acts_on(lag)] if lags else [None]
    )
    if not used:
        raise ValueError(f"{name} acts on none of the {lags} lags: mend its acts_on.")
    for lag in used:
        try:
            found = jax.eval_shape(lambda x, lag=lag: probe.apply(x, lag), rows).shape
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{name} fails on rows of shape {rows.shape} at lag={lag}: give it arrays that fit "
                f"the data and the lags, and use jax.numpy on them. {error}"
            ) from error
        if found != wanted:
            raise ValueError(
                f"{name} gives shape {found} for rows of shape {rows.shape}: make its apply return "
                f"one response for each row, {wanted}."
            )
    return term


class _OnAnyArrays(Term):
    """A user's term, which is written for JAX, as a fitted model calls it: NumPy in and out."""

    term: Term
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def acts_on(self, lag: int) -> bool:
        return self.term.acts_on(self.places[lag])

    def apply(self, rows: Values, lag: int | None) -> Values:
        return self._call(self.term.apply, rows, lag)

    def adjoint(self, errors: Values, lag: int | None = None) -> Values:
        if lag is not None and not self.acts_on(lag):
            return 0 * errors
        return self._call(self.term.adjoint, errors, lag)

    def _call(
        self, method: Callable[[Values, int | None], Values], rows: Values, lag: int | None
    ) -> Values:
        lag = None if lag is None else self.places[lag]
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((self.term, rows))):
            return method(rows, lag)
        with jax.enable_x64(platform() != "tpu"), jax.ensure_compile_time_eval():
            return np.array(method(jnp.asarray(rows), lag))
