"""What a term beside the CP term must do, and a way to fit any that is linear.

`own_lags`, `mode_lags` and `direct` each hold one such term, with a quicker update of its own.
"""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from cpjax.core.arrays import Values, ratio, total
from cpjax.core.records import Record
from cpjax.core.terms.options import Penalties
from cpjax.core.terms.weighted import WeightedData

Coefficients = Values | tuple[Values, ...]

_MOST_STEPS = 8  # Of conjugate gradients in one sweep. The other terms move between sweeps.


class AxisLabels(Protocol):
    """The labels of one axis. A slice gives some of them."""

    @property
    def name(self) -> str | None: ...

    def __getitem__(self, places: slice, /) -> Self: ...


class ModelAxes(NamedTuple):
    """The axes by which a term can be labelled. `predictor` ends with any lag mode."""

    lag: AxisLabels
    response: tuple[AxisLabels, ...]
    predictor: tuple[AxisLabels, ...]


Labelled = dict[str, tuple[Values, Sequence[AxisLabels] | None]]


class Term(Record):
    """A part of the prediction that is linear in the predictors, and in its own `coef`.

    Subclass it with a field `coef`, which is estimated, and any others, which are known. Then
    write `apply` with `jax.numpy`. The other methods have defaults that follow from it. A subclass
    is a dataclass and a pytree, with no decorator.
    """

    if TYPE_CHECKING:

        @property
        def coef(self) -> Coefficients: ...

    def apply(self, rows: Values, lag: int | None) -> Values:
        """The effect of one lag's `rows`, from `(n, p...)` to `(n, p...)`.

        `lag` is the place in the model's lags, from 0. In a regression it is `None`, and `rows`
        are those of `X`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs apply(rows, lag).")

    def adjoint(self, errors: Values, lag: int | None = None) -> Values:
        """The transpose of `apply`."""
        if lag is None:
            raise NotImplementedError(f"In a regression, {type(self).__name__} needs an adjoint.")
        errors = jnp.asarray(errors)
        return jax.vjp(lambda rows: self.apply(rows, lag), errors)[1](errors)[0]

    def penalty(self, data: WeightedData, penalties: Penalties) -> Array:
        """What it adds to the weighted squared error. The default `update` needs a quadratic."""
        return jnp.zeros((), data.target.dtype)

    def update(
        self, residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple[Self, Array]:
        """The term refitted to what the others leave, and the residuals after that."""

        def propose(terms: Sequence[Term], weighed: Array) -> Step:
            pull = jax.vjp(lambda coef: self.with_coef(coef).fitted(data), self.coef)[1]
            slope = pull(weighed[: data.rows])[0], terms[0].penalty_slope(data, penalties)
            return step_of(self.with_coef(jax.tree.map(jnp.subtract, *slope)), data)

        steps = min(sum(part.size for part in jax.tree.leaves(self.coef)), _MOST_STEPS)
        (coef,), residuals = conjugate([self], residuals, data, penalties, propose, steps)
        return self.with_coef(coef), residuals

    def labelled(self, axes: ModelAxes) -> Labelled:
        """Its arrays by name, each with its axes, or with `None` to have them numbered."""
        name, parts = name_in_words(self).replace(" ", "_"), jax.tree.leaves(self.coef)
        if len(parts) == 1:
            return {name: (parts[0], None)}
        return {f"{name}_{place + 1}": (part, None) for place, part in enumerate(parts)}

    def parameters(self) -> Values:
        """The number of coefficients in use, before any shrinkage."""
        return total([(part != 0).sum() for part in jax.tree.leaves(self.coef)])

    def with_coef(self, coef: Coefficients | None) -> Self:
        """The same term with other coefficients."""
        if isinstance(self, tuple):
            return type(self)(coef)  # type: ignore[call-arg]
        return dataclasses.replace(self, coef=coef)  # type: ignore[call-arg]

    def acts_on(self, lag: int) -> bool:
        """Whether the lag at this place has any effect."""
        return True

    def fitted(self, data: WeightedData) -> Values:
        """The term at the rows of a sample."""
        if not data.spec.lags:
            return self.apply(data.predictors, None)
        return total([self.apply(x, lag) for lag, x in enumerate(data.past) if self.acts_on(lag)])

    def feasible(self, data: WeightedData, penalties: Penalties) -> Self:
        """The term with zeros wherever the model allows no coefficient."""
        return self

    def penalty_slope(self, data: WeightedData, penalties: Penalties) -> Coefficients:
        """Half the gradient of `penalty`."""
        return jax.grad(lambda coef: self.with_coef(coef).penalty(data, penalties) / 2)(self.coef)

    def update_after(
        self, earlier: Sequence["Term"], residuals: Array, data: WeightedData, penalties: Penalties
    ) -> tuple[list["Term"], Array]:
        """`update` as the solver calls it. A term may take along those that came before it."""
        term, residuals = self.update(residuals, data, penalties)
        return [*earlier, term], residuals


def name_in_words(term: Term) -> str:
    """Such as `own lags`, from the name of its class."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", " ", type(term).__name__).strip("_").lower()


class Step(NamedTuple):
    """A change of some terms, and the change of the fitted values net of the regressors."""

    coefs: tuple[Coefficients, ...]
    fitted: Array


def step_of(change: Term, data: WeightedData) -> Step:
    """The `Step` of one term by the coefficients of `change`."""
    return Step((change.coef,), data.net(data.pad(change.fitted(data))))


def conjugate(
    terms: Sequence[Term],
    residuals: Array,
    data: WeightedData,
    penalties: Penalties,
    propose: Callable[[Sequence[Term], Array], Step],
    steps: int,
) -> tuple[tuple[Coefficients, ...], Array]:
    """Exact line searches along proposed steps, each made conjugate to the one before.

    `propose` is given the present terms and their weighted residuals.
    """

    def at(step: Step) -> list[Term]:
        return [term.with_coef(coef) for term, coef in zip(terms, step.coefs, strict=True)]

    def product(a: Step, b: Step, weighed_b: Array) -> Array:
        pulls = [term.penalty_slope(data, penalties) for term in at(b)]
        pairs = zip(jax.tree.leaves(a.coefs), jax.tree.leaves(pulls), strict=True)
        return jnp.sum(a.fitted * weighed_b) + total([jnp.sum(x * y) for x, y in pairs])

    def advance(
        _: Array | int, state: tuple[Step, Step | None, Array]
    ) -> tuple[Step, Step | None, Array]:
        # The current point is held as a step from zero, with minus the residuals as its fit.
        point, last, weighed_last = state
        weighed = data.weights.weigh(point.fitted)
        step = propose(at(point), -weighed)
        if last is not None:
            overlap = ratio(product(step, last, weighed_last), product(last, last, weighed_last))
            step = jax.tree.map(lambda new, old: new - overlap * old, step, last)
        weighed_step = data.weights.weigh(step.fitted)
        length = -ratio(product(step, point, weighed), product(step, step, weighed_step))
        return jax.tree.map(lambda x, by: x + length * by, point, step), step, weighed_step

    point = Step(tuple(term.coef for term in terms), -residuals)
    if steps == 1:
        point = advance(0, (point, None, residuals))[0]
    else:
        rest = jax.tree.map(jnp.zeros_like, point)
        point = jax.lax.fori_loop(0, steps, advance, (point, rest, rest.fitted))[0]
    return point.coefs, -point.fitted
