"""Constraints and penalties on the loadings of one mode.

A block update of Algorithm 1 is least squares in one weighted loading `b = w_r b_rd`. A constraint
solves that small problem in its own way, and the solver does the rest.
"""

import dataclasses
import numbers
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cpjax.core.arrays import diagonal, ratio
from cpjax.core.cp import largest, truncate
from cpjax.core.least_squares import damped_solve
from cpjax.core.records import Record


class Constraint(Record):
    """A restriction or a penalty on one mode. Subclass it, list your fields, and write `solve`.

    The weight can move between modes, so a positive multiple of an allowed loading must be
    allowed, and a penalty must grow with the square of the loading.

    Attributes:
        symmetric: Whether `-b` is as good as `b`. Only such a mode can carry a component's sign.
        differentiable: Whether the constraint binds only by holding entries at zero. Otherwise
            `jax.grad` of a fit is refused.
    """

    symmetric: ClassVar[bool] = False
    differentiable: ClassVar[bool] = False

    @property
    def has_penalty(self) -> bool:
        """Whether it writes a `penalty`."""
        return type(self).penalty is not Constraint.penalty

    def solve(self, gram: Array, right: Array, current: Array) -> Array:
        """The allowed `b` that minimises `b' gram b - 2 right' b + penalty(b)`.

        Args:
            gram: Shape `(dim, dim)`, positive semi-definite.
            right: Shape `(dim,)`.
            current: The present `b`, which is allowed.
        """
        raise NotImplementedError(f"{type(self).__name__} needs solve(gram, right, current).")

    def penalty(self, loading: Array) -> Array:
        """What a weighted loading adds to the objective."""
        return jnp.zeros((), loading.dtype)

    def project(self, loading: Array) -> Array:
        """The nearest allowed loading."""
        heavy = 1 / jnp.finfo(loading.dtype).eps  # Beside this weight a penalty has no say.
        eye = jnp.eye(len(loading), dtype=loading.dtype)
        return self.solve(heavy * eye, heavy * loading, jnp.zeros_like(loading))

    def refit(self, gram: Array, slope: Array, current: Array) -> Array:
        """`solve` as the solver calls it, with `slope = right - gram @ current`.

        The slope keeps digits that `right` loses. A diagonal `gram` comes as a vector.
        """
        gram = _square(gram)
        return self.solve(gram, slope + gram @ current, current)


class _BySlope(Constraint):
    """A constraint that writes `refit`, from which `solve` follows."""

    differentiable: ClassVar[bool] = True

    def solve(self, gram: Array, right: Array, current: Array) -> Array:
        return self.refit(gram, right - gram @ current, current)


class Sparse(_BySlope):
    """At most `level` non-zero entries: what `sparsity=` asks for."""

    level: ArrayLike
    symmetric: ClassVar[bool] = True

    def project(self, loading: Array) -> Array:
        return truncate(loading, self.level)

    def refit(self, gram: Array, slope: Array, current: Array) -> Array:
        """Truncation is exact for a diagonal `gram`, but can otherwise raise the loss.

        So this refits both on the current entries and on the largest of the unrestricted
        solution, and keeps the better.
        """
        if gram.ndim == 1:
            free = jnp.where(gram > 0, current + ratio(slope, gram), 0)
            return jnp.where(largest(free * jnp.sqrt(gram), self.level), free, 0)

        def on(support: Array) -> tuple[Array, Array]:
            dropped = jnp.where(support, 0, current)
            step = _step_on(support, gram, slope + gram @ dropped) - dropped
            return current + step, step @ (gram @ step - 2 * slope)

        free = current + damped_solve(gram, slope)
        loadings, changes = jax.vmap(on)(largest(jnp.stack([current, free]), self.level, axis=1))
        return jnp.where(changes[1] < changes[0], loadings[1], loadings[0])


class NonNegative(_BySlope):
    """No entry of a loading is below zero."""

    def project(self, loading: Array) -> Array:
        return jnp.maximum(loading, 0)

    def refit(self, gram: Array, slope: Array, current: Array) -> Array:
        """Lawson and Hanson's active-set method, from the current entries."""
        if gram.ndim == 1:
            return jnp.where(gram > 0, self.project(current + ratio(slope, gram)), 0)
        lengths, places = jnp.sqrt(diagonal(gram)), jnp.arange(len(gram))
        Search = tuple[Array, Array, Array, Array]

        def advance(search: Search) -> Search:
            b, free, _, turns = search
            step = _step_on(free, gram, slope - gram @ (b - current))
            room = jnp.where(step < 0, ratio(b, -step), jnp.inf)
            share = jnp.minimum(jnp.min(room), 1)
            b = jnp.where(room <= share, 0, jnp.maximum(b + share * step, 0))
            gain = jnp.where(free, 0, ratio(slope - gram @ (b - current), lengths))
            rounding = len(gram) * jnp.finfo(gram.dtype).eps * (lengths @ b)
            enters = (share == 1) & (jnp.max(gain) > rounding)
            free = free & (room > share) | enters & (places == jnp.argmax(gain))
            return b, free, enters | (share < 1), turns + 1

        first = self.project(current), current > 0, jnp.any(lengths >= 0), jnp.int32(0)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < 4 * len(gram)), advance, first)[0]


class Smooth(_BySlope):
    """Adds `strength * sum_r |D w_r b_r|^2`, where `D` takes differences along the mode.

    It suits ordered labels, such as ages, hours, maturities and lags. It combines with any other
    constraint on its mode.

    Attributes:
        strength: On the scale of `ridge`. A very large one leaves a polynomial of `order - 1`.
        order: Of the differences.
    """

    strength: ArrayLike
    order: int = dataclasses.field(default=2, metadata={"static": True})
    symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.strength, numbers.Real) and not 0 <= float(self.strength) < np.inf:
            raise ValueError(f"strength is {self.strength}: pass a finite number, 0 or more.")
        if not isinstance(self.order, numbers.Integral) or self.order < 1:
            raise ValueError(f"order is {self.order!r}: pass an integer, 1 or more.")

    def penalty(self, loading: Array) -> Array:
        strength = jnp.asarray(self.strength).astype(loading.dtype)
        return strength * jnp.sum(jnp.diff(loading, self.order) ** 2)

    def project(self, loading: Array) -> Array:
        return loading

    def refit(self, gram: Array, slope: Array, current: Array) -> Array:
        return current + damped_solve(*self.added_to(gram, slope, current))

    def added_to(self, gram: Array, slope: Array, current: Array) -> tuple[Array, Array]:
        """The Gram matrix and the slope of a block with this penalty."""
        if np.ndim(self.strength) or len(current) <= self.order:
            raise ValueError(
                f"Smooth has order {self.order} and a strength of shape {np.shape(self.strength)}, "
                f"on a mode of {len(current)} labels: pass one number, and an order below the "
                "number of labels."
            )
        D = jnp.asarray(np.diff(np.eye(len(current)), self.order, axis=0), current.dtype)
        strength = jnp.asarray(self.strength).astype(current.dtype)
        return _square(gram) + strength * (D.T @ D), slope - strength * (D.T @ (D @ current))


class Combined(_BySlope):
    """All that one mode is given: at most one `main` constraint, and any smoothing.

    `unit` is the factor by which the predictors' squares were shrunk, and so the penalties are.
    """

    main: Constraint
    smoothing: tuple[Smooth, ...]
    unit: Array

    def penalty(self, loading: Array) -> Array:
        parts = [part.penalty(loading) for part in self.smoothing]
        return sum(parts, self.main.penalty(loading)).astype(loading.dtype) / self.unit

    def project(self, loading: Array) -> Array:
        return self.main.project(loading).astype(loading.dtype)

    def refit(self, gram: Array, slope: Array, current: Array) -> Array:
        gram, slope = self.unit * gram, self.unit * slope
        for part in self.smoothing:
            gram, slope = part.added_to(gram, slope, current)
        return self.main.refit(gram, slope, current).astype(current.dtype)


def _square(gram: Array) -> Array:
    return jnp.diag(gram) if gram.ndim == 1 else gram


def _step_on(support: Array, gram: Array, slope: Array) -> Array:
    """The least-squares step in the entries of `support` alone."""
    block = jnp.where(support[:, None] & support[None], gram, 0)
    return damped_solve(block, jnp.where(support, slope, 0))
